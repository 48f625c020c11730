//! Turns a record into one span for each attempt, in OpenTelemetry's GenAI conventions.

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, ArrayValue, KeyValue};
use opentelemetry_proto::tonic::trace::v1::Span;
use penstock_record::transcript::{self, TranscriptTurn};
use penstock_record::{Attempt, Bodies, Record};
use serde_json::json;

use crate::call::CallSummary;
use crate::otlp::{
    SpanRole, attribute, int_attribute, mark_failed, micros_as_seconds, new_span,
    request_attributes, span_id_bytes, text_attributes,
};
use crate::{ProviderServer, TraceContext};

/// The most bytes of messages in one attribute. Collectors refuse an export of more than 4 MiB.
const MAX_CONTENT_BYTES: usize = 128 << 10;
/// About what the JSON around one message's text takes.
const MESSAGE_OVERHEAD_BYTES: usize = 64;
const BILLIONTHS_PER_DOLLAR: f64 = 1e9;

/// A finished request that the conventions have an operation for.
pub(crate) struct GenAiOperation<'a> {
    pub name: &'static str,
    pub record: &'a Record,
    pub call: CallSummary,
    /// Where each of the record's attempts went.
    pub servers: &'a [ProviderServer],
}

/// Returns `gen_ai.operation.name`, or `None` for a call that the conventions have no name for.
pub(crate) fn operation_name(record: &Record) -> Option<&'static str> {
    if record.detail.method != "POST" || record.model.is_empty() {
        return None;
    }
    let path = &record.detail.path;
    match path.rsplit('/').next()? {
        "completions" if !path.contains("/chat/") => Some("text_completion"),
        "generate" => Some("text_completion"),
        "completions" | "messages" | "responses" | "chat" => Some("chat"),
        "embeddings" | "embed" => Some("embeddings"),
        "generations" | "edits" | "speech" | "transcriptions" | "translations" => {
            Some("generate_content")
        }
        _ => None,
    }
}

/// Rearranges the spans of attempts for a trace in which the request's own span is not exported.
///
/// They become children of the caller's span, if there is one. The last takes the id of the
/// request's span, because the provider was told that this is its parent.
pub(crate) fn replace_request_span(attempts: &mut [Span], context: &TraceContext) {
    for span in attempts.iter_mut() {
        span.parent_span_id = context
            .caller_span_id
            .map(span_id_bytes)
            .unwrap_or_default();
    }
    if let Some(last) = attempts.last_mut() {
        last.span_id = span_id_bytes(context.span_id);
    }
}

impl GenAiOperation<'_> {
    /// Returns a child of the request's span for each attempt. The last one has the usage.
    pub fn spans(&self, context: &TraceContext, with_content: bool) -> Vec<Span> {
        let attempts = &self.record.detail.attempts;
        let mut spans = Vec::with_capacity(attempts.len());
        for (index, attempt) in attempts.iter().enumerate() {
            spans.push(self.attempt_span(context, index, attempt));
        }

        if let (Some(span), Some(attempt)) = (spans.last_mut(), attempts.last()) {
            if attempt.outcome == "ok" {
                span.attributes.extend(self.response_attributes(attempt));
            }
            span.attributes.extend(usage_attributes(self.record));
            if with_content && let Some(bodies) = &self.record.bodies {
                span.attributes.extend(content_attributes(bodies));
            }
        }
        spans
    }

    fn attempt_span(&self, context: &TraceContext, index: usize, attempt: &Attempt) -> Span {
        let record = self.record;
        let has_answered = attempt.outcome == "ok";
        let start = attempt.start_us;
        let end = if has_answered {
            record.latency
        } else {
            start + attempt.latency_us
        };
        let name = format!("{} {}", self.name, attempt.model);
        let mut span = new_span(record, context, SpanRole::Attempt(index), name, start..end);

        span.attributes = text_attributes([
            ("gen_ai.operation.name", self.name),
            ("gen_ai.request.model", &attempt.model),
            ("gen_ai.conversation.id", &record.session),
            ("user.id", &record.user),
        ]);
        span.attributes.extend(provider_attributes(
            &attempt.provider,
            self.servers.get(index),
        ));
        for (key, value) in &self.call.parameters {
            span.attributes.push(attribute(key, value.clone()));
        }
        if record.detail.streamed {
            span.attributes
                .push(attribute("gen_ai.request.stream", Value::BoolValue(true)));
        }
        span.attributes.extend(request_attributes(record));

        let was_cancelled = attempt.status == 0;
        if has_answered && record.failed {
            mark_failed(&mut span, &record.detail.outcome);
        } else if !has_answered && !was_cancelled {
            mark_failed(&mut span, &attempt.outcome);
        }
        span
    }

    fn response_attributes(&self, attempt: &Attempt) -> Vec<KeyValue> {
        let reply = &self.call.reply;
        let detail = &self.record.detail;
        let mut attributes = text_attributes([
            (
                "gen_ai.response.id",
                reply.id.as_deref().unwrap_or_default(),
            ),
            (
                "gen_ai.response.model",
                reply.model.as_deref().unwrap_or_default(),
            ),
        ]);

        let mut reasons: Vec<_> = reply.finish_reasons.values().cloned().collect();
        // The conventions ask for this where a stream ended before it gave a reason.
        if reasons.is_empty() && detail.streamed && detail.outcome != "ok" {
            reasons.push("error".into());
        }
        if !reasons.is_empty() {
            attributes.push(attribute(
                "gen_ai.response.finish_reasons",
                text_array(reasons),
            ));
        }

        if detail.streamed {
            let seconds = Value::DoubleValue(micros_as_seconds(attempt.latency_us));
            attributes.push(attribute("gen_ai.response.time_to_first_chunk", seconds));
        }
        attributes
    }
}

fn text_array(texts: Vec<String>) -> Value {
    let element = |text| AnyValue {
        value: Some(Value::StringValue(text)),
    };
    let values = texts.into_iter().map(element).collect();
    Value::ArrayValue(ArrayValue { values })
}

/// `provider` is the name of the Provider resource.
pub(crate) fn provider_attributes(
    provider: &str,
    server: Option<&ProviderServer>,
) -> Vec<KeyValue> {
    let vendor = server.and_then(|server| server.provider_name);
    let mut attributes = text_attributes([
        ("gen_ai.provider.name", vendor.unwrap_or(provider)),
        ("penstock.provider", provider),
    ]);
    if let Some((host, port)) = server.and_then(|server| server.address.as_ref()) {
        attributes.push(attribute(
            "server.address",
            Value::StringValue(host.clone()),
        ));
        attributes.push(int_attribute("server.port", (*port).into()));
    }
    attributes
}

fn usage_attributes(record: &Record) -> Vec<KeyValue> {
    let cache_write_tokens = record.detail.cache_write_tokens;
    let counts = [
        ("gen_ai.usage.input_tokens", record.input_tokens),
        ("gen_ai.usage.output_tokens", record.output_tokens),
        (
            "gen_ai.usage.reasoning.output_tokens",
            record.detail.reasoning_tokens,
        ),
        ("gen_ai.usage.cache_read.input_tokens", record.cached_tokens),
        ("gen_ai.usage.cache_write.input_tokens", cache_write_tokens),
        // This is the earlier name of the one above, which dashboards still read.
        (
            "gen_ai.usage.cache_creation.input_tokens",
            cache_write_tokens,
        ),
    ];

    let mut attributes = Vec::new();
    for (key, tokens) in counts {
        if tokens > 0 {
            attributes.push(int_attribute(key, tokens));
        }
    }
    if record.cost > 0 {
        let dollars = record.cost as f64 / BILLIONTHS_PER_DOLLAR;
        attributes.push(attribute("penstock.cost_usd", Value::DoubleValue(dollars)));
    }
    if record.estimated {
        attributes.push(attribute("penstock.estimated", Value::BoolValue(true)));
    }
    attributes
}

fn content_attributes(bodies: &Bodies) -> Vec<KeyValue> {
    let input = messages_json(&transcript::turns(&bodies.request));
    let answer = TranscriptTurn::new("assistant", transcript::completion(&bodies.response));
    let output = messages_json(&[answer]);
    text_attributes([
        ("gen_ai.input.messages", input.as_str()),
        ("gen_ai.output.messages", output.as_str()),
    ])
}

/// Writes turns as the conventions' messages. If they do not all fit, the latest are kept.
fn messages_json(turns: &[TranscriptTurn]) -> String {
    let mut room = MAX_CONTENT_BYTES;
    let mut messages = Vec::new();
    for turn in turns.iter().rev() {
        if room == 0 {
            break;
        }
        let text = &turn.text[..turn.text.floor_char_boundary(room)];
        room = room.saturating_sub(text.len() + MESSAGE_OVERHEAD_BYTES);
        messages.push(json!({"role": turn.role, "parts": [{"type": "text", "content": text}]}));
    }
    messages.reverse();
    serde_json::Value::Array(messages).to_string()
}
