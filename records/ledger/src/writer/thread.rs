//! Starts the writer's thread, and holds the channels to it.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use penstock_record::{Record, Redact};
use tokio::sync::{mpsc, oneshot};

use super::Writer;
use crate::Ledger;

pub(crate) struct QueuedRecord {
    pub record: Record,
    pub redact: Option<Redact>,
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
        if let Err(error) = spawn_thread(Writer::new(ledger, queue).run(flush_requests)) {
            tracing::error!(%error, "cannot start the thread for the request log");
        }
        Self { records, flushes }
    }

    pub fn has_stopped(&self) -> bool {
        self.records.is_closed()
    }
}

fn spawn_thread(writer: impl Future<Output = ()> + Send + 'static) -> io::Result<()> {
    // The runtime is built on its own thread, since dropping one within another's task panics.
    let run = move || -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        runtime.block_on(writer);
        Ok(())
    };
    let run_and_report = move || match catch_unwind(AssertUnwindSafe(run)) {
        Ok(Ok(())) => {}
        Ok(Err(error)) => tracing::error!(%error, "cannot start the thread for the request log"),
        Err(_) => tracing::error!("the request log's thread has panicked; records are lost"),
    };
    std::thread::Builder::new()
        .name("ledger".into())
        .spawn(run_and_report)?;
    Ok(())
}
