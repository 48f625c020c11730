//! The log as a proxy sees it: a queue to put records in, and a store to query.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use penstock_record::{Record, Redact};
use penstock_sql::DatabaseAddress;
use prometheus::Registry;
use tokio::sync::oneshot;

use crate::LogStore;
use crate::queue_space::{Fit, QueueSpace};
use crate::writer::{DropReason, FlushRequest, LedgerMetrics, QueuedRecord, WriterHandle};

/// Where the log is kept, and for how long.
#[derive(Clone, Debug)]
pub struct LedgerSettings {
    /// The store, or why it cannot be reached at all. Records then stay in the spool.
    pub address: Result<DatabaseAddress, String>,
    pub retention: Duration,
}

/// A proxy's request log.
pub struct Ledger {
    pub(crate) spool_folder: PathBuf,
    settings: Mutex<Option<LedgerSettings>>,
    store: ArcSwapOption<LogStore>,
    pub(crate) write_error: ArcSwapOption<String>,
    /// The writer starts when the log is first turned on.
    writer: OnceLock<WriterHandle>,
    pub(crate) queue_space: QueueSpace,
    is_generated: AtomicBool,
    pub(crate) metrics: LedgerMetrics,
}

impl Ledger {
    /// Makes a log that is off until it is configured.
    pub fn new(spool_folder: PathBuf, registry: &Registry) -> prometheus::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            spool_folder,
            settings: Mutex::new(None),
            store: ArcSwapOption::empty(),
            write_error: ArcSwapOption::empty(),
            writer: OnceLock::new(),
            queue_space: QueueSpace::default(),
            is_generated: AtomicBool::new(false),
            metrics: LedgerMetrics::register(registry)?,
        }))
    }

    /// Moves the log to this store, or turns it off. What is queued or spooled follows it.
    pub fn configure(self: &Arc<Self>, new: Option<LedgerSettings>) {
        let mut settings = self.lock_settings();
        let old_address = settings.as_ref().map(|old| &old.address);
        let new_address = new.as_ref().map(|new| &new.address);
        if old_address != new_address {
            self.switch_store(new_address.cloned());
        }
        if new.is_some() {
            self.writer
                .get_or_init(|| WriterHandle::start(self.clone()));
        }
        *settings = new;
    }

    fn switch_store(&self, address: Option<Result<DatabaseAddress, String>>) {
        match address.transpose() {
            Ok(address) => {
                self.write_error.store(None);
                self.store.store(address.map(LogStore::new).map(Arc::new));
            }
            Err(why) => {
                self.write_error.store(Some(Arc::new(why)));
                self.store.store(None);
            }
        }
    }

    fn lock_settings(&self) -> MutexGuard<'_, Option<LedgerSettings>> {
        self.settings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn retention(&self) -> Option<Duration> {
        let settings = self.lock_settings();
        settings.as_ref().map(|settings| settings.retention)
    }

    /// Returns the oldest time that is kept.
    pub fn retention_start(&self) -> i64 {
        match self.retention() {
            Some(retention) => penstock_record::now() - retention.as_millis() as i64,
            None => 0,
        }
    }

    /// Returns the store, unless no storage is configured or its Secret is missing.
    pub fn store(&self) -> Option<Arc<LogStore>> {
        self.store.load_full()
    }

    /// Returns why records are not reaching the store, for as long as they are not.
    pub fn write_error(&self) -> Option<Arc<String>> {
        match self.writer.get() {
            Some(writer) if writer.has_stopped() => Some(Arc::new(
                "its thread is not running; see the proxy's log, and restart the proxy".into(),
            )),
            _ => self.write_error.load_full(),
        }
    }

    /// Returns why the store's answers are wrong, although it takes records.
    pub fn warning(&self) -> Option<Arc<String>> {
        self.store()?.warning()
    }

    /// Notes that the records are made up, so that whoever shows them can say so.
    pub fn mark_as_generated(&self) {
        self.is_generated.store(true, Ordering::Relaxed);
    }

    pub fn is_generated(&self) -> bool {
        self.is_generated.load(Ordering::Relaxed)
    }

    /// Queues a record, which is redacted before it is written anywhere.
    ///
    /// This neither waits nor wakes another thread.
    pub fn record(&self, mut record: Record, redact: Option<Redact>) {
        let Some(writer) = self.writer.get() else {
            return;
        };
        let counter = self.queue_space.counter_of(&record);
        match self.queue_space.fit(counter) {
            Fit::Whole => {}
            Fit::WithoutBodies => self.drop_bodies(&mut record),
            Fit::Nothing => return self.metrics.count_dropped(DropReason::QueueFull, 1),
        }

        let claim = self.queue_space.claim(counter, record.size());
        let queued = QueuedRecord {
            record,
            redact,
            claim,
        };
        if writer.records.send(queued).is_err() {
            self.queue_space.give_back(claim);
            self.metrics.count_dropped(DropReason::QueueFull, 1);
        }
    }

    /// Empties a record's bodies to save room, and marks them as cut short.
    pub(crate) fn drop_bodies(&self, record: &mut Record) {
        if let Some(bodies) = &mut record.bodies
            && bodies.request.len() + bodies.response.len() > 0
        {
            bodies.request = String::new();
            bodies.response = String::new();
            bodies.truncated = true;
            self.metrics.bodies_dropped.inc();
        }
    }

    /// Waits until what has been queued so far is in the store, or else in the spool.
    pub async fn flush(&self) {
        self.request_flush(false).await;
    }

    /// Flushes, and tries once more to empty the spool, because a pod's disk goes with the pod.
    pub async fn close(&self) {
        self.request_flush(true).await;
    }

    async fn request_flush(&self, is_closing: bool) {
        let Some(writer) = self.writer.get() else {
            return;
        };
        let (done, flushed) = oneshot::channel();
        if writer
            .flushes
            .send(FlushRequest { is_closing, done })
            .is_ok()
        {
            // An error means that the writer has stopped, which it has reported itself.
            let _ = flushed.await;
        }
    }
}
