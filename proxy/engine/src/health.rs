//! Remembers which targets asked for a pause or keep failing, so that requests try them last.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::Error;
use crate::router::Condition;

const TRACKED: usize = 16_384;
/// Failures in a row before a target loses its place.
const PATIENCE: u32 = 3;
/// How long a failing target stays last before one request tries it in its place again.
const RECHECK: Duration = Duration::from_secs(5);
/// The longest pause that is honoured, so that one wrong header cannot switch a provider off for a day.
const MAX_PAUSE: Duration = Duration::from_secs(300);
/// After this long without any failure, the table is not even consulted.
const FORGET: Duration = Duration::from_secs(600);

/// A target's place in the queue. Targets of one standing keep the order that their strategy gave them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Healthy,
    Failing,
    /// For this much longer.
    Busy(Duration),
}

#[derive(Clone, Copy)]
struct Trouble {
    failures: u32,
    recheck_at: Instant,
    busy_until: Instant,
}

pub(crate) struct Health {
    troubles: Cache<u64, Trouble>,
    epoch: Instant,
    /// Seconds after the epoch.
    quiet_from: AtomicU64,
}

impl Health {
    pub fn new() -> Self {
        Self {
            troubles: Cache::new(TRACKED),
            epoch: Instant::now(),
            quiet_from: AtomicU64::new(0),
        }
    }

    fn trouble(&self, target: u64) -> Option<Trouble> {
        let quiet = self.epoch.elapsed().as_secs() >= self.quiet_from.load(Ordering::Relaxed);
        if quiet {
            None
        } else {
            self.troubles.get(&target)
        }
    }

    pub fn standing(&self, target: u64) -> Standing {
        let Some(trouble) = self.trouble(target) else {
            return Standing::Healthy;
        };
        match Instant::now() {
            now if now < trouble.busy_until => Standing::Busy(trouble.busy_until - now),
            now if now < trouble.recheck_at && trouble.failures >= PATIENCE => Standing::Failing,
            _ => Standing::Healthy,
        }
    }

    pub fn condition(&self, target: u64) -> Condition {
        match (self.trouble(target), Instant::now()) {
            (Some(trouble), now) if now < trouble.busy_until => {
                Condition::Paused(trouble.busy_until - now)
            }
            (Some(trouble), now) if trouble.failures > 0 && now < trouble.recheck_at + FORGET => {
                Condition::Failing(trouble.failures)
            }
            _ => Condition::Healthy,
        }
    }

    /// Keeps other requests away from a failing target while this one finds out whether it has recovered.
    pub fn trying(&self, target: u64) {
        if let Some(trouble) = self
            .trouble(target)
            .filter(|trouble| trouble.failures >= PATIENCE)
        {
            self.troubles.insert(
                target,
                Trouble {
                    recheck_at: Instant::now() + RECHECK,
                    ..trouble
                },
            );
        }
    }

    pub fn succeeded(&self, target: u64) {
        // A pause stands even so: this request may have been admitted before the limit was reached.
        if self
            .trouble(target)
            .is_some_and(|trouble| trouble.busy_until <= Instant::now())
        {
            self.troubles.remove(&target);
        }
    }

    pub fn failed(&self, target: u64, error: &Error) {
        let now = Instant::now();
        let mut trouble = self.trouble(target).unwrap_or(Trouble {
            failures: 0,
            recheck_at: now,
            busy_until: now,
        });
        match error.retry_after() {
            Some(pause) => trouble.busy_until = now + pause.min(MAX_PAUSE),
            None => {
                (trouble.failures, trouble.recheck_at) =
                    (trouble.failures.saturating_add(1), now + RECHECK)
            }
        }
        self.troubles.insert(target, trouble);
        self.quiet_from
            .store((now + FORGET - self.epoch).as_secs(), Ordering::Relaxed);
    }
}
