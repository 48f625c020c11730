//! Sums over time for a chart. The rollups are read in the order that they are stored in, so nothing is sorted.

use std::ops::AddAssign;

use super::{NEVER, read};
use crate::rollup::{BUCKETS, SUMS};
use crate::{DAY, Error, Filter, Group, Grouping, HOUR, Store, Totals};

/// When the step of this length began that holds this time. Weeks start on Monday.
pub fn step_start(time: i64, step: i64) -> i64 {
    time - (time + 3 * DAY).rem_euclid(step)
}

impl Store {
    /// The sums, with percentiles, of each step of time that had requests.
    pub async fn series(&self, filter: &Filter, step: i64) -> Result<Vec<Group>, Error> {
        let (from, until) = (filter.from.unwrap_or(0), filter.until.unwrap_or(NEVER));
        let fits = |grain: &i64| {
            filter.is_rolled_up() && [step, from, until].iter().all(|time| time % grain == 0)
        };
        let Some(grain) = [DAY, HOUR].into_iter().find(fits) else {
            return self
                .totals(
                    filter,
                    &Grouping {
                        step: Some(step),
                        percentiles: true,
                        ..Grouping::default()
                    },
                )
                .await;
        };
        let sum = |column: &str| format!(", CAST(SUM({column}) AS BIGINT)");
        let (sums, buckets): (String, String) = (
            SUMS.iter().map(|(name, _)| sum(name)).collect(),
            (0..BUCKETS).map(|at| sum(&format!("b{at}"))).collect(),
        );
        let mut sql = self.sql();
        let text = format!(
            "SELECT CAST('' AS TEXT), at_ms, CAST(MIN(first_ms) AS BIGINT), CAST(MAX(last_ms) AS BIGINT){sums}, \
             CAST(0 AS BIGINT) AS no_scores, CAST(0 AS BIGINT) AS no_score{buckets} FROM penstock_rollups \
             WHERE grain = {grain} AND at_ms >= {from} AND at_ms < {until} AND {} GROUP BY at_ms ORDER BY at_ms",
            sql.conditions(filter)
        );
        let mut steps: Vec<Group> = Vec::new();
        for group in self.query(sql, &text).await?.into_iter().map(read) {
            let start = step_start(group.start, step);
            match steps.last_mut().filter(|last| last.start == start) {
                Some(last) => last.totals += &group.totals,
                None => steps.push(Group { start, ..group }),
            }
        }
        Ok(steps)
    }
}

impl AddAssign<&Self> for Totals {
    fn add_assign(&mut self, other: &Self) {
        let mut histogram = std::mem::take(&mut self.histogram);
        histogram.resize(histogram.len().max(other.histogram.len()), 0);
        histogram
            .iter_mut()
            .zip(&other.histogram)
            .for_each(|(count, more)| *count += more);
        let times = [&*self, other].into_iter().filter(|it| it.requests > 0);
        *self = Self {
            first: times.map(|it| it.first).min().unwrap_or(0),
            last: self.last.max(other.last),
            requests: self.requests + other.requests,
            errors: self.errors + other.errors,
            input_tokens: self.input_tokens + other.input_tokens,
            output_tokens: self.output_tokens + other.output_tokens,
            cached_tokens: self.cached_tokens + other.cached_tokens,
            cost: self.cost.saturating_add(other.cost),
            saved: self.saved.saturating_add(other.saved),
            estimated: self.estimated + other.estimated,
            latency: self.latency + other.latency,
            ttft: self.ttft + other.ttft,
            started: self.started + other.started,
            scores: self.scores + other.scores,
            score: self.score + other.score,
            histogram,
        };
    }
}

impl<'a> std::iter::Sum<&'a Self> for Totals {
    fn sum<I: Iterator<Item = &'a Self>>(parts: I) -> Self {
        let mut whole = Self::default();
        parts.for_each(|part| whole += part);
        whole
    }
}
