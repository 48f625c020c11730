//! The queue of finished requests, and the thread that sends them on.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::metrics::v1::{ResourceMetrics, ScopeMetrics};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span};
use penstock_ledger::{Record, Redact};
use prometheus::{IntCounterVec, Opts, Registry};
use prost::Message;
use secrecy::SecretString;
use tokio::sync::{mpsc, oneshot};

use crate::collector::Signal;
use crate::exchange::{Account, Tokens};
use crate::genai::{Operation, operation_name};
use crate::metrics::Metrics;
use crate::settings::Sink;
use crate::{Context, ModelCall, Server, Settings, spans};

const EVERY: Duration = Duration::from_millis(500);
const MAX_QUEUED: usize = 64 << 20;
const MAX_MESSAGE: usize = 2 << 20;
/// How long a stopping proxy waits for the collectors.
const CLOSING: Duration = Duration::from_secs(5);

/// A request that has ended.
pub struct Observation {
    pub record: Record,
    pub redact: Option<Redact>,
    pub context: Context,
    /// The caller's credential for the token exchange.
    pub credential: Option<SecretString>,
    /// `None` unless [`Settings::wants_model_call`], or if the request's body was never read.
    pub call: Option<ModelCall>,
    /// Where each of the record's attempts went.
    pub servers: Vec<Server>,
}

/// The spans of one round of exports.
#[derive(Default)]
struct Batch {
    application: Vec<Span>,
    /// By the account whose token they are sent with.
    genai: BTreeMap<Option<Account>, Vec<Span>>,
}

pub struct Telemetry {
    settings: ArcSwap<Settings>,
    thread: OnceLock<(
        mpsc::UnboundedSender<Observation>,
        mpsc::UnboundedSender<oneshot::Sender<()>>,
    )>,
    queued: AtomicUsize,
    /// By `sink` and `result`.
    spans: IntCounterVec,
}

impl Telemetry {
    pub fn new(registry: &Registry) -> prometheus::Result<Arc<Self>> {
        let spans = IntCounterVec::new(
            Opts::new("penstock_otlp_spans_total", "Spans that were sent or lost."),
            &["sink", "result"],
        )?;
        registry.register(Box::new(spans.clone()))?;
        Ok(Arc::new(Self {
            settings: ArcSwap::default(),
            thread: OnceLock::new(),
            queued: 0.into(),
            spans,
        }))
    }

    pub fn configure(self: &Arc<Self>, settings: Arc<Settings>) {
        let is_on = settings.is_on();
        self.settings.store(settings);
        if is_on {
            self.thread.get_or_init(|| {
                let ((observations, queue), (closings, asked), this) = (
                    mpsc::unbounded_channel(),
                    mpsc::unbounded_channel(),
                    self.clone(),
                );
                let work = move || {
                    tokio::runtime::Builder::new_current_thread()
                        .enable_all()
                        .build()
                        .map(|it| it.block_on(this.run(queue, asked)))
                };
                drop(
                    std::thread::Builder::new()
                        .name("telemetry".into())
                        .spawn(work),
                );
                (observations, closings)
            });
        }
    }

    /// Whether [`Self::observe`] has any use for this request.
    pub fn wants(&self, context: &Context) -> bool {
        let settings = self.settings.load();
        settings.metrics_every.is_some() || settings.samples(context)
    }

    /// It never waits.
    pub fn observe(&self, observation: Observation) {
        let size = observation.record.size();
        let fits = self.queued.fetch_add(size, Ordering::Relaxed) < MAX_QUEUED;
        if !fits
            || self
                .thread
                .get()
                .is_none_or(|(queue, _)| queue.send(observation).is_err())
        {
            self.queued.fetch_sub(size, Ordering::Relaxed);
            self.spans.with_label_values(&["all", "queue_full"]).inc();
        }
    }

    /// Sends what is queued.
    pub async fn close(&self) {
        let (done, closed) = oneshot::channel();
        self.thread.get().map(|(_, closings)| closings.send(done));
        let _or_too_slow = tokio::time::timeout(CLOSING, closed).await;
    }

    async fn run(
        &self,
        mut queue: mpsc::UnboundedReceiver<Observation>,
        mut closings: mpsc::UnboundedReceiver<oneshot::Sender<()>>,
    ) {
        let mut metrics = Metrics::new();
        let mut tokens = Tokens::default();
        let mut measured = Instant::now();
        loop {
            let closing = tokio::time::timeout(EVERY, closings.recv())
                .await
                .ok()
                .flatten();
            let settings = self.settings.load_full();
            let mut batch = Batch::default();
            for observation in (0..queue.len()).map_while(|_| queue.try_recv().ok()) {
                self.queued
                    .fetch_sub(observation.record.size(), Ordering::Relaxed);
                batch.add(observation, &settings, &mut metrics);
            }
            let is_due = settings
                .metrics_every
                .is_some_and(|every| closing.is_some() || measured.elapsed() >= every);
            if is_due {
                measured = Instant::now();
            }

            let to_genai = async {
                let Some(sink) = &settings.genai else { return };
                for (account, spans) in batch.genai {
                    self.export("genai", sink, spans, token(&mut tokens, account).await)
                        .await;
                }
                if is_due && settings.genai_takes_metrics {
                    let account = settings
                        .exchange
                        .as_ref()
                        .and_then(|it| it.account(None, penstock_snapshot::DEFAULT_NAME));
                    export_metrics("genai", sink, &metrics, token(&mut tokens, account).await)
                        .await;
                }
            };
            let to_application = async {
                if let Some(sink) = &settings.application {
                    self.export("application", sink, batch.application, Ok(None))
                        .await;
                }
                if is_due && let Some(sink) = &settings.application_metrics {
                    export_metrics("application", sink, &metrics, Ok(None)).await;
                }
            };
            tokio::join!(to_genai, to_application);
        }
    }

    /// After one failure the rest are given up too, so that a dead collector does not hold up the other.
    async fn export(
        &self,
        name: &str,
        sink: &Sink,
        spans: Vec<Span>,
        mut token: Result<Option<SecretString>, String>,
    ) {
        let mut spans = spans.into_iter().peekable();
        while spans.peek().is_some() {
            let mut size = 0;
            let batch: Vec<_> = std::iter::from_fn(|| {
                spans
                    .next_if(|_| size < MAX_MESSAGE)
                    .inspect(|it| size += it.encoded_len())
            })
            .collect();
            let (count, scope_spans) = (
                batch.len() as u64,
                vec![ScopeSpans {
                    scope: scope(),
                    spans: batch,
                    ..Default::default()
                }],
            );
            let request = ExportTraceServiceRequest {
                resource_spans: vec![ResourceSpans {
                    resource: resource(sink),
                    scope_spans,
                    ..Default::default()
                }],
            };
            if let Ok(bearer) = &token {
                token = sink
                    .collector
                    .send(Signal::Traces, &request, bearer.as_ref())
                    .await
                    .and(token);
            }
            self.spans
                .with_label_values(&[name, if token.is_ok() { "sent" } else { "failed" }])
                .inc_by(count);
        }
        token
            .err()
            .inspect(|error| tracing::warn!(sink = name, error, "cannot export spans"));
    }
}

impl Batch {
    fn add(&mut self, observation: Observation, settings: &Settings, metrics: &mut Metrics) {
        let Observation {
            mut record,
            redact,
            context,
            credential,
            call,
            servers,
        } = observation;
        if let Some(redact) = redact
            && settings.samples(&context)
        {
            redact(&mut record);
        }
        let has_request_span = settings
            .application
            .as_ref()
            .is_some_and(|sink| sink.samples(&context));
        if has_request_span {
            self.application
                .extend(spans::application(&record, &context));
        }

        let Some(name) = operation_name(&record) else {
            return;
        };
        let (parameters, reply) = call.map(ModelCall::finish).unwrap_or_default();
        let operation = Operation {
            name,
            record: &record,
            parameters,
            reply,
            servers: &servers,
        };
        metrics.add(&operation, settings.metric_names);
        if settings
            .genai
            .as_ref()
            .is_some_and(|sink| sink.samples(&context))
        {
            let account = settings
                .exchange
                .as_ref()
                .and_then(|it| it.account(credential.as_ref(), &record.project));
            let spans = operation.spans(&context, has_request_span, settings.captures_content);
            self.genai.entry(account).or_default().extend(spans);
        }
    }
}

async fn token(
    tokens: &mut Tokens,
    account: Option<Account>,
) -> Result<Option<SecretString>, String> {
    let Some(account) = account else {
        return Ok(None);
    };
    tokens.of(&account).await.map(Some)
}

async fn export_metrics(
    name: &str,
    sink: &Sink,
    metrics: &Metrics,
    token: Result<Option<SecretString>, String>,
) {
    let metrics = metrics.collect();
    if metrics.is_empty() {
        return;
    }
    let scope_metrics = vec![ScopeMetrics {
        scope: scope(),
        metrics,
        ..Default::default()
    }];
    let resource_metrics = vec![ResourceMetrics {
        resource: resource(sink),
        scope_metrics,
        ..Default::default()
    }];
    let request = ExportMetricsServiceRequest { resource_metrics };
    let sent = match token {
        Ok(token) => {
            sink.collector
                .send(Signal::Metrics, &request, token.as_ref())
                .await
        }
        Err(error) => Err(error),
    };
    if let Err(error) = sent {
        tracing::warn!(sink = name, error, "cannot export metrics");
    }
}

fn resource(sink: &Sink) -> Option<Resource> {
    Some(Resource {
        attributes: spans::texts(sink.resource.iter().map(|(key, value)| (&**key, &**value))),
        ..Default::default()
    })
}

fn scope() -> Option<InstrumentationScope> {
    Some(InstrumentationScope {
        name: "penstock".into(),
        version: env!("CARGO_PKG_VERSION").into(),
        ..Default::default()
    })
}
