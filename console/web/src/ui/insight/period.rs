//! The span of time that a page covers. The presets end on whole hours or days, so that rollups
//! alone answer them.

use penstock_ledger::step_start;
use penstock_record::{DAY, HOUR};

const MINUTE: i64 = 60_000;
const WEEK: i64 = 7 * DAY;
/// The lengths that a bar of a chart can have, short of whole weeks.
const STEPS: [i64; 7] = [
    MINUTE,
    5 * MINUTE,
    15 * MINUTE,
    HOUR,
    3 * HOUR,
    6 * HOUR,
    DAY,
];
/// The most whole bars in a chart.
const MAX_STEPS: i64 = 62;

/// A period that ends now, which the parameter `range` chooses.
#[derive(Clone, Copy, PartialEq, serde::Deserialize)]
pub enum Preset {
    #[serde(rename = "1h")]
    Hour,
    #[serde(rename = "24h")]
    Day,
    #[serde(rename = "7d")]
    Week,
    #[serde(rename = "30d")]
    Month,
}

/// A span in milliseconds since 1970, which includes `from` and excludes `until`.
#[derive(Clone, Copy)]
pub struct Period {
    pub from: i64,
    pub until: i64,
}

impl Preset {
    pub const ALL: [Self; 4] = [Self::Hour, Self::Day, Self::Week, Self::Month];

    /// Returns the value of `range` that chooses it.
    pub fn parameter(self) -> &'static str {
        match self {
            Self::Hour => "1h",
            Self::Day => "24h",
            Self::Week => "7d",
            Self::Month => "30d",
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Hour => "1 hour",
            Self::Day => "24 hours",
            Self::Week => "7 days",
            Self::Month => "30 days",
        }
    }

    fn length(self) -> i64 {
        match self {
            Self::Hour => HOUR,
            Self::Day => DAY,
            Self::Week => WEEK,
            Self::Month => 30 * DAY,
        }
    }

    /// Returns the unit of time to which the end is rounded up.
    fn unit(self) -> i64 {
        match self {
            Self::Hour => MINUTE,
            Self::Day => HOUR,
            Self::Week | Self::Month => DAY,
        }
    }

    /// Fills in the ends that are not given. A period with a start of its own lasts until the end
    /// of today.
    pub fn period(self, now: i64, from: Option<i64>, until: Option<i64>) -> Period {
        let unit = if from.is_some() { DAY } else { self.unit() };
        let until = until.unwrap_or(step_start(now, unit) + unit);
        Period {
            from: from.unwrap_or(until - self.length()),
            until,
        }
    }
}

impl Period {
    /// Returns the length of a chart's bars.
    pub fn step(self) -> i64 {
        let shortest = (self.until - self.from + MAX_STEPS - 1) / MAX_STEPS;
        let whole_weeks = (shortest + WEEK - 1) / WEEK * WEEK;
        let step = STEPS.into_iter().find(|step| *step >= shortest);
        step.unwrap_or(whole_weeks)
    }

    /// Returns when each bar starts, up to the present.
    pub fn starts(self, now: i64) -> Vec<i64> {
        let step = self.step();
        let first = step_start(self.from, step);
        let end = self.until.min(now + 1);
        (first..end).step_by(step as usize).collect()
    }
}
