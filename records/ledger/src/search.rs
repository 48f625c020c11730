//! Finds single records, and amends them.

use std::collections::{BTreeMap, BTreeSet};

use crate::filter::{Sql, between};
use crate::row::{self, COLUMNS};
use crate::{DAY, Dimension, Error, Filter, Record, Store};

/// How often an amendment starts again because another came first.
const ATTEMPTS: usize = 32;
/// The most bytes in a list of values. ClickHouse gets them in a URL, which holds 64 KiB.
const LIST_BYTES: usize = 12_000;

impl Store {
    /// The newest records, or those before the id in `before`, without their bodies.
    pub async fn newest(
        &self,
        filter: &Filter,
        before: Option<&str>,
        limit: usize,
    ) -> Result<Vec<Record>, Error> {
        let mut sql = self.sql();
        let mut conditions = sql.conditions(filter) + &between(filter.from, filter.until);
        conditions.extend(before.map(|id| format!(" AND id < {}", sql.bind(id))));
        self.select(sql, &conditions, &format!("id DESC LIMIT {limit}"), false)
            .await
    }

    /// The oldest records, with their bodies.
    pub async fn oldest(
        &self,
        filter: &Filter,
        offset: u64,
        limit: usize,
    ) -> Result<Vec<Record>, Error> {
        let mut sql = self.sql();
        let conditions = sql.conditions(filter) + &between(filter.from, filter.until);
        self.select(
            sql,
            &conditions,
            &format!("id LIMIT {limit} OFFSET {offset}"),
            true,
        )
        .await
    }

    /// One record with its bodies, if it passes the filter.
    pub async fn get(&self, filter: &Filter, id: &str) -> Result<Option<Record>, Error> {
        if !Record::is_id(id) {
            return Ok(None);
        }
        let mut sql = self.sql();
        let conditions = format!("id = {} AND {}", sql.bind(id), sql.conditions(filter));
        Ok(self.select(sql, &conditions, "id", true).await?.pop())
    }

    /// The id of a proxied request that was made within each of these spans, where there is one.
    pub async fn made_within(
        &self,
        filter: &Filter,
        spans: &[&str],
    ) -> Result<BTreeMap<String, String>, Error> {
        let mut sql = self.sql();
        let Some(list) = spans
            .iter()
            .map(|span| sql.bind(span))
            .reduce(|all, one| format!("{all}, {one}"))
        else {
            return Ok(BTreeMap::new());
        };
        let text = format!(
            "SELECT span_id, id FROM penstock_records WHERE span_id IN ({list}) AND span_id <> '' AND {} ORDER BY id",
            sql.conditions(filter)
        );
        let pair = |row: Vec<row::Cell<'_>>| {
            <[_; 2]>::try_from(row)
                .ok()
                .map(|[span, id]| (span.into_text(), id.into_text()))
        };
        Ok(self
            .query(sql, &text)
            .await?
            .into_iter()
            .filter_map(pair)
            .collect())
    }

    /// The values of `wanted` that occur with each of these values of `by`.
    pub async fn values(
        &self,
        filter: &Filter,
        by: &Dimension,
        among: &[&str],
        wanted: &Dimension,
    ) -> Result<BTreeMap<String, BTreeSet<String>>, Error> {
        let (mut found, all) = (BTreeMap::<_, BTreeSet<_>>::new(), |pairs| {
            format!("{pairs} LIMIT 100000")
        });
        for [by, value] in self.pairs(filter, [by, wanted], among, all).await? {
            found
                .entry(by.into_text())
                .or_default()
                .insert(value.into_text());
        }
        Ok(found)
    }

    /// How many such values there are, where they may be too many to fetch.
    pub async fn count_values(
        &self,
        filter: &Filter,
        by: &Dimension,
        among: &[&str],
        wanted: &Dimension,
    ) -> Result<BTreeMap<String, u64>, Error> {
        let counted = |pairs| {
            format!("SELECT g, CAST(COUNT(*) AS BIGINT) FROM ({pairs}) AS pairs GROUP BY g")
        };
        let rows = self.pairs(filter, [by, wanted], among, counted).await?;
        Ok(rows
            .into_iter()
            .map(|[by, count]| (by.into_text(), count.int().unsigned_abs()))
            .collect())
    }

    /// `statement` gets a query for the distinct pairs, in which the first is `g`.
    async fn pairs(
        &self,
        filter: &Filter,
        dimensions: [&Dimension; 2],
        among: &[&str],
        statement: impl Fn(String) -> String,
    ) -> Result<Vec<[row::Cell<'static>; 2]>, Error> {
        let (mut rows, longest) = (
            Vec::new(),
            among.iter().map(|value| value.len() + 8).max().unwrap_or(1),
        );
        for some in among.chunks(LIST_BYTES.div_ceil(longest)) {
            let mut sql = self.sql();
            let list = some
                .iter()
                .map(|value| sql.bind(value))
                .collect::<Vec<_>>()
                .join(", ");
            let [by, wanted] = dimensions.map(|dimension| sql.value_of(dimension));
            let (conditions, times) = (sql.conditions(filter), between(filter.from, filter.until));
            let text = statement(format!(
                "SELECT DISTINCT {by} AS g, {wanted} FROM {} WHERE {by} IN ({list}) AND {by} <> '' AND {wanted} <> '' AND {conditions}{times}",
                sql.records()
            ));
            rows.extend(
                self.query(sql, &text)
                    .await?
                    .into_iter()
                    .filter_map(|row| <[_; 2]>::try_from(row).ok()),
            );
        }
        Ok(rows)
    }

    /// Changes a record's user, session, properties or feedback; `None` if the filter lets no such record through.
    pub async fn amend(
        &self,
        filter: &Filter,
        id: &str,
        change: impl Fn(&mut Record),
    ) -> Result<Option<Record>, Error> {
        for _ in 0..ATTEMPTS {
            let Some(before) = self.get(filter, id).await? else {
                return Ok(None);
            };
            let mut after = before.clone();
            change(&mut after);
            after.version += u32::from(after != before);
            if after == before || self.replace(&after).await? {
                return Ok(Some(after));
            }
        }
        Err(Error::Unavailable(
            "the record is being changed by too many at once".into(),
        ))
    }

    /// How many records there are, of every organisation.
    pub async fn count(&self) -> Result<u64, Error> {
        let text = format!(
            "SELECT CAST(COALESCE(SUM(requests), 0) AS BIGINT) FROM penstock_rollups WHERE grain = {DAY}"
        );
        Ok(self
            .query(self.sql(), &text)
            .await?
            .concat()
            .first()
            .map_or(0, |count| count.int().unsigned_abs()))
    }

    async fn select(
        &self,
        sql: Sql,
        conditions: &str,
        order: &str,
        with_bodies: bool,
    ) -> Result<Vec<Record>, Error> {
        let columns = if with_bodies {
            COLUMNS
        } else {
            COLUMNS.trim_end_matches(", bodies")
        };
        let text = format!(
            "SELECT {columns} FROM {} WHERE {conditions} ORDER BY {order}",
            sql.records()
        );
        self.query(sql, &text)
            .await?
            .into_iter()
            .map(row::read)
            .collect()
    }
}
