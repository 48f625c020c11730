//! Sends a share of the sessions to a new configuration, and counts how each side fares.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use http::{HeaderMap, StatusCode};
use penstock_engine::{Outcome, Report};
use penstock_snapshot::{Canary, Counts, Tally};

use crate::config::ActiveConfig;

/// The first of these keeps a caller on one side. The side is chosen before the body is read.
const SESSION_HEADERS: [&str; 4] = [
    "x-penstock-session-id",
    "x-penstock-user-id",
    "x-claude-code-session-id",
    "session-id",
];

/// A second configuration that gets a share of the traffic.
pub(crate) struct ActiveCanary {
    pub config: ActiveConfig,
    pub percent: u8,
    pub counters: Arc<CanaryCounters>,
}

/// The counts of one canary. They outlive its steps, each of which is a new snapshot.
#[derive(Default)]
pub(crate) struct CanaryCounters {
    canary_id: u64,
    stable: SideCounters,
    canary: SideCounters,
}

#[derive(Default)]
struct SideCounters {
    requests: AtomicU64,
    errors: AtomicU64,
    /// The time until each successful reply started, added up, in microseconds.
    micros: AtomicU64,
}

/// The side on which one request is served and counted.
pub(crate) struct CanarySide {
    counters: Arc<CanaryCounters>,
    is_canary: bool,
    started: Instant,
}

impl ActiveConfig {
    /// Returns the configuration that serves a request, and its side while a canary runs.
    pub(crate) fn choose_side(&self, headers: &HeaderMap) -> (&Self, Option<CanarySide>) {
        let Some(canary) = &self.canary else {
            return (self, None);
        };
        let session = SESSION_HEADERS
            .into_iter()
            .filter_map(|name| headers.get(name))
            .find(|id| !id.is_empty());
        let percentile = match session {
            Some(id) => Canary::place(canary.counters.canary_id, id.as_bytes()),
            None => fastrand::u8(..100),
        };

        let is_canary = percentile < canary.percent;
        let side = CanarySide {
            counters: canary.counters.clone(),
            is_canary,
            started: Instant::now(),
        };
        (if is_canary { &canary.config } else { self }, Some(side))
    }
}

impl CanaryCounters {
    /// Goes on with the earlier configuration's counters, if that was a step of the same canary.
    pub fn continuing(earlier: Option<&ActiveCanary>, canary_id: u64) -> Arc<Self> {
        match earlier {
            Some(earlier) if earlier.counters.canary_id == canary_id => earlier.counters.clone(),
            _ => Arc::new(Self {
                canary_id,
                ..Self::default()
            }),
        }
    }

    pub fn tally(&self) -> Tally {
        Tally {
            trial: self.canary_id,
            stable: self.stable.read(),
            canary: self.canary.read(),
        }
    }
}

impl SideCounters {
    fn read(&self) -> Counts {
        // Errors are read first, so that they never outnumber the requests.
        let errors = self.errors.load(Ordering::Acquire);
        Counts {
            errors,
            requests: self.requests.load(Ordering::Acquire),
            micros: self.micros.load(Ordering::Acquire),
        }
    }
}

impl CanarySide {
    /// Counts a request once its response starts.
    pub fn count_response(&self, status: StatusCode) {
        let counters = self.own_counters();
        counters.requests.fetch_add(1, Ordering::Release);
        if status.as_u16() >= 400 {
            counters.errors.fetch_add(1, Ordering::Release);
        } else {
            let waited = self.started.elapsed().as_micros().try_into().unwrap_or(0);
            counters.micros.fetch_add(waited, Ordering::Release);
        }
    }

    /// Counts the error of a model's stream that started well and then broke.
    pub fn count_end(&self, report: &Report) {
        let is_call_to_model = report.api.is_some();
        if is_call_to_model
            && let (Outcome::Failed(_), Some(..400)) = (report.outcome, report.status)
        {
            self.own_counters().errors.fetch_add(1, Ordering::Release);
        }
    }

    fn own_counters(&self) -> &SideCounters {
        if self.is_canary {
            &self.counters.canary
        } else {
            &self.counters.stable
        }
    }
}
