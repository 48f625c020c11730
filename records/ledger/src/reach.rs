//! Bounds the work of a question that no rollup answers, by reading only so many of the newest records.

use crate::filter::between;
use crate::row::Cell;
use crate::store::Dialect;
use crate::{Dimension, Error, Filter, Store};

impl Store {
    /// How many records it can add up in about a tenth of a second.
    pub fn stride(&self) -> u64 {
        if self.sql().dialect == Dialect::ClickHouse {
            100_000
        } else {
            25_000
        }
    }

    /// The time from which the filter has one stride of records to read; `None` if it has no more than that in all.
    pub async fn reach(&self, filter: &Filter) -> Result<Option<i64>, Error> {
        let mut sql = self.sql();
        let mut read = filter.indexed();
        // It reads a tenant's records in order, however few of them pass.
        if sql.dialect == Dialect::ClickHouse {
            read.equal
                .retain(|(dimension, _)| *dimension == Dimension::Project);
            (read.only_failed, read.only_scored) = (false, false);
        }
        let conditions = sql.conditions(&read) + &between(filter.from, filter.until);
        let text = format!(
            "SELECT at_ms FROM penstock_records WHERE {conditions} ORDER BY id DESC LIMIT 1 OFFSET {}",
            self.stride()
        );
        Ok(self
            .query(sql, &text)
            .await?
            .concat()
            .first()
            .map(Cell::int))
    }

    /// The names of the properties of the records that pass the filter, the commonest first.
    pub async fn property_names(
        &self,
        filter: &Filter,
        limit: usize,
    ) -> Result<Vec<String>, Error> {
        let mut sql = self.sql();
        let names = match sql.dialect {
            Dialect::Sqlite => ", json_each(properties) AS named",
            Dialect::Postgres => ", json_object_keys(CAST(properties AS JSON)) AS named(key)",
            Dialect::ClickHouse => " ARRAY JOIN JSONExtractKeys(properties) AS key",
        };
        let conditions = sql.conditions(filter) + &between(filter.from, filter.until);
        let text = format!(
            "SELECT key FROM (SELECT properties, COUNT(*) AS n FROM {} \
             WHERE properties <> '{{}}' AND {conditions} GROUP BY properties) AS sets{names} \
             GROUP BY key ORDER BY SUM(n) DESC, key LIMIT {limit}",
            sql.records()
        );
        Ok(self
            .query(sql, &text)
            .await?
            .into_iter()
            .flatten()
            .map(Cell::into_text)
            .collect())
    }
}
