//! Takes in GenAI spans, over OTLP/HTTP.

use std::collections::HashMap;
use std::io::Read;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTracePartialSuccess, ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::Span;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use penstock_protocol::Usage;
use penstock_record::{Record, Source};
use penstock_server::record_usage;
use prost::Message;
use serde_json::json;

use super::reporting::{
    TOKEN_COUNTS, WRITE_DELAY, amend, captured_bodies, check_rollup_key, check_time, insert_new,
    new_record, redacted,
};
use crate::access::Reporter;
use crate::failure::Failure;
use crate::input::{self, MAX_BODY, check_length};

const PROTOBUF: &str = "application/x-protobuf";
const MAX_LATENCY_MICROS: u64 = 86_400_000_000;
/// How many spans one query of the log looks for.
const SPANS_PER_QUERY: usize = 200;
const MAX_SPANS: usize = 10_000;
/// The operations that are recorded. Spans of agents and tools are not, since they repeat the
/// tokens of the calls within them.
const MODEL_CALLS: [&str; 4] = ["chat", "text_completion", "embeddings", "generate_content"];

/// Records the GenAI spans among these. One that a request to the gateway was made within adds to
/// that request's record.
#[utoipa::path(
    post,
    path = "/v1/traces",
    request_body(content((Object = "application/json"), ("application/x-protobuf"))),
    responses((status = OK, content((Object = "application/json"), ("application/x-protobuf"))))
)]
pub(super) async fn ingest_spans(
    reporter: Reporter,
    request: Request,
) -> Result<Response, Failure> {
    // This fails while the log is off.
    reporter.caller.capture()?;
    let encoding = match request.headers().get(CONTENT_TYPE) {
        Some(value) if value.as_bytes().starts_with(PROTOBUF.as_bytes()) => Encoding::Protobuf,
        _ => Encoding::Json,
    };
    let spans = read_spans(request, encoding).await?;

    let mut calls = Vec::new();
    let mut refusals = Vec::new();
    for span in spans.iter().filter(|span| is_model_call(span)) {
        match record_of(&reporter, span) {
            Ok(record) => calls.push(ModelCall { span, record }),
            Err(failure) => refusals.push(failure.error),
        }
    }
    if calls.iter().any(ModelCall::has_just_ended) {
        tokio::time::sleep_until(reporter.arrived + WRITE_DELAY).await;
    }

    let requests = find_proxied_requests(&reporter, &calls, &spans).await?;
    let mut new_records = Vec::new();
    for call in calls {
        let named = attribute(call.span, &["penstock.request_id"]);
        let request_id = named.as_ref().or(requests.get(&span_key(call.span)));
        let amended = match request_id {
            Some(id) => amend(&reporter, id, |record| record.merge(&call.record)).await?,
            None => None,
        };
        if amended.is_none() {
            new_records.push(call.record);
        }
    }
    insert_new(&reporter, &new_records).await?;
    Ok(export_response(encoding, &refusals))
}

#[derive(Clone, Copy)]
enum Encoding {
    Json,
    Protobuf,
}

/// The span of a call to a model, with the record that it gives.
struct ModelCall<'a> {
    span: &'a Span,
    record: Record,
}

impl ModelCall<'_> {
    /// Returns whether a proxy's own record of the call may still be on its way to the store.
    fn has_just_ended(&self) -> bool {
        let ended = self.record.time + (self.record.latency / 1000).cast_signed();
        penstock_record::now() - ended < WRITE_DELAY.as_millis() as i64
    }
}

/// Finds the calls that went through the gateway. It returns each one's request id by the key of
/// its span.
async fn find_proxied_requests(
    reporter: &Reporter,
    calls: &[ModelCall<'_>],
    spans: &[Span],
) -> Result<HashMap<String, String>, Failure> {
    // A request's parent is the call's own span, or that of an HTTP client right below it.
    let mut possible_parents: HashMap<String, Vec<String>> = HashMap::new();
    for call in calls {
        let key = span_key(call.span);
        possible_parents.insert(key.clone(), vec![key]);
    }
    for span in spans {
        let parent = key_in_trace(span, &span.parent_span_id);
        if let Some(keys) = possible_parents.get_mut(&parent) {
            keys.push(span_key(span));
        }
    }

    let keys: Vec<&str> = possible_parents
        .values()
        .flatten()
        .map(String::as_str)
        .collect();
    let scope = reporter.scope();
    let mut by_parent = HashMap::new();
    for chunk in keys.chunks(SPANS_PER_QUERY) {
        by_parent.extend(reporter.store.requests_by_span(&scope, chunk).await?);
    }

    let mut by_call = HashMap::new();
    for (call, keys) in &possible_parents {
        if let Some(request_id) = keys.iter().rev().find_map(|key| by_parent.get(key)) {
            by_call.insert(call.clone(), request_id.clone());
        }
    }
    Ok(by_call)
}

/// Answers in the request's encoding, with how many spans were refused and why the first was.
fn export_response(encoding: Encoding, refusals: &[String]) -> Response {
    let partial_success = refusals.first().map(|first| ExportTracePartialSuccess {
        rejected_spans: refusals.len() as i64,
        error_message: first.clone(),
    });
    match encoding {
        Encoding::Protobuf => {
            let body = ExportTraceServiceResponse { partial_success }.encode_to_vec();
            ([(CONTENT_TYPE, PROTOBUF)], body).into_response()
        }
        Encoding::Json => {
            let mut body = json!({});
            if let Some(partial) = partial_success {
                body["partialSuccess"] = json!({
                    "rejectedSpans": partial.rejected_spans,
                    "errorMessage": partial.error_message,
                });
            }
            axum::Json(body).into_response()
        }
    }
}

async fn read_spans(request: Request, encoding: Encoding) -> Result<Vec<Span>, Failure> {
    let compression = request.headers().get(CONTENT_ENCODING);
    let is_gzip = compression.is_some_and(|name| name == "gzip");
    let mut body = input::read_body(request, &()).await?;
    if is_gzip {
        let mut plain = Vec::new();
        flate2::read::GzDecoder::new(&body[..])
            .take(MAX_BODY as u64 + 1)
            .read_to_end(&mut plain)
            .map_err(|_| Failure::invalid("the body", "is not gzip"))?;
        body = plain.into();
    }
    if body.len() > MAX_BODY {
        return Err(batch_too_large());
    }

    let export: ExportTraceServiceRequest = match encoding {
        Encoding::Json => {
            serde_json::from_slice(&body).map_err(|error| Failure::invalid("the body", error))?
        }
        Encoding::Protobuf => {
            Message::decode(body).map_err(|error| Failure::invalid("the body", error))?
        }
    };
    let resources = export.resource_spans.into_iter();
    let scopes = resources.flat_map(|resource| resource.scope_spans);
    let spans: Vec<Span> = scopes.flat_map(|scope| scope.spans).collect();
    if spans.len() > MAX_SPANS {
        return Err(batch_too_large());
    }
    Ok(spans)
}

fn batch_too_large() -> Failure {
    let message = "the batch has more than 16 MiB or 10,000 spans; send smaller ones";
    Failure::new(413, "request_too_large", message)
}

/// Returns what the log calls a span: `TRACE-SPAN`, in hex.
fn span_key(span: &Span) -> String {
    key_in_trace(span, &span.span_id)
}

fn key_in_trace(span: &Span, span_id: &[u8]) -> String {
    format!("{}-{}", hex::encode(&span.trace_id), hex::encode(span_id))
}

/// Returns the first of these attributes that a span has, as text. The later names are those of
/// earlier conventions.
fn attribute(span: &Span, names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| {
        let found = span.attributes.iter().find(|pair| pair.key == *name)?;
        match found.value.as_ref()?.value.as_ref()? {
            Value::StringValue(text) => Some(text.clone()),
            Value::IntValue(number) => Some(number.to_string()),
            Value::DoubleValue(number) => Some(number.to_string()),
            _ => None,
        }
    })
}

/// Reads an attribute that is an id or a name. It is empty if the span lacks it.
fn name_attribute(span: &Span, names: &[&str]) -> Result<String, Failure> {
    let text = attribute(span, names).unwrap_or_default();
    check_length(names[0], &text)?;
    Ok(text)
}

/// Reads an attribute that counts tokens. It is zero if the span lacks it.
fn token_attribute(span: &Span, names: &[&str]) -> Result<u64, Failure> {
    let Some(text) = attribute(span, names) else {
        return Ok(0);
    };
    let number = text
        .parse()
        .map_err(|_| Failure::invalid(names[0], "must be a whole number"))?;
    Ok(input::in_range(names[0], Some(number), TOKEN_COUNTS)?.unwrap_or(0))
}

fn is_model_call(span: &Span) -> bool {
    match attribute(span, &["gen_ai.operation.name"]) {
        Some(operation) => MODEL_CALLS.contains(&operation.as_str()),
        None => attribute(span, &["gen_ai.request.model"]).is_some(),
    }
}

/// Makes the redacted record of a call to a model.
fn record_of(reporter: &Reporter, span: &Span) -> Result<Record, Failure> {
    let time = (span.start_time_unix_nano / 1_000_000).cast_signed();
    check_time(reporter, "start_time_unix_nano", time)?;
    let mut record = new_record(reporter, Source::Otlp, time, Some(&span_key(span)));

    record.user = name_attribute(span, &["gen_ai.user.id", "user.id", "enduser.id"])?;
    let session_names = ["gen_ai.session.id", "gen_ai.conversation.id", "session.id"];
    record.session = name_attribute(span, &session_names)?;
    record.provider = name_attribute(span, &["gen_ai.provider.name", "gen_ai.system"])?;
    record.model = name_attribute(span, &["gen_ai.request.model", "gen_ai.response.model"])?;
    check_rollup_key(&record)?;

    let nanos = span
        .end_time_unix_nano
        .saturating_sub(span.start_time_unix_nano);
    record.latency = (nanos / 1000).min(MAX_LATENCY_MICROS);
    let status_code = span.status.as_ref().map(|status| status.code);
    record.failed = status_code == Some(i32::from(StatusCode::Error));
    record.status = if record.failed { 500 } else { 200 };
    let outcome = if record.failed {
        "upstream_error"
    } else {
        "ok"
    };
    record.detail.outcome = outcome.into();

    let usage = usage_of(span)?;
    let cost = reporter
        .caller
        .cost(&record.provider, &record.model, &usage);
    record_usage(&mut record, &usage, cost);

    let request = messages_as_body(span, "gen_ai.input.messages", "messages");
    let response = messages_as_body(span, "gen_ai.output.messages", "output");
    record.bodies = captured_bodies(reporter, &request, &response);
    Ok(redacted(reporter, record))
}

fn usage_of(span: &Span) -> Result<Usage, Failure> {
    let input_names = ["gen_ai.usage.input_tokens", "gen_ai.usage.prompt_tokens"];
    let output_names = [
        "gen_ai.usage.output_tokens",
        "gen_ai.usage.completion_tokens",
    ];

    let mut usage = Usage::default();
    usage.cache_read = token_attribute(span, &["gen_ai.usage.cache_read.input_tokens"])?;
    usage.cache_write = token_attribute(span, &["gen_ai.usage.cache_creation.input_tokens"])?;
    // The span's count includes the cached tokens, which `Usage` keeps apart.
    usage.input = token_attribute(span, &input_names)?.saturating_sub(usage.prompt());
    usage.output = token_attribute(span, &output_names)?;
    Ok(usage)
}

/// Wraps the JSON in an attribute as one field of an object, so that it reads like a body.
fn messages_as_body(span: &Span, name: &str, field: &str) -> String {
    match attribute(span, &[name]) {
        Some(json) => format!(r#"{{"{field}": {json}}}"#),
        None => String::new(),
    }
}
