//! What is exported for a request, and where to, without any collector.

use http::header::AUTHORIZATION;
use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use penstock_record::{Attempt, Bodies, Record};
use penstock_snapshot::{self as snapshot, Credentials, GenAi, SecretKey, TokenExchange};

use crate::collector::Signal;
use crate::context::EVERY_TRACE;
use crate::exporter::SpanBatch;
use crate::metrics::{MAX_SERIES, MetricAggregator};
use crate::{FinishedRequest, TelemetrySettings, TraceContext};

const TRACEPARENT: &str = "00-0af7651916cd43dd8448eb211c80319c-0000000000000007-01";

fn token_key() -> SecretKey {
    SecretKey {
        name: "collector".into(),
        key: "token".into(),
    }
}

fn sink() -> snapshot::Sink {
    snapshot::Sink {
        endpoint: "http://collector.example/otlp/v1/traces".into(),
        grpc: false,
        ratio: EVERY_TRACE,
        service_name: None,
        environment: None,
        bearer_token: Some(token_key()),
        headers: None,
        ca: None,
    }
}

fn both_sinks() -> snapshot::Telemetry {
    let exchange = TokenExchange {
        url: "http://exchange.example".into(),
        token: Some(token_key()),
        project: Some("shared".into()),
    };
    snapshot::Telemetry {
        application: Some(sink()),
        genai: Some(GenAi {
            sink: sink(),
            capture_content: true,
            metrics: true,
            exchange: Some(exchange),
        }),
    }
}

fn settings(spec: &snapshot::Telemetry, variables: &[(&str, &str)]) -> TelemetrySettings {
    let credentials = Credentials::from([(token_key().id(), "secret".into())]);
    TelemetrySettings::new(spec, &credentials, |name| {
        let (_, value) = variables.iter().find(|(key, _)| *key == name)?;
        Some((*value).to_owned())
    })
}

/// Returns a chat request that one provider refused and the next answered.
fn request(model: &str) -> FinishedRequest {
    let attempt = |status, outcome: &'static str| Attempt {
        provider: "openai".into(),
        model: model.into(),
        status,
        outcome: outcome.into(),
        ..Attempt::default()
    };
    let mut record = Record {
        id: Record::id_at(1000, [1; 10]),
        model: model.into(),
        status: 200,
        input_tokens: 12,
        latency: 5000,
        bodies: Some(Box::new(Bodies {
            request: r#"{"input": "I am ada@example.com"}"#.into(),
            ..Bodies::default()
        })),
        ..Record::default()
    };
    record.detail.method = "POST".into();
    record.detail.path = "/v1/chat/completions".into();
    record.detail.stages = vec![("auth".into(), 1000), ("upstream".into(), 4000)];
    record.detail.attempts = vec![attempt(429, "rate_limited"), attempt(200, "ok")];
    FinishedRequest {
        context: TraceContext::new(&record.id, Some(TRACEPARENT)),
        record,
        redact: None,
        credential: None,
        call: None,
        servers: Vec::new(),
    }
}

fn spans_of(request: FinishedRequest, settings: &TelemetrySettings) -> SpanBatch {
    let mut batch = SpanBatch::default();
    batch.add(request, settings, &mut MetricAggregator::new());
    batch
}

fn text_of<'a>(attributes: &'a [KeyValue], key: &str) -> Option<&'a str> {
    let attribute = attributes.iter().find(|attribute| attribute.key == key)?;
    match attribute.value.as_ref()?.value.as_ref()? {
        Value::StringValue(text) => Some(text),
        _ => None,
    }
}

#[test]
fn stages_and_attempts_are_children_of_the_requests_span() {
    let batch = spans_of(request("gpt"), &settings(&both_sinks(), &[]));
    let [request, auth, upstream] = &batch.application[..] else {
        panic!("expected a request and two stages");
    };
    assert_eq!(request.parent_span_id, 7u64.to_be_bytes());
    assert_eq!(auth.parent_span_id, request.span_id);
    assert_eq!(auth.end_time_unix_nano, upstream.start_time_unix_nano);

    let attempts = batch.genai.values().next().unwrap();
    assert!(
        attempts
            .iter()
            .all(|span| span.parent_span_id == request.span_id)
    );
    assert_eq!(
        text_of(&attempts[0].attributes, "error.type"),
        Some("rate_limited")
    );
    assert_eq!(text_of(&attempts[1].attributes, "error.type"), None);
}

#[test]
fn without_the_requests_span_the_last_attempt_takes_its_place() {
    let spec = snapshot::Telemetry {
        application: None,
        ..both_sinks()
    };
    let request = request("gpt");
    let span_id = request.context.span_id;

    let batch = spans_of(request, &settings(&spec, &[]));
    let attempts = batch.genai.values().next().unwrap();
    assert_eq!(attempts[1].span_id, span_id.to_be_bytes());
    assert_eq!(attempts[1].parent_span_id, 7u64.to_be_bytes());
}

#[test]
fn content_is_redacted_before_it_is_exported() {
    let mut request = request("gpt");
    request.redact = Some(Box::new(|record| {
        let bodies = record.bodies.as_mut().unwrap();
        bodies.request = bodies.request.replace("ada@example.com", "[EMAIL]");
    }));

    let batch = spans_of(request, &settings(&both_sinks(), &[]));
    let last = &batch.genai.values().next().unwrap()[1];
    let messages = text_of(&last.attributes, "gen_ai.input.messages").unwrap();
    assert!(messages.contains("I am [EMAIL]"), "{messages}");
}

#[test]
fn a_request_with_its_own_credential_is_exported_for_its_own_project() {
    let settings = settings(&both_sinks(), &[]);
    let own = settings
        .exchange_account(Some(&"own".into()), "search")
        .unwrap();
    assert_eq!(own.credential, "own");
    assert_eq!(own.project, "search");

    let shared = settings.exchange_account(None, "search").unwrap();
    assert_eq!(shared.credential, "secret");
    assert_eq!(shared.project, "shared");
}

#[test]
fn an_endpoint_from_a_variable_gets_none_of_the_gateways_credentials() {
    let configured = settings(&both_sinks(), &[]).application.unwrap().collector;
    assert_eq!(configured.headers[AUTHORIZATION], "Bearer secret");
    assert_eq!(
        configured.url_for(Signal::Metrics).path(),
        "/otlp/v1/metrics"
    );

    let variables = [("OTEL_EXPORTER_OTLP_ENDPOINT", "other.example:4318")];
    let redirected = settings(&both_sinks(), &variables)
        .application
        .unwrap()
        .collector;
    assert!(redirected.headers.is_empty());
    assert_eq!(
        redirected.url_for(Signal::Traces).as_str(),
        "http://other.example:4318/v1/traces"
    );
}

#[test]
fn nothing_is_sent_without_its_secret_or_against_the_variables() {
    assert!(!TelemetrySettings::new(&both_sinks(), &Credentials::new(), |_| None).is_on());
    assert!(!settings(&both_sinks(), &[("OTEL_SDK_DISABLED", "TRUE")]).is_on());

    let without_traces = settings(&both_sinks(), &[("OTEL_TRACES_EXPORTER", "none")]);
    assert!(!without_traces.samples(&request("gpt").context));
    assert!(without_traces.genai_takes_metrics);
}

#[test]
fn the_metrics_change_their_names_only_on_request() {
    let names = |variables: &[(&str, &str)]| -> Vec<String> {
        let mut metrics = MetricAggregator::new();
        SpanBatch::default().add(
            request("gpt"),
            &settings(&both_sinks(), variables),
            &mut metrics,
        );
        metrics
            .to_otlp()
            .into_iter()
            .map(|metric| metric.name)
            .collect()
    };
    assert_eq!(
        names(&[]),
        [
            "gen_ai.client.operation.duration",
            "gen_ai.client.token.usage"
        ]
    );

    let latest = names(&[(
        "OTEL_SEMCONV_STABILITY_OPT_IN",
        "http, gen_ai_latest_experimental",
    )]);
    assert_eq!(latest[0], "gen_ai.client.inference.duration");
}

#[test]
fn models_beyond_the_limit_share_one_series() {
    let settings = TelemetrySettings::default();
    let mut metrics = MetricAggregator::new();
    for number in 0..MAX_SERIES {
        SpanBatch::default().add(request(&format!("model-{number}")), &settings, &mut metrics);
    }

    // Each model has two series, so half of the models fit.
    let Some(Data::Histogram(durations)) = metrics.to_otlp().remove(0).data else {
        panic!("expected a histogram");
    };
    let other = durations.data_points.last().unwrap();
    assert_eq!(
        text_of(&other.attributes, "gen_ai.request.model"),
        Some("other")
    );
    assert_eq!(other.count, MAX_SERIES as u64 / 2);
}
