//! Tries a new configuration on a share of the traffic, step by step, and promotes it or rolls it back.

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
pub(crate) struct Trial {
    pub id: u64,
    pub release: String,
    pub digest: String,
    pub configuration: Arc<Configuration>,
    pub percent: u8,
    step: usize,
    /// When the step began, in milliseconds since 1970, and the canary's counts at that moment.
    since: i64,
    before: Counts,
}

/// How the deciding Release's last canary ended.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Judgement {
    pub release: String,
    pub digest: String,
    pub promoted: bool,
    pub why: String,
}

pub(crate) enum Progress {
    /// With a message that has no counter in it, so that the status is not written again and again.
    Running(Box<Trial>, String),
    Ended(Judgement),
}

impl Trial {
    pub fn new(
        id: u64,
        release: &str,
        digest: String,
        configuration: Arc<Configuration>,
        now: Timestamp,
    ) -> Self {
        let (release, since) = (release.to_owned(), now.as_millisecond());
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

    pub fn advance(
        mut self,
        release: &ReleaseSpec,
        spec: &crds::Canary,
        observed: &Observed,
        now: Timestamp,
    ) -> Progress {
        let (tally, complete) = if observed.tally.trial == self.id {
            (observed.tally, observed.complete)
        } else {
            (Tally::default(), false)
        };
        // Steps may have been edited meanwhile.
        self.step = self.step.min(spec.steps.len().saturating_sub(1));
        let Some(step) = spec.steps.get(self.step) else {
            return self.end(true, "it has no steps".into());
        };
        let (new, old) = (
            tally.canary.combine(self.before, u64::saturating_sub),
            tally.stable,
        );
        let needed = u64::from(spec.min_requests.unwrap_or(MIN_REQUESTS));
        let at = format!("at step {} ({}%)", self.step + 1, step.percent);

        // At 100% the old side gets nothing more, and is judged by what it got before.
        let enough = new.requests >= needed && (old.requests >= needed || step.percent == 100);
        let figures = format!(
            "{:.1}% of {} requests failed, against {:.1}% of {} before",
            100.0 * error_rate(new),
            new.requests,
            100.0 * error_rate(old),
            old.requests
        );
        if enough
            && error_rate(new) - error_rate(old)
                > decimal(&spec.max_error_rate_increase).unwrap_or(MAX_ERROR_RATE_INCREASE)
        {
            return self.end(false, format!("{at}, {figures}"));
        }
        if let (true, Some(allowed), Some(new), Some(old)) = (
            enough,
            decimal(&spec.max_latency_increase),
            latency(new),
            latency(old),
        ) && new > old * (1.0 + allowed)
        {
            return self.end(
                false,
                format!("{at}, replies took {new:.0} ms to start, against {old:.0} ms before"),
            );
        }

        let length = units::duration(&step.duration).unwrap_or_default();
        let elapsed =
            Duration::from_millis((now.as_millisecond() - self.since).try_into().unwrap_or(0));
        let mut waiting = String::new();
        if elapsed >= length && enough && complete {
            if self.step + 1 == spec.steps.len() {
                return self.end(true, figures);
            }
            (self.step, self.since, self.before) =
                (self.step + 1, now.as_millisecond(), tally.canary);
        } else if elapsed >= length + units::deadline(release) {
            let counted = format!(
                "there was too little traffic: {} and {} requests, of {needed} that each side needs",
                new.requests, old.requests
            );
            return self.end(
                false,
                format!(
                    "{at}, {}",
                    if enough {
                        "a proxy did not report"
                    } else {
                        &counted
                    }
                ),
            );
        } else if elapsed >= length {
            waiting = format!(
                "; waiting for {needed} requests on each side, and for every proxy to report"
            );
        }
        let step = &spec.steps[self.step];
        self.percent = step.percent;
        let message = format!(
            "Canary step {} of {}: {}% for {}{waiting}",
            self.step + 1,
            spec.steps.len(),
            step.percent,
            step.duration.0
        );
        Progress::Running(self.into(), message)
    }

    fn end(self, promoted: bool, why: String) -> Progress {
        Progress::Ended(Judgement {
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

/// The mean, in milliseconds.
fn latency(counts: Counts) -> Option<f64> {
    counts
        .requests
        .checked_sub(counts.errors)
        .filter(|served| *served > 0)
        .map(|served| counts.micros as f64 / 1000.0 / served as f64)
}
