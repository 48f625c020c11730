//! Sums over records. Whole days and hours come from the rollups, and only the ragged ends from the records.

mod series;

pub use series::step_start;

use crate::filter::{Sql, between};
use crate::rollup::{BUCKETS, SUMS, quantile};
use crate::row::{Cell, FULL_SCORE};
use crate::store::Dialect;
use crate::{DAY, Dimension, Error, Filter, HOUR, Store};

/// How to split the sums.
#[derive(Clone, Debug, Default)]
pub struct Grouping {
    pub by: Option<Dimension>,
    /// Whether to leave out the records that have no value for that.
    pub skip_empty: bool,
    /// The length of each span of time. Weeks start on Monday.
    pub step: Option<i64>,
    pub percentiles: bool,
    /// Groups are in order of time, then of this, with the largest first unless `ascending` is set.
    pub ranking: Ranking,
    pub ascending: bool,
    pub offset: u64,
    pub limit: Option<usize>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Ranking {
    #[default]
    Cost,
    Requests,
    Tokens,
    Recency,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Group {
    pub value: String,
    pub start: i64,
    pub totals: Totals,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Totals {
    /// The times of the first and the last request.
    pub first: i64,
    pub last: i64,
    pub requests: u64,
    pub errors: u64,
    pub input_tokens: u64,
    pub output_tokens: u64,
    pub cached_tokens: u64,
    pub cost: u64,
    pub saved: u64,
    pub estimated: u64,
    latency: u64,
    ttft: u64,
    started: u64,
    /// These two are counted only under [`Filter::only_scored`].
    pub scores: u64,
    score: u64,
    histogram: Vec<u64>,
}

impl Totals {
    pub fn tokens(&self) -> u64 {
        self.input_tokens + self.output_tokens
    }

    /// In milliseconds, like the next two.
    pub fn mean_latency(&self) -> f64 {
        self.latency as f64 / 1000.0 / self.requests.max(1) as f64
    }

    pub fn mean_ttft(&self) -> f64 {
        self.ttft as f64 / 1000.0 / self.started.max(1) as f64
    }

    pub fn latency_at(&self, share: f64) -> Option<f64> {
        quantile(&self.histogram, share).map(|micros| micros / 1000.0)
    }

    pub fn mean_score(&self) -> Option<f64> {
        (self.scores > 0).then(|| self.score as f64 / FULL_SCORE / self.scores as f64)
    }
}

/// A span of time, and the grain of the rollups that cover it exactly; `None` for the records.
type Piece = (Option<i64>, i64, i64);

/// Later than any record, and the end of a day.
const NEVER: i64 = (1 << 48) / DAY * DAY;

fn pieces(from: i64, until: i64, grains: &[i64]) -> Vec<Piece> {
    let Some((grain, finer)) = grains.split_first().filter(|_| from < until) else {
        return (from < until)
            .then_some((None, from, until))
            .into_iter()
            .collect();
    };
    let (start, end) = ((from + grain - 1) / grain * grain, until / grain * grain);
    match start < end {
        true => [
            pieces(from, start, finer),
            vec![(Some(*grain), start, end)],
            pieces(end, until, finer),
        ]
        .concat(),
        false => pieces(from, until, finer),
    }
}

impl Store {
    /// The sums of everything that passes the filter, with percentiles.
    pub async fn total(&self, filter: &Filter) -> Result<Totals, Error> {
        let mut groups = self
            .totals(
                filter,
                &Grouping {
                    percentiles: true,
                    ..Grouping::default()
                },
            )
            .await?;
        Ok(groups.pop().unwrap_or_default().totals)
    }

    pub async fn totals(&self, filter: &Filter, grouping: &Grouping) -> Result<Vec<Group>, Error> {
        let mut sql = self.sql();
        let Some((union, measures)) = union(&mut sql, filter, grouping) else {
            return Ok(Vec::new());
        };
        let sums = measures
            .iter()
            .enumerate()
            .map(|(at, (function, _, _))| format!(", CAST({function}(m{at}) AS BIGINT)"));
        let rank = match grouping.ranking {
            Ranking::Recency => "MAX(m1)",
            Ranking::Requests => "SUM(m2)",
            Ranking::Tokens => "SUM(m4) + SUM(m5)",
            Ranking::Cost => "SUM(m7)",
        };
        let (direction, limit) = (
            if grouping.ascending { "ASC" } else { "DESC" },
            grouping.limit.unwrap_or(i32::MAX as usize),
        );
        let text = format!(
            "SELECT g, t{} FROM ({union}) AS pieces WHERE m2 > 0 GROUP BY g, t ORDER BY t, {rank} {direction}, SUM(m2) DESC, g LIMIT {limit} OFFSET {}",
            sums.collect::<String>(),
            grouping.offset
        );
        Ok(self
            .query(sql, &text)
            .await?
            .into_iter()
            .map(read)
            .collect())
    }

    /// How many groups there are, whatever the limit.
    pub async fn count_groups(&self, filter: &Filter, grouping: &Grouping) -> Result<u64, Error> {
        let mut sql = self.sql();
        let Some((union, _)) = union(&mut sql, filter, grouping) else {
            return Ok(0);
        };
        let text = format!(
            "SELECT CAST(COUNT(DISTINCT g) AS BIGINT) FROM ({union}) AS pieces WHERE m2 > 0"
        );
        Ok(self
            .query(sql, &text)
            .await?
            .concat()
            .first()
            .map_or(0, |count| count.int().unsigned_abs()))
    }
}

/// A function, and what it takes of a rollup and of a record.
type Measure = (&'static str, String, String);

/// The sums of each piece, as `g`, `t` and `m0`, `m1`, …; `None` if the span of time is empty.
fn union(sql: &mut Sql, filter: &Filter, grouping: &Grouping) -> Option<(String, Vec<Measure>)> {
    // ClickHouse takes longer to plan these sums than to make them. So it gets one SELECT for each table, with the plainest
    // expressions, and all the summing is left to the caller.
    let is_clickhouse = sql.dialect == Dialect::ClickHouse;
    let scored = |column| ("SUM", "0", if filter.only_scored { column } else { "0" });
    let named = [("MIN", "first_ms", "at_ms"), ("MAX", "last_ms", "at_ms")].into_iter();
    let named = named
        .chain(SUMS.map(|(rolled, raw)| ("SUM", rolled, raw)))
        .chain([scored("scores"), scored("score")]);
    let buckets = (0..BUCKETS).filter(|_| grouping.percentiles);
    let is_in = |at| match sql.dialect {
        Dialect::Postgres => format!("CASE WHEN bucket = {at} THEN 1 ELSE 0 END"),
        _ => format!("bucket = {at}"),
    };
    let buckets = buckets.map(|at| ("SUM", format!("b{at}"), is_in(at)));
    let measures: Vec<Measure> = named
        .map(|(function, rolled, raw)| (function, rolled.into(), raw.into()))
        .chain(buckets)
        .collect();

    let value = grouping
        .by
        .as_ref()
        .map(|dimension| sql.value_of(dimension));
    // 1970 began on a Thursday.
    let start = grouping
        .step
        .map(|step| format!("at_ms - (at_ms + {}) % {step}", 3 * DAY));
    let positions = [(&value, "1"), (&start, "2")]
        .into_iter()
        .filter_map(|(it, position)| it.as_ref().map(|_| position));
    let group_by = positions
        .map(str::to_owned)
        .reduce(|a, b| format!("{a}, {b}"))
        .map(|it| format!(" GROUP BY {it}"));
    let mut conditions = sql.conditions(filter);
    conditions.extend(
        value
            .as_ref()
            .filter(|_| grouping.skip_empty)
            .map(|value| format!(" AND {value} <> ''")),
    );

    let is_rolled_up =
        filter.is_rolled_up() && grouping.by.as_ref().is_none_or(Dimension::is_rolled_up);
    let fits = |grain: &i64| is_rolled_up && grouping.step.is_none_or(|step| step % grain == 0);
    let grains: Vec<_> = [DAY, HOUR].into_iter().filter(fits).collect();
    let [from, until] =
        [filter.from.unwrap_or(0), filter.until.unwrap_or(NEVER)].map(|time| time.clamp(0, NEVER));
    let (mut rolled_up, mut raw) = (Vec::new(), Vec::new());
    for (grain, from, until) in pieces(from, until, &grains) {
        match grain {
            Some(grain) => rolled_up.push(format!(
                "grain = {grain} AND at_ms >= {from} AND at_ms < {until}"
            )),
            None => raw.push(between(Some(from), Some(until)).replacen(" AND ", "", 1)),
        }
    }
    let (value, start) = (
        value.as_deref().unwrap_or("''"),
        start.as_deref().unwrap_or("0"),
    );
    let select = |is_raw: bool, span: &str| {
        let columns = measures
            .iter()
            .enumerate()
            .map(|(at, (function, rolled, raw))| {
                let column = if is_raw { raw } else { rolled };
                if is_clickhouse {
                    format!(", {column} AS m{at}")
                } else {
                    format!(", CAST({function}({column}) AS BIGINT) AS m{at}")
                }
            });
        let (columns, table) = (
            columns.collect::<String>(),
            if is_raw {
                sql.records()
            } else {
                "penstock_rollups"
            },
        );
        let group_by = group_by
            .as_deref()
            .filter(|_| !is_clickhouse)
            .unwrap_or_default();
        format!(
            "SELECT CAST({value} AS TEXT) AS g, CAST({start} AS BIGINT) AS t{columns} FROM {table} WHERE ({span}) AND {conditions}{group_by}"
        )
    };
    let selects = [(false, rolled_up), (true, raw)]
        .into_iter()
        .flat_map(|(is_raw, spans)| {
            let together = if is_clickhouse { spans.len().max(1) } else { 1 };
            spans
                .chunks(together)
                .map(|spans| select(is_raw, &spans.join(" OR ")))
                .collect::<Vec<_>>()
        });
    Some((
        selects.reduce(|all, one| format!("{all} UNION ALL {one}"))?,
        measures,
    ))
}

fn read(row: Vec<Cell<'_>>) -> Group {
    let mut cells = row.into_iter();
    let value = cells.next().map(Cell::into_text).unwrap_or_default();
    let [start, first, last] = std::array::from_fn(|_| cells.next().map_or(0, |cell| cell.int()));
    let mut counts = cells.map(|cell| cell.int().unsigned_abs());
    let [
        requests,
        errors,
        input_tokens,
        output_tokens,
        cached_tokens,
        cost,
        saved,
        estimated,
        latency,
        ttft,
        started,
        scores,
        score,
    ] = std::array::from_fn(|_| counts.next().unwrap_or(0));
    let histogram = counts.collect();
    let totals = Totals {
        first,
        last,
        requests,
        errors,
        input_tokens,
        output_tokens,
        cached_tokens,
        cost,
        saved,
        estimated,
        latency,
        ttft,
        started,
        scores,
        score,
        histogram,
    };
    Group {
        value,
        start,
        totals,
    }
}
