//! Adds up a filter's records. Whole days and hours come from the rollups.
//!
//! The statement has two levels. The inner one selects the *parts* of each period, with a column
//! `part_NAME` for each measure. The outer one adds the parts up, sorts them and cuts out a page.

use super::periods::{self, END_OF_TIME};
use super::{EPOCH_AFTER_MONDAY, Group, Grouping, Ranking, Totals};
use crate::columns::{FEEDBACK_SUMS, SUMS};
use crate::rollup::{GRAINS, Measure};
use crate::statement::{Dialect, StatementBuilder, id_bounds};
use crate::{Dimension, Error, Filter, LogStore};

/// A limit that every store accepts, and that no answer reaches.
const NO_LIMIT: usize = i32::MAX as usize;

impl LogStore {
    /// Returns the sums of everything that passes the filter, with percentiles.
    pub async fn total(&self, filter: &Filter) -> Result<Totals, Error> {
        let grouping = Grouping {
            percentiles: true,
            ..Grouping::default()
        };
        let mut groups = self.totals(filter, &grouping).await?;
        Ok(groups.pop().unwrap_or_default().totals)
    }

    /// Returns the sums of each group that has requests.
    pub async fn totals(&self, filter: &Filter, grouping: &Grouping) -> Result<Vec<Group>, Error> {
        let mut builder = self.statement();
        let query = PartsQuery::new(&mut builder, filter, grouping);
        let Some(parts) = query.to_sql() else {
            return Ok(Vec::new());
        };

        let mut columns = String::from("group_value, step_start");
        for Term {
            name, aggregate, ..
        } in &query.terms
        {
            columns += &format!(", CAST({aggregate}(part_{name}) AS BIGINT) AS {name}");
        }
        let rank = match grouping.ranking {
            Ranking::Recency => "MAX(part_last_ms)",
            Ranking::Requests => "SUM(part_requests)",
            Ranking::Tokens => "SUM(part_input_tokens) + SUM(part_output_tokens)",
            Ranking::Cost => "SUM(part_cost)",
        };
        let direction = if grouping.ascending { "ASC" } else { "DESC" };
        let limit = grouping.limit.unwrap_or(NO_LIMIT);
        let offset = grouping.offset;
        let sql = format!(
            "SELECT {columns} FROM ({parts}) AS parts WHERE part_requests > 0 \
             GROUP BY group_value, step_start \
             ORDER BY step_start, {rank} {direction}, SUM(part_requests) DESC, group_value \
             LIMIT {limit} OFFSET {offset}"
        );

        let rows = self.query(builder, &sql).await?;
        Ok(rows.into_iter().map(Group::from_row).collect())
    }

    /// Counts the values of [`Grouping::by`] that have requests, whatever the limit.
    pub async fn count_groups(&self, filter: &Filter, grouping: &Grouping) -> Result<u64, Error> {
        let mut builder = self.statement();
        let Some(parts) = PartsQuery::new(&mut builder, filter, grouping).to_sql() else {
            return Ok(0);
        };
        let sql = format!(
            "SELECT CAST(COUNT(DISTINCT group_value) AS BIGINT) AS result \
             FROM ({parts}) AS parts WHERE part_requests > 0"
        );
        let count = self.query_number(builder, &sql).await?;
        Ok(count.unwrap_or(0).unsigned_abs())
    }
}

#[derive(Clone, Copy)]
enum Table {
    Rollups,
    Records,
}

/// One measure, with the SQL for it in either table.
struct Term {
    name: &'static str,
    aggregate: &'static str,
    in_rollups: &'static str,
    in_records: String,
}

/// The inner level of the statement.
struct PartsQuery {
    dialect: Dialect,
    records_table: &'static str,
    terms: Vec<Term>,
    /// The expression for `group_value`, if the sums are split by a dimension.
    group_value: Option<String>,
    /// The expression for `step_start`, if the sums are split by time.
    step_start: Option<String>,
    conditions: String,
    /// A condition for each period that is read from the rollups.
    rollup_periods: Vec<String>,
    /// A condition for each period that is read from the records.
    record_periods: Vec<String>,
}

impl PartsQuery {
    fn new(builder: &mut StatementBuilder, filter: &Filter, grouping: &Grouping) -> Self {
        let group_value = grouping.by.as_ref().map(|by| builder.value_of(by));
        let step_start = grouping
            .step
            .map(|step| format!("at_ms - (at_ms + {EPOCH_AFTER_MONDAY}) % {step}"));

        let mut conditions = builder.conditions_without_time(filter);
        if let Some(value) = &group_value
            && grouping.skip_empty
        {
            conditions += &format!(" AND {value} <> ''");
        }

        let from = filter.from.unwrap_or(0).clamp(0, END_OF_TIME);
        let until = filter.until.unwrap_or(END_OF_TIME).clamp(0, END_OF_TIME);
        let mut rollup_periods = Vec::new();
        let mut record_periods = Vec::new();
        for period in periods::split(from, until, &usable_grains(filter, grouping)) {
            let periods::TimeRange { grain, from, until } = period;
            match grain {
                Some(grain) => rollup_periods.push(format!(
                    "grain = {grain} AND at_ms >= {from} AND at_ms < {until}"
                )),
                None => record_periods.push(id_bounds(Some(from), Some(until)).join(" AND ")),
            }
        }

        Self {
            dialect: builder.dialect,
            records_table: builder.records_table(),
            terms: terms(builder.dialect, filter, grouping),
            group_value,
            step_start,
            conditions,
            rollup_periods,
            record_periods,
        }
    }

    /// Returns the query, or `None` if the span of time is empty.
    fn to_sql(&self) -> Option<String> {
        let mut selects = self.select_periods(Table::Rollups, &self.rollup_periods);
        selects.extend(self.select_periods(Table::Records, &self.record_periods));
        (!selects.is_empty()).then(|| selects.join(" UNION ALL "))
    }

    /// ClickHouse takes longer to plan these sums than to make them. So it gets one SELECT for each
    /// table, with the plainest expressions, and all the summing is left to the outer level.
    fn sums_each_period(&self) -> bool {
        self.dialect != Dialect::ClickHouse
    }

    fn select_periods(&self, table: Table, periods: &[String]) -> Vec<String> {
        if self.sums_each_period() || periods.is_empty() {
            periods
                .iter()
                .map(|period| self.select(table, period))
                .collect()
        } else {
            vec![self.select(table, &periods.join(" OR "))]
        }
    }

    fn select(&self, table: Table, period: &str) -> String {
        let group_value = self.group_value.as_deref().unwrap_or("''");
        let step_start = self.step_start.as_deref().unwrap_or("0");
        let mut columns = format!(
            "CAST({group_value} AS TEXT) AS group_value, CAST({step_start} AS BIGINT) AS step_start"
        );
        for term in &self.terms {
            let Term {
                name, aggregate, ..
            } = term;
            let value = match table {
                Table::Rollups => term.in_rollups,
                Table::Records => &term.in_records,
            };
            columns += &if self.sums_each_period() {
                format!(", CAST({aggregate}({value}) AS BIGINT) AS part_{name}")
            } else {
                format!(", {value} AS part_{name}")
            };
        }

        let table = match table {
            Table::Rollups => "penstock_rollups",
            Table::Records => self.records_table,
        };
        let conditions = &self.conditions;
        let group_by = self.group_by();
        format!("SELECT {columns} FROM {table} WHERE ({period}) AND {conditions}{group_by}")
    }

    fn group_by(&self) -> &'static str {
        match (&self.group_value, &self.step_start) {
            _ if !self.sums_each_period() => "",
            (Some(_), Some(_)) => " GROUP BY group_value, step_start",
            (Some(_), None) => " GROUP BY group_value",
            (None, Some(_)) => " GROUP BY step_start",
            (None, None) => "",
        }
    }
}

/// Returns the grains of the rollups that can answer the query, the longest first.
fn usable_grains(filter: &Filter, grouping: &Grouping) -> Vec<i64> {
    if !filter.is_rolled_up() || !grouping.by.as_ref().is_none_or(Dimension::is_rolled_up) {
        return Vec::new();
    }
    let divides_step = |grain: &i64| grouping.step.is_none_or(|step| step % grain == 0);
    GRAINS.into_iter().filter(divides_step).collect()
}

/// Returns the measures that the query needs.
fn terms(dialect: Dialect, filter: &Filter, grouping: &Grouping) -> Vec<Term> {
    let mut terms = Vec::new();
    for measure in Measure::all() {
        let in_records = match measure {
            Measure::FirstTime | Measure::LastTime => "at_ms".to_owned(),
            Measure::Sum(index) => SUMS[index].of_row.to_owned(),
            Measure::Bucket(_) if !grouping.percentiles => continue,
            // Postgres cannot add up booleans.
            Measure::Bucket(bucket) if dialect == Dialect::Postgres => {
                format!("CASE WHEN bucket = {bucket} THEN 1 ELSE 0 END")
            }
            Measure::Bucket(bucket) => format!("bucket = {bucket}"),
        };
        terms.push(Term {
            name: measure.name(),
            aggregate: measure.aggregate(),
            in_rollups: measure.name(),
            in_records,
        });
    }

    if filter.only_scored {
        terms.extend(FEEDBACK_SUMS.iter().map(|sum| Term {
            name: sum.name,
            aggregate: "SUM",
            in_rollups: "0",
            in_records: sum.of_row.to_owned(),
        }));
    }
    terms
}
