//! The exporter's loop, which turns queued requests into spans and metrics and sends them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::metrics::v1::{Metric, ResourceMetrics, ScopeMetrics};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span};
use penstock_snapshot::DEFAULT_NAME;
use prometheus::IntCounterVec;
use prost::Message;
use secrecy::SecretString;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::oneshot;

use crate::collector::{ExportError, Signal};
use crate::exchange::{ExchangeAccount, TokenCache};
use crate::genai::{self, GenAiOperation};
use crate::metrics::MetricAggregator;
use crate::otlp::text_attributes;
use crate::settings::ActiveSink;
use crate::{FinishedRequest, ModelCall, Telemetry, TelemetrySettings, application};

const EXPORT_INTERVAL: Duration = Duration::from_millis(500);
/// A message takes no further span once it has this many bytes.
const MAX_MESSAGE_BYTES: usize = 2 << 20;

/// The token to export with, `None` for the sink's own, or why there is none.
type TokenResult = Result<Option<SecretString>, ExportError>;

pub(crate) async fn run(
    telemetry: Arc<Telemetry>,
    mut queue: UnboundedReceiver<FinishedRequest>,
    mut flush_requests: UnboundedReceiver<oneshot::Sender<()>>,
) {
    let mut metrics = MetricAggregator::new();
    let mut tokens = TokenCache::default();
    let mut metrics_sent = Instant::now();
    loop {
        let flush = tokio::time::timeout(EXPORT_INTERVAL, flush_requests.recv()).await;
        let flush = flush.ok().flatten();
        let settings = telemetry.settings.load_full();

        // Requests that arrive meanwhile wait for the next round, so that this one ends.
        let mut spans = SpanBatch::default();
        for _ in 0..queue.len() {
            let Ok(request) = queue.try_recv() else {
                break;
            };
            telemetry
                .queued_bytes
                .fetch_sub(request.record.size(), Ordering::Relaxed);
            spans.add(request, &settings, &mut metrics);
        }

        let mut due_metrics = None;
        if let Some(interval) = settings.metric_interval
            && (flush.is_some() || metrics_sent.elapsed() >= interval)
        {
            metrics_sent = Instant::now();
            due_metrics = Some(&metrics);
        }

        let round = ExportRound {
            settings: &settings,
            due_metrics,
            span_counter: &telemetry.span_counter,
        };
        tokio::join!(
            round.send_to_genai(spans.genai, &mut tokens),
            round.send_to_application(spans.application),
        );
        if let Some(done) = flush {
            // Whoever asked may have stopped waiting.
            let _ = done.send(());
        }
    }
}

/// The spans of one round of exports.
#[derive(Default)]
pub(crate) struct SpanBatch {
    pub application: Vec<Span>,
    /// The GenAI spans, by the account whose token they are sent with.
    pub genai: BTreeMap<Option<ExchangeAccount>, Vec<Span>>,
}

impl SpanBatch {
    /// Adds a request's spans for each sink that samples it, and counts it in the metrics.
    pub fn add(
        &mut self,
        mut request: FinishedRequest,
        settings: &TelemetrySettings,
        metrics: &mut MetricAggregator,
    ) {
        let context = request.context;
        if settings.samples(&context)
            && let Some(redact) = request.redact
        {
            redact(&mut request.record);
        }
        let record = &request.record;

        let has_request_span = settings.application_samples(&context);
        if has_request_span {
            self.application
                .extend(application::spans(record, &context));
        }

        let Some(name) = genai::operation_name(record) else {
            return;
        };
        let operation = GenAiOperation {
            name,
            record,
            call: request.call.map(ModelCall::finish).unwrap_or_default(),
            servers: &request.servers,
        };
        metrics.add(&operation, settings.metric_names);

        if settings.genai_samples(&context) {
            let mut spans = operation.spans(&context, settings.captures_content);
            if !has_request_span {
                genai::replace_request_span(&mut spans, &context);
            }
            let account = settings.exchange_account(request.credential.as_ref(), &record.project);
            self.genai.entry(account).or_default().extend(spans);
        }
    }
}

/// What both sinks need in one round of exports.
struct ExportRound<'a> {
    settings: &'a TelemetrySettings,
    due_metrics: Option<&'a MetricAggregator>,
    span_counter: &'a IntCounterVec,
}

impl ExportRound<'_> {
    async fn send_to_genai(
        &self,
        spans: BTreeMap<Option<ExchangeAccount>, Vec<Span>>,
        tokens: &mut TokenCache,
    ) {
        let Some(sink) = &self.settings.genai else {
            return;
        };
        for (account, spans) in spans {
            self.send_spans(sink, spans, tokens.token_for(account).await)
                .await;
        }
        if self.settings.genai_takes_metrics
            && let Some(metrics) = self.due_metrics
        {
            let account = self.settings.exchange_account(None, DEFAULT_NAME);
            send_metrics(sink, metrics.to_otlp(), tokens.token_for(account).await).await;
        }
    }

    async fn send_to_application(&self, spans: Vec<Span>) {
        if let Some(sink) = &self.settings.application {
            self.send_spans(sink, spans, Ok(None)).await;
        }
        if let Some(sink) = &self.settings.application_metrics
            && let Some(metrics) = self.due_metrics
        {
            send_metrics(sink, metrics.to_otlp(), Ok(None)).await;
        }
    }

    /// After one failure the rest is given up, so that a dead collector does not hold up the other.
    async fn send_spans(&self, sink: &ActiveSink, spans: Vec<Span>, token: TokenResult) {
        let mut failure = token.as_ref().err().cloned();
        let token = token.unwrap_or_default();
        for spans in split_into_messages(spans) {
            let count = spans.len() as u64;
            if failure.is_none() {
                let request = trace_request(sink, spans);
                let sent = sink
                    .collector
                    .send(Signal::Traces, &request, token.as_ref());
                failure = sent.await.err();
            }
            let result = if failure.is_none() { "sent" } else { "failed" };
            self.span_counter
                .with_label_values(&[sink.kind.label(), result])
                .inc_by(count);
        }
        if let Some(error) = failure {
            tracing::warn!(sink = sink.kind.label(), %error, "cannot export spans");
        }
    }
}

async fn send_metrics(sink: &ActiveSink, metrics: Vec<Metric>, token: TokenResult) {
    if metrics.is_empty() {
        return;
    }
    let request = metrics_request(sink, metrics);
    let sent = match token {
        Ok(token) => {
            sink.collector
                .send(Signal::Metrics, &request, token.as_ref())
                .await
        }
        Err(error) => Err(error),
    };
    if let Err(error) = sent {
        tracing::warn!(sink = sink.kind.label(), %error, "cannot export metrics");
    }
}

fn split_into_messages(spans: Vec<Span>) -> Vec<Vec<Span>> {
    let mut messages = Vec::new();
    let mut message = Vec::new();
    let mut bytes = 0;
    for span in spans {
        bytes += span.encoded_len();
        message.push(span);
        if bytes >= MAX_MESSAGE_BYTES {
            messages.push(std::mem::take(&mut message));
            bytes = 0;
        }
    }
    if !message.is_empty() {
        messages.push(message);
    }
    messages
}

fn trace_request(sink: &ActiveSink, spans: Vec<Span>) -> ExportTraceServiceRequest {
    let scope_spans = ScopeSpans {
        scope: Some(scope()),
        spans,
        ..ScopeSpans::default()
    };
    ExportTraceServiceRequest {
        resource_spans: vec![ResourceSpans {
            resource: Some(resource(sink)),
            scope_spans: vec![scope_spans],
            ..ResourceSpans::default()
        }],
    }
}

fn metrics_request(sink: &ActiveSink, metrics: Vec<Metric>) -> ExportMetricsServiceRequest {
    let scope_metrics = ScopeMetrics {
        scope: Some(scope()),
        metrics,
        ..ScopeMetrics::default()
    };
    ExportMetricsServiceRequest {
        resource_metrics: vec![ResourceMetrics {
            resource: Some(resource(sink)),
            scope_metrics: vec![scope_metrics],
            ..ResourceMetrics::default()
        }],
    }
}

fn resource(sink: &ActiveSink) -> Resource {
    let pairs = sink
        .resource
        .iter()
        .map(|(key, value)| (key.as_str(), value.as_str()));
    Resource {
        attributes: text_attributes(pairs),
        ..Resource::default()
    }
}

fn scope() -> InstrumentationScope {
    InstrumentationScope {
        name: "penstock".into(),
        version: env!("CARGO_PKG_VERSION").into(),
        ..InstrumentationScope::default()
    }
}
