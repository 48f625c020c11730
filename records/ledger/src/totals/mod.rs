//! Sums over records, and how to split them into groups.

mod periods;
mod query;
mod series;

use std::ops::AddAssign;

use penstock_record::DAY;
use penstock_sql::{Row, SqlValue};

use crate::Dimension;
use crate::columns::{FEEDBACK_SUMS, FULL_SCORE, SUMS};
use crate::histogram::{BUCKET_COLUMNS, quantile};
use crate::rollup::{FIRST_TIME, LAST_TIME};

/// 1970 began on a Thursday, which is this long after a Monday.
const EPOCH_AFTER_MONDAY: i64 = 3 * DAY;
const MICROS_PER_MILLI: f64 = 1000.0;

/// How to split the sums, and which of the groups to return.
#[derive(Clone, Debug, Default)]
pub struct Grouping {
    pub by: Option<Dimension>,
    /// Whether to leave out the records that have no value for `by`.
    pub skip_empty: bool,
    /// The length of each span of time. Weeks start on Monday.
    pub step: Option<i64>,
    /// Whether to fetch the histogram that [`Totals::latency_at`] needs.
    pub percentiles: bool,
    /// Groups are sorted by time and then by this, the largest first unless `ascending` is set.
    pub ranking: Ranking,
    pub ascending: bool,
    pub offset: u64,
    pub limit: Option<usize>,
}

/// What groups are sorted by.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Ranking {
    #[default]
    Cost,
    Requests,
    Tokens,
    /// The time of the last request.
    Recency,
}

/// The records that share a value of [`Grouping::by`] and a span of time.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Group {
    pub value: String,
    /// When the span of time began, or 0 without a [`Grouping::step`].
    pub start: i64,
    pub totals: Totals,
}

/// The sums over some records, in the units of a record's fields.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Totals {
    /// The time of the first request.
    pub first: i64,
    /// The time of the last request.
    pub last: i64,
    pub requests: u64,
    pub errors: u64,
    pub input_tokens: u64,
    pub output_tokens: u64,
    pub cached_tokens: u64,
    pub cost: u64,
    pub saved: u64,
    /// How many requests have estimates for their tokens and cost.
    pub estimated: u64,
    pub(crate) latency: u64,
    pub(crate) ttft: u64,
    /// How many replies began, and so have a time to their first token.
    pub(crate) started: u64,
    /// How many scores were given. They are counted only under `Filter::only_scored`.
    pub scores: u64,
    pub(crate) score: u64,
    histogram: Vec<u64>,
}

/// Returns when the step of this length began that holds this time. Weeks start on Monday.
pub fn step_start(time: i64, step: i64) -> i64 {
    time - (time + EPOCH_AFTER_MONDAY).rem_euclid(step)
}

impl Group {
    /// Reads `group_value`, `step_start`, and each measure under the name of its rollup column.
    fn from_row(mut row: Row) -> Self {
        let value = row.take("group_value").map(SqlValue::into_text);
        let mut number = |name: &str| row.take(name).map(|cell| cell.as_int());

        let mut totals = Totals {
            first: number(FIRST_TIME).unwrap_or(0),
            last: number(LAST_TIME).unwrap_or(0),
            ..Totals::default()
        };
        for sum in SUMS.iter().chain(FEEDBACK_SUMS) {
            (sum.set)(&mut totals, number(sum.name).unwrap_or(0).unsigned_abs());
        }
        let counts = BUCKET_COLUMNS.iter().map_while(|name| number(name));
        totals.histogram = counts.map(i64::unsigned_abs).collect();

        Self {
            value: value.unwrap_or_default(),
            start: number("step_start").unwrap_or(0),
            totals,
        }
    }
}

impl Totals {
    pub fn tokens(&self) -> u64 {
        self.input_tokens + self.output_tokens
    }

    /// Returns the mean latency in milliseconds.
    pub fn mean_latency(&self) -> f64 {
        self.latency as f64 / MICROS_PER_MILLI / self.requests.max(1) as f64
    }

    /// Returns the mean time to the first token in milliseconds.
    pub fn mean_ttft(&self) -> f64 {
        self.ttft as f64 / MICROS_PER_MILLI / self.started.max(1) as f64
    }

    /// Returns the milliseconds within which this share of the requests ended, such as 0.95.
    pub fn latency_at(&self, share: f64) -> Option<f64> {
        quantile(&self.histogram, share).map(|micros| micros / MICROS_PER_MILLI)
    }

    pub fn mean_score(&self) -> Option<f64> {
        (self.scores > 0).then(|| self.score as f64 / FULL_SCORE / self.scores as f64)
    }
}

impl AddAssign<&Self> for Totals {
    fn add_assign(&mut self, other: &Self) {
        // Totals without requests have no first time.
        if other.requests > 0 && (self.requests == 0 || other.first < self.first) {
            self.first = other.first;
        }
        self.last = self.last.max(other.last);

        for sum in SUMS.iter().chain(FEEDBACK_SUMS) {
            let total = (sum.get)(self).saturating_add((sum.get)(other));
            (sum.set)(self, total);
        }

        if self.histogram.len() < other.histogram.len() {
            self.histogram.resize(other.histogram.len(), 0);
        }
        for (count, more) in self.histogram.iter_mut().zip(&other.histogram) {
            *count += more;
        }
    }
}

impl<'a> std::iter::Sum<&'a Self> for Totals {
    fn sum<I: Iterator<Item = &'a Self>>(parts: I) -> Self {
        let mut whole = Self::default();
        for part in parts {
            whole += part;
        }
        whole
    }
}
