//! The log as a proxy sees it: a queue to put records in, and a store to ask.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry};
use tokio::sync::{mpsc, oneshot};

use crate::{Address, Record, Store, writer};

/// Records that would take more memory than this are dropped. It is reached only if the disk stalls as well.
const MAX_QUEUED: usize = 128 << 20;

#[derive(Clone, Debug)]
pub struct Settings {
    /// An error is why the store cannot be reached at all, and leaves records in the spool.
    pub address: Result<Address, String>,
    pub retention: Duration,
}

pub type Redact = Box<dyn FnOnce(&mut Record) + Send>;

pub struct Ledger {
    /// For the spool.
    pub(crate) folder: PathBuf,
    settings: Mutex<Option<Settings>>,
    pub(crate) store: ArcSwapOption<Store>,
    pub(crate) trouble: ArcSwapOption<String>,
    writer: OnceLock<writer::Handle>,
    pub(crate) queued: AtomicUsize,
    is_generated: AtomicBool,
    pub(crate) written: IntCounter,
    pub(crate) dropped: IntCounterVec,
    pub(crate) spooled: IntGauge,
}

impl Ledger {
    pub fn new(folder: PathBuf, registry: &Registry) -> prometheus::Result<Arc<Self>> {
        let written = IntCounter::new(
            "penstock_log_records_total",
            "Records that were written to the store.",
        )?;
        let dropped = IntCounterVec::new(
            Opts::new("penstock_log_dropped_total", "Records that were lost."),
            &["reason"],
        )?;
        let spooled = IntGauge::new(
            "penstock_log_spool_bytes",
            "What waits on disk for the store.",
        )?;
        registry.register(Box::new(written.clone()))?;
        registry.register(Box::new(dropped.clone()))?;
        registry.register(Box::new(spooled.clone()))?;
        // So that the first loss shows as a rise.
        writer::REASONS
            .iter()
            .for_each(|reason| dropped.with_label_values(&[reason]).reset());
        let (settings, store, trouble, writer, queued, is_generated) = Default::default();
        Ok(Arc::new(Self {
            folder,
            settings,
            store,
            trouble,
            writer,
            queued,
            is_generated,
            written,
            dropped,
            spooled,
        }))
    }

    /// Keeps the log here from now on. What is queued or spooled follows it.
    pub fn configure(self: &Arc<Self>, new: Option<Settings>) {
        let mut settings = self.settings.lock().unwrap_or_else(PoisonError::into_inner);
        if settings.as_ref().map(|it| &it.address) != new.as_ref().map(|it| &it.address) {
            let address = new.as_ref().map(|new| new.address.clone());
            self.trouble
                .store(address.clone().and_then(Result::err).map(Arc::new));
            self.store
                .store(address.and_then(Result::ok).map(Store::new).map(Arc::new));
        }
        if new.is_some() {
            self.writer.get_or_init(|| writer::start(self.clone()));
        }
        *settings = new;
    }

    pub(crate) fn retention(&self) -> Option<Duration> {
        self.settings
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .as_ref()
            .map(|it| it.retention)
    }

    /// The oldest time that is kept.
    pub fn horizon(&self) -> i64 {
        self.retention()
            .map_or(0, |kept| crate::now() - kept.as_millis() as i64)
    }

    /// `None` while no storage is configured, or its Secret is missing.
    pub fn store(&self) -> Option<Arc<Store>> {
        self.store.load_full()
    }

    /// Why records are not reaching the store, while they are not.
    pub fn trouble(&self) -> Option<Arc<String>> {
        self.trouble.load_full()
    }

    /// Why the store's answers are wrong, while it takes records all the same.
    pub fn warning(&self) -> Option<Arc<String>> {
        self.store()?.warning()
    }

    /// Notes that its records are made up, so that whoever shows them can say so.
    pub fn mark_as_generated(&self) {
        self.is_generated.store(true, Ordering::Relaxed);
    }

    pub fn is_generated(&self) -> bool {
        self.is_generated.load(Ordering::Relaxed)
    }

    /// Queues a record, with what is to be done to it before it is written anywhere. It neither waits nor wakes anyone.
    pub fn record(&self, record: Record, redact: Option<Redact>) {
        let Some(writer) = self.writer.get() else {
            return;
        };
        let size = record.size();
        if self.queued.fetch_add(size, Ordering::Relaxed) > MAX_QUEUED
            || writer.records.send((record, redact)).is_err()
        {
            self.queued.fetch_sub(size, Ordering::Relaxed);
            self.dropped.with_label_values(&[writer::QUEUE_FULL]).inc();
        }
    }

    /// Resolves when what has been queued so far is in the store, or else in the spool.
    pub async fn flush(&self) {
        self.ask(false).await;
    }

    /// The same, after a last try at what is spooled, since a pod's disk goes with it.
    pub async fn close(&self) {
        self.ask(true).await;
    }

    async fn ask(&self, closing: bool) {
        let (done, flushed) = oneshot::channel();
        self.writer
            .get()
            .map(|writer| writer.flushes.send((closing, done)));
        let _no_writer = flushed.await;
    }
}

pub(crate) type Flushes = mpsc::UnboundedReceiver<(bool, oneshot::Sender<()>)>;
