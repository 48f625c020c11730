//! Sends a share of the sessions to a configuration on trial, and counts how each side fares.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use http::HeaderMap;
use penstock_engine::{Hooks, Outcome, Report};
use penstock_snapshot::{Canary, Counts, Tally};

/// The first of these keeps a caller on one side. The side is chosen before the body is read.
const SESSION_HEADERS: [&str; 4] = [
    "x-penstock-session-id",
    "x-penstock-user-id",
    "x-claude-code-session-id",
    "session-id",
];
/// The key of a request's side in its metadata.
pub(crate) const SIDE: &str = "canary";

/// The counts of the running trial. They outlive its steps, each of which is a new snapshot.
#[derive(Default)]
pub(crate) struct Scoreboard(ArcSwapOption<Scores>);

pub(crate) struct Scores {
    trial: u64,
    /// The stable side, then the canary.
    sides: [[AtomicU64; 3]; 2],
}

/// Where one request is counted.
pub(crate) struct Side {
    scores: Arc<Scores>,
    pub is_canary: bool,
}

impl Scoreboard {
    pub fn follow(&self, trial: Option<u64>) -> Option<Arc<Scores>> {
        let running = self
            .0
            .load_full()
            .filter(|scores| Some(scores.trial) == trial);
        let scores = running.or_else(|| {
            Some(Arc::new(Scores {
                trial: trial?,
                sides: Default::default(),
            }))
        });
        self.0.store(scores.clone());
        scores
    }

    pub fn tally(&self) -> Option<Tally> {
        let scores = self.0.load_full()?;
        let [stable, canary] = scores.sides.each_ref().map(|side| {
            // Errors first, so that they never outnumber the requests.
            let [errors, requests, micros] =
                side.each_ref().map(|count| count.load(Ordering::Acquire));
            Counts {
                requests,
                errors,
                micros,
            }
        });
        Some(Tally {
            trial: scores.trial,
            stable,
            canary,
        })
    }
}

impl Side {
    pub fn choose(scores: &Arc<Scores>, percent: u8, headers: &HeaderMap) -> Self {
        let session = SESSION_HEADERS
            .into_iter()
            .filter_map(|name| headers.get(name))
            .find(|id| !id.is_empty());
        let place = session.map_or_else(
            || fastrand::u8(..100),
            |id| Canary::place(scores.trial, id.as_bytes()),
        );
        Self {
            scores: scores.clone(),
            is_canary: place < percent,
        }
    }

    /// Counts a request once its reply starts.
    pub fn count(&self, failed: bool, waited: Duration) {
        let [errors, requests, micros] = &self.scores.sides[usize::from(self.is_canary)];
        requests.fetch_add(1, Ordering::Release);
        match failed {
            true => errors.fetch_add(1, Ordering::Release),
            false => micros.fetch_add(
                waited.as_micros().try_into().unwrap_or(0),
                Ordering::Release,
            ),
        };
    }

    pub fn tag(&self) -> String {
        format!("{}/{}", self.scores.trial, self.is_canary)
    }
}

/// A stream that breaks has already been counted as a request.
impl Hooks for Scoreboard {
    fn request_finished(&self, report: &Report) {
        let (Outcome::Failed(_), Some(..400), Some(tag)) =
            (report.outcome, report.status, report.metadata.get(SIDE))
        else {
            return;
        };
        let Some(scores) = self.0.load_full() else {
            return;
        };
        for is_canary in [false, true].into_iter().filter(|side| {
            *tag == Side {
                scores: scores.clone(),
                is_canary: *side,
            }
            .tag()
        }) {
            scores.sides[usize::from(is_canary)][0].fetch_add(1, Ordering::Release);
        }
    }
}
