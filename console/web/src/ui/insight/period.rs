//! The span of time that a page covers. The usual ones end on whole hours or days, so that rollups alone answer them.

use penstock_ledger::step_start;
use penstock_record::{DAY, HOUR};

const MINUTE: i64 = 60_000;
const STEPS: [i64; 7] = [
    MINUTE,
    5 * MINUTE,
    15 * MINUTE,
    HOUR,
    3 * HOUR,
    6 * HOUR,
    DAY,
];
/// The most bars in a chart, but for one that is begun.
const MAX_STEPS: i64 = 62;

#[derive(Clone, Copy, PartialEq, serde::Deserialize)]
pub enum Range {
    #[serde(rename = "1h")]
    Hour,
    #[serde(rename = "24h")]
    Day,
    #[serde(rename = "7d")]
    Week,
    #[serde(rename = "30d")]
    Month,
}

#[derive(Clone, Copy)]
pub struct Period {
    pub from: i64,
    pub until: i64,
}

impl Range {
    pub const ALL: [(Self, &str, &str); 4] = [
        (Self::Hour, "1h", "1 hour"),
        (Self::Day, "24h", "24 hours"),
        (Self::Week, "7d", "7 days"),
        (Self::Month, "30d", "30 days"),
    ];

    /// So many minutes, hours or days, of which the current one is the last, unless an end is given.
    pub fn period(self, now: i64, from: Option<i64>, until: Option<i64>) -> Period {
        let (count, unit) = [(60, MINUTE), (24, HOUR), (7, DAY), (30, DAY)][self as usize];
        let last = if from.is_some() { DAY } else { unit };
        let until = until.unwrap_or(step_start(now, last) + last);
        Period {
            from: from.unwrap_or(until - count * unit),
            until,
        }
    }
}

impl Period {
    /// The length of a chart's bars.
    pub fn step(self) -> i64 {
        let least = (self.until - self.from + MAX_STEPS - 1) / MAX_STEPS;
        STEPS
            .into_iter()
            .find(|step| *step >= least)
            .unwrap_or((least + 7 * DAY - 1) / (7 * DAY) * 7 * DAY)
    }

    /// When each of them starts.
    pub fn starts(self, now: i64) -> Vec<i64> {
        let step = self.step();
        (step_start(self.from, step)..self.until.min(now + 1))
            .step_by(step as usize)
            .collect()
    }
}
