//! Finds single records and the values that they have, and amends records.

use std::collections::{BTreeMap, BTreeSet};

use penstock_record::{DAY, Record};
use serde::Deserialize;

use crate::columns::Projection;
use crate::statement::{Dialect, StatementBuilder};
use crate::{Dimension, Error, Filter, LogStore, row};

/// How often an amendment starts again because another came first.
const MAX_AMEND_ATTEMPTS: usize = 32;
/// The most bytes in a list of parameters. ClickHouse gets them in a URL, which holds 64 KiB.
const MAX_LIST_BYTES: usize = 12_000;
/// About what a parameter's name adds to that URL.
const PARAMETER_OVERHEAD_BYTES: usize = 8;
/// The most pairs of values that one statement returns.
const MAX_PAIRS: usize = 100_000;

impl LogStore {
    /// Returns the newest records, or those before the id in `before`, without their bodies.
    pub async fn newest(
        &self,
        filter: &Filter,
        before: Option<&str>,
        limit: usize,
    ) -> Result<Vec<Record>, Error> {
        let mut builder = self.statement();
        let mut conditions = builder.record_conditions(filter);
        if let Some(id) = before {
            conditions += &format!(" AND id < {}", builder.bind(id));
        }
        let clauses = format!("WHERE {conditions} ORDER BY id DESC LIMIT {limit}");
        self.select(builder, Projection::WithoutBodies, &clauses)
            .await
    }

    /// Returns the oldest records, with their bodies.
    pub async fn oldest(
        &self,
        filter: &Filter,
        offset: u64,
        limit: usize,
    ) -> Result<Vec<Record>, Error> {
        let mut builder = self.statement();
        let conditions = builder.record_conditions(filter);
        let clauses = format!("WHERE {conditions} ORDER BY id LIMIT {limit} OFFSET {offset}");
        self.select(builder, Projection::WithBodies, &clauses).await
    }

    /// Returns one record with its bodies, if it passes the filter. The filter's times are ignored.
    pub async fn get(&self, filter: &Filter, id: &str) -> Result<Option<Record>, Error> {
        if !Record::is_id(id) {
            return Ok(None);
        }
        let mut builder = self.statement();
        let id = builder.bind(id);
        let conditions = builder.conditions_without_time(filter);
        let clauses = format!("WHERE id = {id} AND {conditions} ORDER BY id");
        let mut records = self
            .select(builder, Projection::WithBodies, &clauses)
            .await?;
        Ok(records.pop())
    }

    async fn select(
        &self,
        builder: StatementBuilder,
        projection: Projection,
        clauses: &str,
    ) -> Result<Vec<Record>, Error> {
        let columns = projection.column_list();
        let sql = format!(
            "SELECT {columns} FROM {} {clauses}",
            builder.records_table()
        );
        let rows = self.query(builder, &sql).await?;
        rows.into_iter().map(row::decode).collect()
    }

    /// Maps each of these spans to the id of a request that was made within it, if there is one.
    pub async fn requests_by_span(
        &self,
        filter: &Filter,
        spans: &[&str],
    ) -> Result<BTreeMap<String, String>, Error> {
        #[derive(Deserialize)]
        struct SpanRow {
            span_id: String,
            id: String,
        }

        if spans.is_empty() {
            return Ok(BTreeMap::new());
        }
        let mut builder = self.statement();
        let spans = builder.bind_list(spans);
        let conditions = builder.conditions_without_time(filter);
        let sql = format!(
            "SELECT span_id, id FROM penstock_records \
             WHERE span_id IN ({spans}) AND span_id <> '' AND {conditions} ORDER BY id"
        );
        let rows: Vec<SpanRow> = self.query_as(builder, &sql).await?;
        Ok(rows.into_iter().map(|row| (row.span_id, row.id)).collect())
    }

    /// Returns the values of `wanted` that occur with each of these values of `by`.
    ///
    /// For example, these can be the models that each of some sessions has used.
    pub async fn values(
        &self,
        filter: &Filter,
        by: &Dimension,
        among: &[&str],
        wanted: &Dimension,
    ) -> Result<BTreeMap<String, BTreeSet<String>>, Error> {
        #[derive(Deserialize)]
        struct PairRow {
            group_value: String,
            wanted_value: String,
        }

        let mut values = BTreeMap::<_, BTreeSet<_>>::new();
        for chunk in parameter_chunks(among) {
            let mut builder = self.statement();
            let pairs = select_pairs(&mut builder, filter, by, chunk, wanted);
            let sql = format!("{pairs} LIMIT {MAX_PAIRS}");
            for row in self.query_as::<PairRow>(builder, &sql).await? {
                values
                    .entry(row.group_value)
                    .or_default()
                    .insert(row.wanted_value);
            }
        }
        Ok(values)
    }

    /// Counts what [`Self::values`] would return, where that may be too much to fetch.
    pub async fn count_values(
        &self,
        filter: &Filter,
        by: &Dimension,
        among: &[&str],
        wanted: &Dimension,
    ) -> Result<BTreeMap<String, u64>, Error> {
        #[derive(Deserialize)]
        struct CountRow {
            group_value: String,
            value_count: u64,
        }

        let mut counts = BTreeMap::new();
        for chunk in parameter_chunks(among) {
            let mut builder = self.statement();
            let pairs = select_pairs(&mut builder, filter, by, chunk, wanted);
            let sql = format!(
                "SELECT group_value, CAST(COUNT(*) AS BIGINT) AS value_count \
                 FROM ({pairs}) AS pairs GROUP BY group_value"
            );
            for row in self.query_as::<CountRow>(builder, &sql).await? {
                counts.insert(row.group_value, row.value_count);
            }
        }
        Ok(counts)
    }

    /// Returns the names of the properties that the filter's records have, the commonest first.
    pub async fn property_names(
        &self,
        filter: &Filter,
        limit: usize,
    ) -> Result<Vec<String>, Error> {
        #[derive(Deserialize)]
        struct NameRow {
            key: String,
        }

        let mut builder = self.statement();
        let join_keys = match builder.dialect {
            Dialect::Sqlite => ", json_each(properties) AS named",
            Dialect::Postgres => ", json_object_keys(CAST(properties AS JSON)) AS named(key)",
            Dialect::ClickHouse => " ARRAY JOIN JSONExtractKeys(properties) AS key",
        };
        let conditions = builder.record_conditions(filter);
        let table = builder.records_table();
        // Many records have the same properties, and this way each set is parsed once.
        let sql = format!(
            "SELECT key FROM (SELECT properties, COUNT(*) AS uses FROM {table} \
             WHERE properties <> '{{}}' AND {conditions} GROUP BY properties) AS sets{join_keys} \
             GROUP BY key ORDER BY SUM(uses) DESC, key LIMIT {limit}"
        );
        let rows: Vec<NameRow> = self.query_as(builder, &sql).await?;
        Ok(rows.into_iter().map(|row| row.key).collect())
    }

    /// Changes a record's user, session, properties or feedback, and returns the new record.
    ///
    /// It returns `None` if the filter lets no such record through. `change` runs again if someone
    /// else has changed the record meanwhile.
    pub async fn amend(
        &self,
        filter: &Filter,
        id: &str,
        change: impl Fn(&mut Record),
    ) -> Result<Option<Record>, Error> {
        for _ in 0..MAX_AMEND_ATTEMPTS {
            let Some(stored) = self.get(filter, id).await? else {
                return Ok(None);
            };
            let mut amended = stored.clone();
            change(&mut amended);
            if amended == stored {
                return Ok(Some(stored));
            }

            amended.version += 1;
            if self.replace(&amended).await? {
                return Ok(Some(amended));
            }
        }
        Err(Error::Unavailable(
            "the record is being changed by too many at once".into(),
        ))
    }

    /// Counts the records of every organisation.
    pub async fn count(&self) -> Result<u64, Error> {
        let sql = format!(
            "SELECT CAST(COALESCE(SUM(requests), 0) AS BIGINT) AS result \
             FROM penstock_rollups WHERE grain = {DAY}"
        );
        let count = self.query_number(self.statement(), &sql).await?;
        Ok(count.unwrap_or(0).unsigned_abs())
    }
}

/// Splits values into lists that each fit into one statement.
fn parameter_chunks<'a>(values: &'a [&'a str]) -> std::slice::Chunks<'a, &'a str> {
    let longest = values.iter().map(|value| value.len()).max().unwrap_or(0);
    values.chunks(MAX_LIST_BYTES.div_ceil(longest + PARAMETER_OVERHEAD_BYTES))
}

/// Returns a query for the distinct pairs of `group_value` and `wanted_value`.
fn select_pairs(
    builder: &mut StatementBuilder,
    filter: &Filter,
    by: &Dimension,
    among: &[&str],
    wanted: &Dimension,
) -> String {
    let among = builder.bind_list(among);
    let by = builder.value_of(by);
    let wanted = builder.value_of(wanted);
    let conditions = builder.record_conditions(filter);
    let table = builder.records_table();
    format!(
        "SELECT DISTINCT {by} AS group_value, {wanted} AS wanted_value FROM {table} \
         WHERE {by} IN ({among}) AND {by} <> '' AND {wanted} <> '' AND {conditions}"
    )
}
