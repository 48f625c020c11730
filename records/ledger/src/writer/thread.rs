//! Starts the writer's thread, and holds the channels to it.

use std::sync::Arc;

use penstock_jobs::Job;
use penstock_record::{Record, Redact};
use tokio::sync::{mpsc, oneshot};

use super::Writer;
use crate::Ledger;
use crate::queue_space::SpaceClaim;

pub(crate) struct QueuedRecord {
    pub record: Record,
    pub redact: Option<Redact>,
    pub claim: SpaceClaim,
}

/// Asks the writer to write what is queued at once.
pub(crate) struct FlushRequest {
    /// Whether the proxy is stopping.
    pub is_closing: bool,
    pub done: oneshot::Sender<()>,
}

pub(crate) struct WriterHandle {
    pub records: mpsc::UnboundedSender<QueuedRecord>,
    pub flushes: mpsc::UnboundedSender<FlushRequest>,
}

impl WriterHandle {
    /// Starts the thread. If that fails, the failure is logged and [`Self::has_stopped`] is true.
    pub fn start(ledger: Arc<Ledger>) -> Self {
        let (records, queue) = mpsc::unbounded_channel();
        let (flushes, flush_requests) = mpsc::unbounded_channel();
        Job::optional("ledger").spawn(async move || {
            Writer::new(ledger, queue).run(flush_requests).await;
            Ok(())
        });
        Self { records, flushes }
    }

    pub fn has_stopped(&self) -> bool {
        self.records.is_closed()
    }
}
