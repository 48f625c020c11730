//! Telemetry as a proxy sees it: a queue of finished requests, with a thread that exports them.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use penstock_jobs::Job;
use penstock_record::{Record, Redact};
use prometheus::{IntCounterVec, Opts, Registry};
use secrecy::SecretString;
use tokio::sync::{mpsc, oneshot};

use crate::{ModelCall, ProviderServer, TelemetrySettings, TraceContext, exporter};

const MAX_QUEUED_BYTES: usize = 64 << 20;
/// How long a stopping proxy waits for the collectors.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// A request that has ended, with what its spans need.
pub struct FinishedRequest {
    pub record: Record,
    pub redact: Option<Redact>,
    pub context: TraceContext,
    /// The caller's credential for the token exchange.
    pub credential: Option<SecretString>,
    /// The call, if [`TelemetrySettings::wants_model_call`] and the request's body was read.
    pub call: Option<ModelCall>,
    /// Where each of the record's attempts went.
    pub servers: Vec<ProviderServer>,
}

/// A proxy's export of spans and metrics.
pub struct Telemetry {
    pub(crate) settings: ArcSwap<TelemetrySettings>,
    /// The thread starts when a sink is first configured.
    exporter: OnceLock<ExporterHandle>,
    pub(crate) queued_bytes: AtomicUsize,
    /// Counts spans by `sink` and `result`.
    pub(crate) span_counter: IntCounterVec,
}

struct ExporterHandle {
    requests: mpsc::UnboundedSender<FinishedRequest>,
    flushes: mpsc::UnboundedSender<oneshot::Sender<()>>,
}

impl Telemetry {
    pub fn new(registry: &Registry) -> prometheus::Result<Arc<Self>> {
        let span_counter = IntCounterVec::new(
            Opts::new("penstock_otlp_spans_total", "Spans that were sent or lost."),
            &["sink", "result"],
        )?;
        registry.register(Box::new(span_counter.clone()))?;
        Ok(Arc::new(Self {
            settings: ArcSwap::default(),
            exporter: OnceLock::new(),
            queued_bytes: AtomicUsize::new(0),
            span_counter,
        }))
    }

    /// Changes the sinks. What is queued goes to the new ones.
    pub fn configure(self: &Arc<Self>, settings: Arc<TelemetrySettings>) {
        let is_on = settings.is_on();
        self.settings.store(settings);
        if is_on {
            self.exporter
                .get_or_init(|| ExporterHandle::start(self.clone()));
        }
    }

    /// Returns whether [`Self::observe`] has any use for this request.
    pub fn wants(&self, context: &TraceContext) -> bool {
        let settings = self.settings.load();
        settings.metric_interval.is_some() || settings.samples(context)
    }

    /// Queues a request for export, or counts it as lost. This never waits.
    pub fn observe(&self, request: FinishedRequest) {
        let size = request.record.size();
        let has_room = self.queued_bytes.fetch_add(size, Ordering::Relaxed) < MAX_QUEUED_BYTES;
        let is_queued = match self.exporter.get() {
            Some(exporter) if has_room => exporter.requests.send(request).is_ok(),
            _ => false,
        };
        if !is_queued {
            self.queued_bytes.fetch_sub(size, Ordering::Relaxed);
            self.span_counter
                .with_label_values(&["all", "queue_full"])
                .inc();
        }
    }

    /// Sends what is queued, and waits a few seconds at most.
    pub async fn close(&self) {
        let Some(exporter) = self.exporter.get() else {
            return;
        };
        let (done, flushed) = oneshot::channel();
        if exporter.flushes.send(done).is_ok() {
            // A collector that is too slow must not hold up the proxy's exit.
            let _ = tokio::time::timeout(CLOSE_TIMEOUT, flushed).await;
        }
    }
}

impl ExporterHandle {
    /// Starts the thread. If that fails, the failure is logged and every request counts as lost.
    fn start(telemetry: Arc<Telemetry>) -> Self {
        let (requests, queue) = mpsc::unbounded_channel();
        let (flushes, flush_requests) = mpsc::unbounded_channel();
        Job::optional("telemetry").spawn(async move || {
            exporter::run(telemetry, queue, flush_requests).await;
            Ok(())
        });
        Self { requests, flushes }
    }
}
