//! The thread that takes records from the queue to the store, or to the spool and from there.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use crate::ledger::Flushes;
use crate::spool::{History, Spool, Taken};
use crate::{Error, Ledger, Record, Redact, Store};

const EVERY: Duration = Duration::from_millis(250);
/// The least time between batches for a store that wants few inserts.
const FEW_INSERTS_EVERY: Duration = Duration::from_secs(1);
/// How much of the spool such a store gets in one insert.
const FEW_INSERTS_REPLAY_BYTES: u64 = 4 << 20;
/// A batch that takes longer is spooled as well, and the store is left alone until it has answered.
const PATIENCE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(1);
/// How long a stopping proxy goes on replaying.
const CLOSING: Duration = Duration::from_secs(5);
const CHECKPOINT_TIMEOUT: Duration = Duration::from_secs(3);
const EXPIRE_EVERY: Duration = Duration::from_secs(3600);
const INSPECT_EVERY: Duration = Duration::from_secs(60);
const BATCH_BYTES: usize = 8 << 20;
const SPOOL_FILE: u64 = 100 << 20;

pub(crate) const QUEUE_FULL: &str = "queue_full";
const SPOOL_FULL: &str = "spool_full";
const SPOOL_FAILED: &str = "spool_failed";
const REJECTED: &str = "rejected";
pub(crate) const REASONS: [&str; 4] = [QUEUE_FULL, SPOOL_FULL, SPOOL_FAILED, REJECTED];

pub(crate) struct Handle {
    pub records: mpsc::UnboundedSender<(Record, Option<Redact>)>,
    pub flushes: mpsc::UnboundedSender<(bool, oneshot::Sender<()>)>,
}

struct Writer {
    ledger: Arc<Ledger>,
    spool: Option<Spool>,
    /// The store that was last checked for being new.
    known: Option<Arc<Store>>,
    /// While the store is in trouble: the write that it has yet to answer, or a check on it.
    waiting: Option<JoinHandle<Result<(), Error>>>,
    /// When the queue was last emptied of records.
    written_at: Option<Instant>,
    /// When to delete what is too old, and for which retention that was last done.
    expire_at: (Instant, Option<Duration>),
    /// When to look for faults in how the store is set up.
    inspect_at: Instant,
    /// How many records had been dropped when that was last logged.
    reported: u64,
}

pub(crate) fn start(ledger: Arc<Ledger>) -> Handle {
    let ((records, queue), (flushes, asked)) =
        (mpsc::unbounded_channel(), mpsc::unbounded_channel());
    let writer = Writer {
        ledger,
        spool: None,
        known: None,
        waiting: None,
        written_at: None,
        expire_at: (Instant::now(), None),
        inspect_at: Instant::now(),
        reported: 0,
    };
    let started = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .and_then(|runtime| {
            std::thread::Builder::new()
                .name("ledger".into())
                .spawn(move || runtime.block_on(writer.run(queue, asked)))
        });
    if let Err(error) = started {
        tracing::error!(%error, "cannot start the thread for the request log");
    }
    Handle { records, flushes }
}

impl Writer {
    async fn run(
        mut self,
        mut queue: mpsc::UnboundedReceiver<(Record, Option<Redact>)>,
        mut flushes: Flushes,
    ) {
        let mut has_backlog = false;
        loop {
            let first = timeout(
                if has_backlog { Duration::ZERO } else { EVERY },
                flushes.recv(),
            )
            .await
            .ok()
            .flatten();
            let asked: Vec<_> = first
                .into_iter()
                .chain(std::iter::from_fn(|| flushes.try_recv().ok()))
                .collect();
            self.recover().await;
            self.meet().await;
            let due = if asked.is_empty() && self.is_too_soon() {
                0
            } else {
                queue.len()
            };
            let mut waiting = (0..due).map_while(|_| queue.try_recv().ok()).peekable();
            while waiting.peek().is_some() {
                self.written_at = Some(Instant::now());
                let (mut batch, mut size) = (Vec::new(), 0);
                while let Some((mut record, redact)) = waiting.next_if(|_| size < BATCH_BYTES) {
                    size += record.size();
                    redact.into_iter().for_each(|redact| redact(&mut record));
                    batch.push(record);
                }
                self.write(batch.into()).await;
                self.ledger.queued.fetch_sub(size, Ordering::Relaxed);
            }
            has_backlog = self.replay(EVERY).await;
            if asked.iter().any(|(closing, _)| *closing) {
                self.close().await;
            }
            self.tend();
            self.inspect();
            drop(asked);
        }
    }

    fn wants_few_inserts(&self) -> bool {
        self.ledger
            .store()
            .is_some_and(|store| store.wants_few_inserts())
    }

    /// Whether the queue should be left to grow into a larger batch.
    fn is_too_soon(&self) -> bool {
        self.wants_few_inserts()
            && self
                .written_at
                .is_some_and(|at| at.elapsed() < FEW_INSERTS_EVERY)
            && self.ledger.queued.load(Ordering::Relaxed) < BATCH_BYTES
    }

    fn spool(&mut self) -> std::io::Result<&mut Spool> {
        let spool = self
            .spool
            .take()
            .map_or_else(|| Spool::open(&self.ledger.folder, SPOOL_FILE), Ok)?;
        Ok(self.spool.insert(spool))
    }

    async fn write(&mut self, batch: Arc<[Record]>) {
        let history = if self.waiting.is_some() {
            History::Unsent
        } else {
            History::Sent
        };
        if self.store(batch.clone(), false).await {
            return;
        }
        match self.spool().and_then(|spool| spool.append(&batch, history)) {
            Ok(dropped) => self
                .ledger
                .dropped
                .with_label_values(&[SPOOL_FULL])
                .inc_by(dropped),
            Err(error) => {
                tracing::error!(%error, "cannot write the request log's spool");
                self.ledger
                    .dropped
                    .with_label_values(&[SPOOL_FAILED])
                    .inc_by(batch.len() as u64);
            }
        }
    }

    /// Returns whether the store is known to have the batch.
    async fn store(&mut self, batch: Arc<[Record]>, may_have_some: bool) -> bool {
        let Some(store) = self.ledger.store().filter(|_| self.waiting.is_none()) else {
            return false;
        };
        self.attempt(tokio::spawn(insert(
            self.ledger.clone(),
            store,
            batch,
            may_have_some,
        )))
        .await
    }

    /// Checks a new store, so that a wrong password shows before the first request does.
    async fn meet(&mut self) {
        let current = self.ledger.store();
        let is_known = self.known.as_ref().map(Arc::as_ptr) == current.as_ref().map(Arc::as_ptr);
        if is_known || self.waiting.is_some() {
            return;
        }
        if let Some(previous) = std::mem::replace(&mut self.known, current.clone()) {
            checkpoint(&previous).await;
        }
        if let Some(store) = current {
            self.expire_at.1 = None;
            self.inspect_at = Instant::now();
            self.attempt(tokio::spawn(async move { store.check().await }))
                .await;
        }
    }

    /// A task that is late is not cancelled, so that a batch cannot land unseen during a replay.
    async fn attempt(&mut self, mut task: JoinHandle<Result<(), Error>>) -> bool {
        match timeout(PATIENCE, &mut task).await.map(settled) {
            Ok(Ok(())) => return true,
            Ok(Err(error)) => self.troubled(&error),
            Err(_) => self.waiting = Some(task),
        }
        false
    }

    fn troubled(&mut self, error: &Error) {
        if self
            .ledger
            .trouble
            .swap(Some(error.to_string().into()))
            .is_none()
        {
            tracing::warn!(%error, "cannot write the request log; spooling it");
        }
        let ledger = self.ledger.clone();
        self.waiting = Some(tokio::spawn(async move {
            sleep(RETRY).await;
            let Some(store) = ledger.store() else {
                return Ok(());
            };
            store.check().await
        }));
    }

    async fn recover(&mut self) {
        if let Some(finished) = self.waiting.take_if(|task| task.is_finished())
            && let Err(error) = settled(finished.await)
        {
            self.troubled(&error);
        }
    }

    /// Returns whether there is more that could be replayed at once.
    async fn replay(&mut self, allowed: Duration) -> bool {
        let until = Instant::now() + allowed;
        let join_up_to = if self.wants_few_inserts() {
            FEW_INSERTS_REPLAY_BYTES
        } else {
            0
        };
        while self.waiting.is_none() && self.ledger.store().is_some() {
            let stored = match self.spool().and_then(|spool| spool.take(join_up_to)) {
                Ok(Taken::Batch(batch)) => self.store(batch.into(), true).await,
                Ok(Taken::Damaged(lost)) => {
                    self.ledger
                        .dropped
                        .with_label_values(&[SPOOL_FAILED])
                        .inc_by(lost);
                    true
                }
                Ok(Taken::Nothing) => {
                    self.ledger
                        .trouble
                        .swap(None)
                        .inspect(|_| tracing::info!("the request log has caught up"));
                    false
                }
                Err(error) => {
                    self.ledger
                        .trouble
                        .store(Some(format!("the spool cannot be read: {error}").into()));
                    false
                }
            };
            if !stored || self.spool().and_then(Spool::confirm).is_err() {
                return false;
            }
            if Instant::now() > until {
                return true;
            }
        }
        false
    }

    async fn close(&mut self) {
        let until = Instant::now() + CLOSING;
        while self.spooled() > 0 && Instant::now() < until {
            self.recover().await;
            if !self.replay(EVERY).await {
                sleep(EVERY / 5).await;
            }
        }
        if self.spooled() > 0 {
            tracing::warn!(bytes = self.spooled(), "stopping with records in the spool");
        }
        if let Some(store) = &self.known {
            checkpoint(store).await;
        }
    }

    fn spooled(&self) -> u64 {
        self.spool.as_ref().map_or(0, Spool::size)
    }

    fn inspect(&mut self) {
        let is_due = self.waiting.is_none() && self.inspect_at <= Instant::now();
        if let Some(store) = self.ledger.store().filter(|_| is_due) {
            self.inspect_at = Instant::now() + INSPECT_EVERY;
            tokio::spawn(async move { store.inspect().await });
        }
    }

    fn tend(&mut self) {
        self.ledger.spooled.set(self.spooled().cast_signed());
        let dropped = REASONS
            .iter()
            .map(|reason| self.ledger.dropped.with_label_values(&[reason]).get())
            .sum();
        if let records @ 1.. = dropped - std::mem::replace(&mut self.reported, dropped) {
            tracing::error!(
                records,
                "records of the request log were lost; penstock_log_dropped_total says why"
            );
        }
        let retention = self.ledger.retention();
        let is_due = self.waiting.is_none()
            && (self.expire_at.0 <= Instant::now() || self.expire_at.1 != retention);
        if let Some(store) = self.ledger.store().filter(|_| is_due) {
            self.expire_at = (Instant::now() + EXPIRE_EVERY, retention);
            let horizon = self.ledger.horizon();
            tokio::spawn(async move {
                let failure = store.expire(horizon).await.err();
                failure.inspect(|error| tracing::warn!(%error, "cannot delete old records; trying again in an hour"));
            });
        }
    }
}

/// For a store that will not be written again.
async fn checkpoint(store: &Store) {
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

fn settled(joined: Result<Result<(), Error>, tokio::task::JoinError>) -> Result<(), Error> {
    joined.map_err(|error| Error::Unavailable(error.to_string()))?
}

/// A batch that is refused is halved until the records to blame are alone.
async fn insert(
    ledger: Arc<Ledger>,
    store: Arc<Store>,
    batch: Arc<[Record]>,
    may_have_some: bool,
) -> Result<(), Error> {
    let records = if may_have_some {
        store.missing(&batch).await?
    } else {
        batch.iter().collect()
    };
    let mut parts = vec![&records[..]];
    while let Some(part) = parts.pop() {
        match (store.insert(part).await, part) {
            (Ok(()), _) => ledger.written.inc_by(part.len() as u64),
            (Err(Error::Rejected(error)), [record]) => {
                tracing::error!(request_id = record.id, error, "the store refuses a record");
                ledger.dropped.with_label_values(&[REJECTED]).inc();
            }
            (Err(Error::Rejected(_)), _) => {
                parts.extend(<[_; 2]>::from(part.split_at(part.len() / 2)))
            }
            (Err(error), _) => return Err(error),
        }
    }
    Ok(())
}
