//! Takes records from the queue to the store, or to the spool and from there to the store.

mod maintenance;
mod metrics;
mod thread;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use penstock_record::Record;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::{JoinError, JoinHandle};
use tokio::time::{Instant, sleep, timeout};

use self::maintenance::{Maintenance, checkpoint};
pub(crate) use self::metrics::{DropReason, LedgerMetrics};
pub(crate) use self::thread::{FlushRequest, QueuedRecord, WriterHandle};
use crate::spool::{Delivery, Spool, SpoolRead};
use crate::{Error, Ledger, LogStore};

/// How often the queue is emptied. It is also how long the spool is replayed in between.
const WRITE_INTERVAL: Duration = Duration::from_millis(250);
/// The least time between batches for a store that wants few inserts.
const FEW_INSERTS_INTERVAL: Duration = Duration::from_secs(1);
/// How much of the spool such a store gets in one insert.
const FEW_INSERTS_REPLAY_BYTES: u64 = 4 << 20;
/// A batch that takes longer is spooled as well, and the store is left alone until it answers.
const SLOW_WRITE: Duration = Duration::from_secs(2);
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// How long a stopping proxy goes on replaying.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
const CLOSE_POLL_INTERVAL: Duration = Duration::from_millis(50);
const MAX_BATCH_BYTES: usize = 8 << 20;
const SPOOL_FILE_BYTES: u64 = 100 << 20;
/// Beyond this the spool takes no more bodies, which would soon push its oldest records out.
const MAX_SPOOLED_WITH_BODIES: u64 = SPOOL_FILE_BYTES;

type StoreTask = JoinHandle<Result<(), Error>>;

/// Where a batch comes from.
#[derive(Clone, Copy)]
enum BatchSource {
    Queue,
    /// The store may have some of these records already.
    Spool,
}

struct Writer {
    ledger: Arc<Ledger>,
    queue: UnboundedReceiver<QueuedRecord>,
    /// The spool is opened when it is first needed.
    spool: Option<Spool>,
    /// The store that was last checked, by which a new one is noticed.
    checked_store: Option<Arc<LogStore>>,
    /// A write that is late, or a check after a failure. The store gets nothing until it has ended.
    pending_task: Option<StoreTask>,
    last_write: Option<Instant>,
    maintenance: Maintenance,
    /// How many records had been dropped when that was last logged.
    reported_drops: u64,
}

impl Writer {
    fn new(ledger: Arc<Ledger>, queue: UnboundedReceiver<QueuedRecord>) -> Self {
        Self {
            ledger,
            queue,
            spool: None,
            checked_store: None,
            pending_task: None,
            last_write: None,
            maintenance: Maintenance::new(),
            reported_drops: 0,
        }
    }

    async fn run(mut self, mut flush_requests: UnboundedReceiver<FlushRequest>) {
        let mut has_backlog = false;
        loop {
            let pause = if has_backlog {
                Duration::ZERO
            } else {
                WRITE_INTERVAL
            };
            let flushes = receive_within(pause, &mut flush_requests).await;

            self.collect_pending_task().await;
            self.check_new_store().await;
            if !flushes.is_empty() || !self.should_let_queue_grow() {
                self.write_queue().await;
            }
            has_backlog = self.replay_spool().await;
            if flushes.iter().any(|flush| flush.is_closing) {
                self.close().await;
            }

            self.report();
            if let Some(store) = self.available_store() {
                self.maintenance.start_due(&self.ledger, store);
            }
            for flush in flushes {
                // Whoever asked may have stopped waiting.
                let _ = flush.done.send(());
            }
        }
    }

    /// Returns the store, unless there is none or it has yet to answer.
    fn available_store(&self) -> Option<Arc<LogStore>> {
        match self.pending_task {
            Some(_) => None,
            None => self.ledger.store(),
        }
    }

    fn wants_few_inserts(&self) -> bool {
        self.ledger
            .store()
            .is_some_and(|store| store.wants_few_inserts())
    }

    fn should_let_queue_grow(&self) -> bool {
        let is_recent = |time: Instant| time.elapsed() < FEW_INSERTS_INTERVAL;
        self.wants_few_inserts()
            && self.last_write.is_some_and(is_recent)
            && self.ledger.queue_space.used() < MAX_BATCH_BYTES
    }

    /// Writes the records that are queued at this moment. Later ones wait, so that this ends.
    async fn write_queue(&mut self) {
        let mut remaining = self.queue.len();
        while remaining > 0 {
            self.last_write = Some(Instant::now());
            let mut batch = Vec::new();
            let mut claims = Vec::new();
            let mut bytes = 0;
            while batch.len() < remaining && bytes < MAX_BATCH_BYTES {
                let Ok(queued) = self.queue.try_recv() else {
                    break;
                };
                let mut record = queued.record;
                if let Some(redact) = queued.redact {
                    redact(&mut record);
                }
                bytes += queued.claim.bytes;
                claims.push(queued.claim);
                batch.push(record);
            }
            if batch.is_empty() {
                return;
            }

            remaining -= batch.len();
            self.store_or_spool(batch.into()).await;
            for claim in claims {
                self.ledger.queue_space.give_back(claim);
            }
        }
    }

    async fn store_or_spool(&mut self, mut batch: Arc<[Record]>) {
        let delivery = match self.pending_task {
            Some(_) => Delivery::Unsent,
            None => Delivery::Sent,
        };
        if self.try_store(batch.clone(), BatchSource::Queue).await {
            return;
        }

        if self.spooled_bytes() >= MAX_SPOOLED_WITH_BODIES {
            for record in Arc::make_mut(&mut batch) {
                self.ledger.drop_bodies(record);
            }
        }
        let appended = self
            .spool()
            .and_then(|spool| spool.append(&batch, delivery));
        let metrics = &self.ledger.metrics;
        match appended {
            Ok(evicted) => metrics.count_dropped(DropReason::SpoolFull, evicted),
            Err(error) => {
                tracing::error!(%error, "cannot write the request log's spool");
                metrics.count_dropped(DropReason::SpoolFailed, batch.len() as u64);
            }
        }
    }

    /// Returns whether the store is known to have the batch.
    async fn try_store(&mut self, batch: Arc<[Record]>, source: BatchSource) -> bool {
        let Some(store) = self.available_store() else {
            return false;
        };
        let task = tokio::spawn(insert(self.ledger.clone(), store, batch, source));
        self.wait_for(task).await
    }

    /// Checks a new store, so that a wrong password shows before the first request is made.
    async fn check_new_store(&mut self) {
        let current = self.ledger.store();
        let is_checked =
            self.checked_store.as_ref().map(Arc::as_ptr) == current.as_ref().map(Arc::as_ptr);
        if is_checked || self.pending_task.is_some() {
            return;
        }

        if let Some(previous) = std::mem::replace(&mut self.checked_store, current.clone()) {
            checkpoint(&previous).await;
        }
        if let Some(store) = current {
            self.maintenance.reset();
            self.wait_for(tokio::spawn(async move { store.check().await }))
                .await;
        }
    }

    /// Returns whether the task succeeded in time.
    ///
    /// A task that is late is kept and not cancelled, so that no batch lands during a replay.
    async fn wait_for(&mut self, mut task: StoreTask) -> bool {
        match timeout(SLOW_WRITE, &mut task).await.map(task_result) {
            Ok(Ok(())) => return true,
            Ok(Err(error)) => self.handle_failure(&error),
            Err(_) => self.pending_task = Some(task),
        }
        false
    }

    /// Reports that the store has failed, and checks it again after a delay.
    fn handle_failure(&mut self, error: &Error) {
        let previous = self.ledger.write_error.swap(Some(error.to_string().into()));
        if previous.is_none() {
            tracing::warn!(%error, "cannot write the request log; spooling it");
        }

        let ledger = self.ledger.clone();
        self.pending_task = Some(tokio::spawn(async move {
            sleep(RETRY_DELAY).await;
            match ledger.store() {
                Some(store) => store.check().await,
                None => Ok(()),
            }
        }));
    }

    async fn collect_pending_task(&mut self) {
        if let Some(finished) = self.pending_task.take_if(|task| task.is_finished())
            && let Err(error) = task_result(finished.await)
        {
            self.handle_failure(&error);
        }
    }

    fn spool(&mut self) -> io::Result<&mut Spool> {
        let spool = match self.spool.take() {
            Some(spool) => spool,
            None => Spool::open(&self.ledger.spool_folder, SPOOL_FILE_BYTES)?,
        };
        Ok(self.spool.insert(spool))
    }

    fn spooled_bytes(&self) -> u64 {
        self.spool.as_ref().map_or(0, Spool::size)
    }

    /// Replays for one interval, and returns whether more could be replayed at once.
    async fn replay_spool(&mut self) -> bool {
        let deadline = Instant::now() + WRITE_INTERVAL;
        while self.available_store().is_some() {
            if !self.replay_batch().await || self.spool().and_then(Spool::confirm).is_err() {
                return false;
            }
            if Instant::now() > deadline {
                return true;
            }
        }
        false
    }

    /// Returns whether the spool's oldest batch is dealt with, and can be removed.
    async fn replay_batch(&mut self) -> bool {
        let join_up_to = if self.wants_few_inserts() {
            FEW_INSERTS_REPLAY_BYTES
        } else {
            0
        };
        match self.spool().and_then(|spool| spool.read_oldest(join_up_to)) {
            Ok(SpoolRead::Batch(batch)) => self.try_store(batch.into(), BatchSource::Spool).await,
            Ok(SpoolRead::Damaged { records }) => {
                self.ledger
                    .metrics
                    .count_dropped(DropReason::SpoolFailed, records);
                true
            }
            Ok(SpoolRead::Empty) => {
                if self.ledger.write_error.swap(None).is_some() {
                    tracing::info!("the request log has caught up");
                }
                false
            }
            Err(error) => {
                let why = format!("the spool cannot be read: {error}");
                self.ledger.write_error.store(Some(why.into()));
                false
            }
        }
    }

    async fn close(&mut self) {
        let deadline = Instant::now() + CLOSE_TIMEOUT;
        while self.spooled_bytes() > 0 && Instant::now() < deadline {
            self.collect_pending_task().await;
            if !self.replay_spool().await {
                sleep(CLOSE_POLL_INTERVAL).await;
            }
        }

        let bytes = self.spooled_bytes();
        if bytes > 0 {
            tracing::warn!(bytes, "stopping with records in the spool");
        }
        if let Some(store) = &self.checked_store {
            checkpoint(store).await;
        }
    }

    /// Publishes the spool's size, and logs the records that were lost since the last call.
    fn report(&mut self) {
        let metrics = &self.ledger.metrics;
        metrics.spool_bytes.set(self.spooled_bytes().cast_signed());

        let dropped = metrics.total_dropped();
        if dropped > self.reported_drops {
            tracing::error!(
                records = dropped - self.reported_drops,
                "records of the request log were lost; penstock_log_dropped_total says why"
            );
            self.reported_drops = dropped;
        }
    }
}

/// Waits up to `pause` for a request, and returns all that have arrived by then.
async fn receive_within(
    pause: Duration,
    receiver: &mut UnboundedReceiver<FlushRequest>,
) -> Vec<FlushRequest> {
    let mut requests = Vec::new();
    if let Ok(Some(first)) = timeout(pause, receiver.recv()).await {
        requests.push(first);
    }
    while let Ok(request) = receiver.try_recv() {
        requests.push(request);
    }
    requests
}

/// A task that has panicked counts as a store that is away, so that its batch is spooled.
fn task_result(joined: Result<Result<(), Error>, JoinError>) -> Result<(), Error> {
    joined.map_err(|error| Error::Unavailable(error.to_string()))?
}

/// Inserts a batch. One that is refused is halved until the records to blame are alone.
async fn insert(
    ledger: Arc<Ledger>,
    store: Arc<LogStore>,
    batch: Arc<[Record]>,
    source: BatchSource,
) -> Result<(), Error> {
    let records = match source {
        BatchSource::Queue => batch.iter().collect(),
        BatchSource::Spool => store.missing(&batch).await?,
    };

    let mut parts = vec![records.as_slice()];
    while let Some(part) = parts.pop() {
        match (store.insert(part).await, part) {
            (Ok(()), _) => ledger.metrics.written.inc_by(part.len() as u64),
            (Err(Error::Rejected(error)), [record]) => {
                tracing::error!(request_id = record.id, error, "the store refuses a record");
                ledger.metrics.count_dropped(DropReason::Rejected, 1);
            }
            (Err(Error::Rejected(_)), _) => {
                let (first_half, second_half) = part.split_at(part.len() / 2);
                parts.push(first_half);
                parts.push(second_half);
            }
            (Err(error @ Error::Unavailable(_)), _) => return Err(error),
        }
    }
    Ok(())
}
