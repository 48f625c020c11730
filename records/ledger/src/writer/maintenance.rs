//! What the writer does now and then besides writing: deleting old days, and checking the store.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use crate::{Ledger, LogStore};

const EXPIRE_INTERVAL: Duration = Duration::from_secs(3600);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
const CHECKPOINT_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Maintenance {
    next_expiry: Instant,
    /// The retention for which old days were last deleted. Another one makes that due at once.
    expired_for: Option<Duration>,
    next_warning_refresh: Instant,
    tasks: JoinSet<()>,
}

impl Maintenance {
    pub fn new() -> Self {
        Self {
            next_expiry: Instant::now(),
            expired_for: None,
            next_warning_refresh: Instant::now(),
            tasks: JoinSet::new(),
        }
    }

    /// Makes everything due, as it is for a new store.
    pub fn reset(&mut self) {
        self.next_expiry = Instant::now();
        self.next_warning_refresh = Instant::now();
    }

    /// Starts what is due as tasks, so that writing goes on meanwhile.
    pub fn start_due(&mut self, ledger: &Ledger, store: Arc<LogStore>) {
        while let Some(ended) = self.tasks.try_join_next() {
            if ended.is_err() {
                tracing::error!("a task that maintains the request log has panicked");
            }
        }

        let now = Instant::now();
        let retention = ledger.retention();
        if self.next_expiry <= now || self.expired_for != retention {
            self.next_expiry = now + EXPIRE_INTERVAL;
            self.expired_for = retention;
            self.tasks
                .spawn(expire(store.clone(), ledger.retention_start()));
        }
        if self.next_warning_refresh <= now {
            self.next_warning_refresh = now + WARNING_INTERVAL;
            self.tasks
                .spawn(async move { store.refresh_warning().await });
        }
    }
}

async fn expire(store: Arc<LogStore>, before: i64) {
    if let Err(error) = store.expire(before).await {
        tracing::warn!(%error, "cannot delete old records; trying again in an hour");
    }
}

/// Checkpoints a store that will not be written again, and logs a failure.
pub(super) async fn checkpoint(store: &LogStore) {
    let error = match timeout(CHECKPOINT_TIMEOUT, store.checkpoint()).await {
        Ok(Ok(())) => return,
        Ok(Err(error)) => error.to_string(),
        Err(_) => format!("it was still busy after {CHECKPOINT_TIMEOUT:?}"),
    };
    tracing::warn!(
        error,
        "cannot checkpoint the request log; a copy of it needs its -wal file too"
    );
}
