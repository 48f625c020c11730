//! Remembers which targets asked for a pause or keep failing, so that requests try them last.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::Error;
use crate::router::Condition;

const MAX_TRACKED_TARGETS: usize = 16_384;
/// A target is tried last after this many failures in a row.
const FAILURE_THRESHOLD: u32 = 3;
/// A failing target stays last for this long. Then one request tries it in its usual place.
const RECHECK_INTERVAL: Duration = Duration::from_secs(5);
/// A longer pause is cut to this, so that one wrong header cannot switch a provider off for a day.
const MAX_PAUSE: Duration = Duration::from_secs(300);
/// After this long without any failure, the table is not consulted at all.
const FAILURE_RETENTION: Duration = Duration::from_secs(600);

/// Decides how early a target is tried. Equal targets keep the order of their strategy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Availability {
    Healthy,
    Failing,
    /// The target asked for a pause, which lasts this much longer.
    Paused(Duration),
}

/// The recent failures of one target.
#[derive(Clone, Copy)]
struct FailureRecord {
    failures: u32,
    recheck_at: Instant,
    paused_until: Instant,
}

/// The recent failures of all targets, by [`Target::health_id`](crate::Target::health_id).
pub(crate) struct Health {
    records: Cache<u64, FailureRecord>,
    epoch: Instant,
    /// The time at which every record has expired, in seconds after `epoch`.
    all_expired_at: AtomicU64,
}

impl Health {
    pub fn new() -> Self {
        Self {
            records: Cache::new(MAX_TRACKED_TARGETS),
            epoch: Instant::now(),
            all_expired_at: AtomicU64::new(0),
        }
    }

    fn record(&self, target: u64) -> Option<FailureRecord> {
        if self.epoch.elapsed().as_secs() >= self.all_expired_at.load(Ordering::Relaxed) {
            return None;
        }
        self.records.get(&target)
    }

    pub fn availability(&self, target: u64) -> Availability {
        let Some(record) = self.record(target) else {
            return Availability::Healthy;
        };

        let now = Instant::now();
        if now < record.paused_until {
            Availability::Paused(record.paused_until - now)
        } else if now < record.recheck_at && record.failures >= FAILURE_THRESHOLD {
            Availability::Failing
        } else {
            Availability::Healthy
        }
    }

    /// Returns a target's health as it is shown to people, for whom even one failure counts.
    pub fn condition(&self, target: u64) -> Condition {
        let Some(record) = self.record(target) else {
            return Condition::Healthy;
        };

        let now = Instant::now();
        if now < record.paused_until {
            Condition::Paused(record.paused_until - now)
        } else if record.failures > 0 && now < record.recheck_at + FAILURE_RETENTION {
            Condition::Failing(record.failures)
        } else {
            Condition::Healthy
        }
    }

    /// Keeps other requests away from a failing target while this one finds out if it recovered.
    pub fn record_attempt(&self, target: u64) {
        if let Some(mut record) = self.record(target)
            && record.failures >= FAILURE_THRESHOLD
        {
            record.recheck_at = Instant::now() + RECHECK_INTERVAL;
            self.records.insert(target, record);
        }
    }

    pub fn record_success(&self, target: u64) {
        // A pause stays in force: this request may have been admitted before the limit was reached.
        if let Some(record) = self.record(target)
            && record.paused_until <= Instant::now()
        {
            self.records.remove(&target);
        }
    }

    pub fn record_failure(&self, target: u64, error: &Error) {
        let now = Instant::now();
        let mut record = self.record(target).unwrap_or(FailureRecord {
            failures: 0,
            recheck_at: now,
            paused_until: now,
        });
        if let Some(pause) = error.retry_after() {
            // A short pause for one tenant must not end a long one for another.
            record.paused_until = record.paused_until.max(now + pause.min(MAX_PAUSE));
        } else {
            record.failures = record.failures.saturating_add(1);
            record.recheck_at = now + RECHECK_INTERVAL;
        }
        self.records.insert(target, record);

        let expiry = now + FAILURE_RETENTION - self.epoch;
        self.all_expired_at
            .store(expiry.as_secs(), Ordering::Relaxed);
    }
}
