//! Adds records up by the hour and by the day, for `penstock_rollups` in SQLite and Postgres.
//!
//! ClickHouse computes the same rows itself, in a materialized view.

use std::collections::BTreeMap;

use penstock_record::{DAY, HOUR, Record};
use penstock_sql::SqlValue;

use crate::Dimension;
use crate::columns::{Column, SUMS};
use crate::histogram::{BUCKET_COLUMNS, BUCKETS, bucket_of};
use crate::row::{clamp_count, replace_nul};

/// The lengths of time that are rolled up, the longest first.
pub(crate) const GRAINS: [i64; 2] = [DAY, HOUR];
/// The columns with the times of a rollup's first and last request.
pub(crate) const FIRST_TIME: &str = "first_ms";
pub(crate) const LAST_TIME: &str = "last_ms";

/// A column of the key that identifies a rollup.
#[derive(Clone, Copy)]
pub(crate) enum KeyColumn {
    Grain,
    Org,
    /// When the hour or the day began.
    Start,
    Label(&'static Column),
    Status,
}

/// A column that is merged when more records join a rollup.
#[derive(Clone, Copy)]
pub(crate) enum Measure {
    FirstTime,
    LastTime,
    /// An index into [`SUMS`].
    Sum(usize),
    Bucket(usize),
}

/// The measures of the records that share a key.
struct Accumulator {
    first_time: i64,
    last_time: i64,
    sums: [i64; SUMS.len()],
    buckets: [i64; BUCKETS],
}

impl KeyColumn {
    pub fn all() -> Vec<Self> {
        let mut key = vec![Self::Grain, Self::Org, Self::Start];
        for dimension in Dimension::LABELS {
            if let Some(label) = dimension.label()
                && dimension.is_rolled_up()
            {
                key.push(Self::Label(&label.column));
            }
        }
        key.push(Self::Status);
        key
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Grain => "grain",
            Self::Org => "org",
            Self::Start => "at_ms",
            Self::Label(column) => column.name,
            Self::Status => "status",
        }
    }

    fn value(self, record: &Record, grain: i64) -> SqlValue<'_> {
        match self {
            Self::Grain => SqlValue::Int(grain),
            Self::Org => SqlValue::Text(replace_nul(&record.org)),
            Self::Start => SqlValue::Int(record.time - record.time % grain),
            Self::Label(column) => column.value(record),
            Self::Status => SqlValue::Int(record.status.into()),
        }
    }
}

impl Measure {
    pub fn all() -> impl Iterator<Item = Self> {
        [Self::FirstTime, Self::LastTime]
            .into_iter()
            .chain((0..SUMS.len()).map(Self::Sum))
            .chain((0..BUCKETS).map(Self::Bucket))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::FirstTime => FIRST_TIME,
            Self::LastTime => LAST_TIME,
            Self::Sum(index) => SUMS[index].name,
            Self::Bucket(bucket) => &BUCKET_COLUMNS[bucket],
        }
    }

    /// Returns the SQL function that combines the values of several rows.
    pub fn aggregate(self) -> &'static str {
        match self {
            Self::FirstTime => "MIN",
            Self::LastTime => "MAX",
            Self::Sum(_) | Self::Bucket(_) => "SUM",
        }
    }

    /// Returns the assignment that merges a new row, `excluded`, into the `stored` one.
    fn merge(self) -> String {
        let name = self.name();
        let new = format!("excluded.{name}");
        let old = format!("stored.{name}");
        match self {
            Self::FirstTime => {
                format!("{name} = CASE WHEN {new} < {old} THEN {new} ELSE {old} END")
            }
            Self::LastTime => format!("{name} = CASE WHEN {new} > {old} THEN {new} ELSE {old} END"),
            Self::Sum(_) | Self::Bucket(_) => format!("{name} = {old} + {new}"),
        }
    }
}

impl Accumulator {
    fn new(record: &Record) -> Self {
        let mut accumulator = Self {
            first_time: record.time,
            last_time: record.time,
            sums: [0; SUMS.len()],
            buckets: [0; BUCKETS],
        };
        accumulator.add(record);
        accumulator
    }

    fn add(&mut self, record: &Record) {
        self.first_time = self.first_time.min(record.time);
        self.last_time = self.last_time.max(record.time);
        for (total, sum) in self.sums.iter_mut().zip(SUMS) {
            *total += clamp_count((sum.of_record)(record));
        }
        self.buckets[bucket_of(record.latency)] += 1;
    }

    fn value(&self, measure: Measure) -> SqlValue<'static> {
        SqlValue::Int(match measure {
            Measure::FirstTime => self.first_time,
            Measure::LastTime => self.last_time,
            Measure::Sum(index) => self.sums[index],
            Measure::Bucket(bucket) => self.buckets[bucket],
        })
    }
}

/// Returns the table and the columns that [`rows`] has values for, as an `INSERT` names them.
pub(crate) fn insert_target() -> String {
    let mut names: Vec<_> = KeyColumn::all().into_iter().map(KeyColumn::name).collect();
    names.extend(Measure::all().map(Measure::name));
    format!("penstock_rollups AS stored ({})", names.join(", "))
}

/// Returns the clause that adds a new row to the stored row with the same key.
pub(crate) fn on_conflict() -> String {
    let key: Vec<_> = KeyColumn::all().into_iter().map(KeyColumn::name).collect();
    let merges: Vec<_> = Measure::all().map(Measure::merge).collect();
    format!(
        "ON CONFLICT ({}) DO UPDATE SET {}",
        key.join(", "),
        merges.join(", ")
    )
}

/// Returns what these records add. The rows are sorted by key, so that two writers cannot deadlock.
pub(crate) fn rows<'a>(records: &[&'a Record]) -> Vec<Vec<SqlValue<'a>>> {
    let key_columns = KeyColumn::all();
    let mut by_key = BTreeMap::<Vec<SqlValue<'a>>, Accumulator>::new();
    let mut key = Vec::new();
    for record in records {
        for grain in GRAINS {
            key.clear();
            key.extend(key_columns.iter().map(|column| column.value(record, grain)));
            if let Some(accumulator) = by_key.get_mut(&key) {
                accumulator.add(record);
            } else {
                by_key.insert(key.clone(), Accumulator::new(record));
            }
        }
    }

    let mut rows = Vec::with_capacity(by_key.len());
    for (mut row, accumulator) in by_key {
        row.extend(Measure::all().map(|measure| accumulator.value(measure)));
        rows.push(row);
    }
    rows
}
