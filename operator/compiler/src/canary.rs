//! Tries a new configuration on a share of the traffic, step by step, and promotes it or rolls it
//! back.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use penstock_crds::{self as crds, ReleaseSpec};
use penstock_snapshot::{Counts, Tally};
use serde::{Deserialize, Serialize};

use crate::Observed;
use crate::build::units;
use crate::configuration::Configuration;

const MIN_REQUESTS: u32 = 100;
const MAX_ERROR_RATE_INCREASE: f64 = 0.02;

/// A canary that is running.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RunningCanary {
    pub id: u64,
    pub release: String,
    pub digest: String,
    pub configuration: Arc<Configuration>,
    pub percent: u8,
    step: usize,
    /// When the step began, in milliseconds since 1970.
    since: i64,
    /// The canary's counts at that moment.
    before: Counts,
}

/// How the deciding Release's last canary ended.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CanaryResult {
    pub release: String,
    pub digest: String,
    pub promoted: bool,
    pub why: String,
}

/// What has become of a canary after one more look at it.
pub(crate) enum CanaryProgress {
    Running {
        canary: Box<RunningCanary>,
        /// The Release's message. It has no counter, so the status is not written again and again.
        message: String,
    },
    Ended(CanaryResult),
}

/// The counts that one step of a canary is judged by.
struct Comparison {
    /// What the canary has served since the step began.
    new: Counts,
    /// What the old configuration has served since the canary began.
    old: Counts,
}

impl Comparison {
    fn describe_errors(&self) -> String {
        format!(
            "{:.1}% of {} requests failed, against {:.1}% of {} before",
            100.0 * error_rate(self.new),
            self.new.requests,
            100.0 * error_rate(self.old),
            self.old.requests
        )
    }

    /// Describes how the canary is worse than its Release allows, if it is.
    fn regression(&self, spec: &crds::Canary) -> Option<String> {
        let allowed = decimal(&spec.max_error_rate_increase).unwrap_or(MAX_ERROR_RATE_INCREASE);
        if error_rate(self.new) - error_rate(self.old) > allowed {
            return Some(self.describe_errors());
        }

        let allowed = decimal(&spec.max_latency_increase)?;
        let new = latency(self.new)?;
        let old = latency(self.old)?;
        (new > old * (1.0 + allowed))
            .then(|| format!("replies took {new:.0} ms to start, against {old:.0} ms before"))
    }
}

impl RunningCanary {
    pub fn new(
        id: u64,
        release: &str,
        digest: String,
        configuration: Arc<Configuration>,
        now: Timestamp,
    ) -> Self {
        let release = release.to_owned();
        let since = now.as_millisecond();
        Self {
            id,
            release,
            digest,
            configuration,
            percent: 0,
            step: 0,
            since,
            before: Counts::default(),
        }
    }

    /// Judges the present step by what the proxies have counted, and takes the next if it is due.
    pub fn advance(
        mut self,
        release: &ReleaseSpec,
        spec: &crds::Canary,
        observed: &Observed,
        now: Timestamp,
    ) -> CanaryProgress {
        let is_of_this_canary = observed.tally.trial == self.id;
        let tally = if is_of_this_canary {
            observed.tally
        } else {
            Tally::default()
        };
        let all_have_reported = is_of_this_canary && observed.complete;

        // The steps may have been edited meanwhile.
        self.step = self.step.min(spec.steps.len().saturating_sub(1));
        let Some(step) = spec.steps.get(self.step) else {
            return self.end(true, "it has no steps".into());
        };
        let at_step = format!("at step {} ({}%)", self.step + 1, step.percent);

        let counts = Comparison {
            new: tally.canary.combine(self.before, u64::saturating_sub),
            old: tally.stable,
        };
        let needed = u64::from(spec.min_requests.unwrap_or(MIN_REQUESTS));
        // At 100% the old side gets nothing more, and is judged by what it got before.
        let has_enough =
            counts.new.requests >= needed && (counts.old.requests >= needed || step.percent == 100);
        if has_enough && let Some(regression) = counts.regression(spec) {
            return self.end(false, format!("{at_step}, {regression}"));
        }

        let length = units::duration(&step.duration).unwrap_or_default();
        let elapsed =
            Duration::from_millis((now.as_millisecond() - self.since).try_into().unwrap_or(0));
        if elapsed < length {
            return self.keep_running(spec, "");
        }

        if has_enough && all_have_reported {
            if self.step + 1 == spec.steps.len() {
                return self.end(true, counts.describe_errors());
            }
            self.step += 1;
            self.since = now.as_millisecond();
            self.before = tally.canary;
            return self.keep_running(spec, "");
        }

        if elapsed < length + units::deadline(release) {
            let note = format!(
                "; waiting for {needed} requests on each side, and for every proxy to report"
            );
            return self.keep_running(spec, &note);
        }
        let cause = if has_enough {
            "a proxy did not report".to_owned()
        } else {
            format!(
                "there was too little traffic: {} and {} requests, of {needed} that each side \
                 needs",
                counts.new.requests, counts.old.requests
            )
        };
        self.end(false, format!("{at_step}, {cause}"))
    }

    fn keep_running(mut self, spec: &crds::Canary, note: &str) -> CanaryProgress {
        let step = &spec.steps[self.step];
        self.percent = step.percent;
        let message = format!(
            "Canary step {} of {}: {}% for {}{note}",
            self.step + 1,
            spec.steps.len(),
            step.percent,
            step.duration.0
        );
        CanaryProgress::Running {
            canary: self.into(),
            message,
        }
    }

    fn end(self, promoted: bool, why: String) -> CanaryProgress {
        CanaryProgress::Ended(CanaryResult {
            release: self.release,
            digest: self.digest,
            promoted,
            why,
        })
    }
}

fn decimal(text: &Option<String>) -> Option<f64> {
    text.as_ref()?.parse().ok()
}

fn error_rate(counts: Counts) -> f64 {
    counts.errors as f64 / counts.requests.max(1) as f64
}

/// Returns the mean, in milliseconds.
fn latency(counts: Counts) -> Option<f64> {
    counts
        .requests
        .checked_sub(counts.errors)
        .filter(|served| *served > 0)
        .map(|served| counts.micros as f64 / 1000.0 / served as f64)
}
