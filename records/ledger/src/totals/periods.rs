//! Cuts a span of time into whole days, whole hours, and ends that only the records can answer.

use penstock_record::{DAY, MAX_TIME};

/// The end of the last whole day that a record can be in.
pub(super) const END_OF_TIME: i64 = MAX_TIME / DAY * DAY;

/// A span of time that one table answers exactly.
#[derive(Debug, PartialEq)]
pub(super) struct TimeRange {
    /// The grain of the rollups that cover it, or `None` if the records must be read.
    pub grain: Option<i64>,
    pub from: i64,
    pub until: i64,
}

/// Covers a span with as few rows as possible. `grains` are those that may be used, longest first.
pub(super) fn split(from: i64, until: i64, grains: &[i64]) -> Vec<TimeRange> {
    if from >= until {
        return Vec::new();
    }
    let Some((&grain, finer)) = grains.split_first() else {
        return vec![TimeRange {
            grain: None,
            from,
            until,
        }];
    };

    let aligned_from = (from + grain - 1) / grain * grain;
    let aligned_until = until / grain * grain;
    if aligned_from >= aligned_until {
        return split(from, until, finer);
    }

    let mut periods = split(from, aligned_from, finer);
    periods.push(TimeRange {
        grain: Some(grain),
        from: aligned_from,
        until: aligned_until,
    });
    periods.extend(split(aligned_until, until, finer));
    periods
}

#[cfg(test)]
mod tests {
    use penstock_record::HOUR;
    use proptest::prelude::*;

    use super::*;
    use crate::rollup::GRAINS;

    proptest! {
        #[test]
        fn periods_cover_the_span_once(from in 0..3 * DAY, length in 0..3 * DAY) {
            let mut covered_until = from;
            for period in split(from, from + length, &GRAINS) {
                prop_assert_eq!(period.from, covered_until);
                match period.grain {
                    Some(grain) => prop_assert!(period.from % grain + period.until % grain == 0),
                    None => prop_assert!(period.until - period.from < 2 * HOUR),
                }
                covered_until = period.until;
            }
            prop_assert_eq!(covered_until, from + length);
        }
    }
}
