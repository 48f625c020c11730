//! A record as one span for each attempt, in OpenTelemetry's GenAI conventions.

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, ArrayValue, KeyValue};
use opentelemetry_proto::tonic::trace::v1::Span;
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use penstock_ledger::{Attempt, Record, transcript};
use penstock_protocol::ReplySummary;
use serde_json::json;

use crate::call::Parameters;
use crate::spans::{attribute, count, fail, span, texts, who};
use crate::{Context, Server};

/// Collectors refuse a message of more than 4 MiB.
const MAX_CONTENT: usize = 128 << 10;
/// The numbers below this one are those of a request's stages.
const FIRST_SPAN_NUMBER: u64 = 101;

/// A finished request that the conventions have an operation for.
pub(crate) struct Operation<'a> {
    pub name: &'static str,
    pub record: &'a Record,
    pub parameters: Parameters,
    pub reply: ReplySummary,
    /// One for each of the record's attempts.
    pub servers: &'a [Server],
}

/// `None` for a call that the conventions have no name for.
pub(crate) fn operation_name(record: &Record) -> Option<&'static str> {
    match record.detail.path.rsplit('/').next()? {
        _ if record.detail.method != "POST" || record.model.is_empty() => None,
        "completions" if !record.detail.path.contains("/chat/") => Some("text_completion"),
        "generate" => Some("text_completion"),
        "completions" | "messages" | "responses" | "chat" => Some("chat"),
        "embeddings" | "embed" => Some("embeddings"),
        "generations" | "edits" | "speech" | "transcriptions" | "translations" => {
            Some("generate_content")
        }
        _ => None,
    }
}

impl Operation<'_> {
    /// With `has_request_span`, the application's sink exports the request's span, and the attempts are its children.
    ///
    /// Without it they are children of the caller's span, if there is one. The last attempt then takes the id of the
    /// request's span, because the provider was told that this is its parent.
    pub fn spans(
        &self,
        context: &Context,
        has_request_span: bool,
        with_content: bool,
    ) -> Vec<Span> {
        let attempts = &self.record.detail.attempts;
        let mut spans: Vec<_> = attempts
            .iter()
            .enumerate()
            .map(|(at, it)| self.attempt_span(context, at, it))
            .collect();
        if !has_request_span {
            for span in &mut spans {
                span.parent_span_id = context
                    .caller
                    .map(|id| id.to_be_bytes().into())
                    .unwrap_or_default();
            }
        }
        if let (Some(span), Some(attempt)) = (spans.last_mut(), attempts.last()) {
            if !has_request_span {
                span.span_id = context.span.to_be_bytes().into();
            }
            if attempt.outcome == "ok" {
                span.attributes.extend(self.response_attributes(attempt));
            }
            span.attributes.extend(usage(self.record));
            if with_content {
                span.attributes.extend(content(self.record));
            }
        }
        spans
    }

    fn attempt_span(&self, context: &Context, index: usize, attempt: &Attempt) -> Span {
        let record = self.record;
        let has_answered = attempt.outcome == "ok";
        let end = if has_answered {
            record.latency
        } else {
            attempt.start_us + attempt.latency_us
        };
        let name = format!("{} {}", self.name, attempt.model);
        let number = FIRST_SPAN_NUMBER + index as u64;
        let mut span = span(
            record,
            context,
            number,
            SpanKind::Client,
            name,
            [attempt.start_us, end],
        );

        span.attributes = texts([
            ("gen_ai.operation.name", self.name),
            ("gen_ai.request.model", &attempt.model),
            ("gen_ai.conversation.id", &record.session),
            ("user.id", &record.user),
        ]);
        span.attributes.extend(provider_attributes(
            &attempt.provider,
            self.servers.get(index),
        ));
        span.attributes.extend(
            self.parameters
                .iter()
                .map(|(key, value)| attribute(key, value.clone())),
        );
        if record.detail.streamed {
            span.attributes
                .push(attribute("gen_ai.request.stream", Value::BoolValue(true)));
        }
        span.attributes.extend(who(record));

        match (has_answered, record.failed) {
            (false, _) if attempt.status > 0 => fail(&mut span, &attempt.outcome),
            (true, true) => fail(&mut span, &record.detail.outcome),
            _ => {}
        }
        span
    }

    fn response_attributes(&self, attempt: &Attempt) -> Vec<KeyValue> {
        let mut attributes = texts([
            (
                "gen_ai.response.id",
                self.reply.id.as_deref().unwrap_or_default(),
            ),
            (
                "gen_ai.response.model",
                self.reply.model.as_deref().unwrap_or_default(),
            ),
        ]);

        let mut reasons: Vec<_> = self.reply.finish_reasons.values().cloned().collect();
        // The conventions ask for this where a stream broke off or was cancelled before it gave a reason.
        if reasons.is_empty() && self.record.detail.streamed && self.record.detail.outcome != "ok" {
            reasons.push("error".into());
        }
        if !reasons.is_empty() {
            let values = reasons
                .into_iter()
                .map(|it| AnyValue {
                    value: Some(Value::StringValue(it)),
                })
                .collect();
            attributes.push(attribute(
                "gen_ai.response.finish_reasons",
                Value::ArrayValue(ArrayValue { values }),
            ));
        }

        if self.record.detail.streamed {
            let seconds = attempt.latency_us as f64 / 1e6;
            attributes.push(attribute(
                "gen_ai.response.time_to_first_chunk",
                Value::DoubleValue(seconds),
            ));
        }
        attributes
    }
}

/// `resource` is the name of the Provider.
pub(crate) fn provider_attributes(resource: &str, server: Option<&Server>) -> Vec<KeyValue> {
    let name = server
        .and_then(|server| server.provider_name)
        .unwrap_or(resource);
    let mut attributes = texts([
        ("gen_ai.provider.name", name),
        ("penstock.provider", resource),
    ]);
    if let Some((host, port)) = server.and_then(|server| server.address.as_ref()) {
        attributes.push(attribute(
            "server.address",
            Value::StringValue(host.clone()),
        ));
        attributes.push(count("server.port", (*port).into()));
    }
    attributes
}

fn usage(record: &Record) -> Vec<KeyValue> {
    let counts = [
        ("gen_ai.usage.input_tokens", record.input_tokens),
        ("gen_ai.usage.output_tokens", record.output_tokens),
        (
            "gen_ai.usage.reasoning.output_tokens",
            record.detail.reasoning_tokens,
        ),
        ("gen_ai.usage.cache_read.input_tokens", record.cached_tokens),
        (
            "gen_ai.usage.cache_write.input_tokens",
            record.detail.cache_write_tokens,
        ),
        // This is the earlier name of the one above, which dashboards still read.
        (
            "gen_ai.usage.cache_creation.input_tokens",
            record.detail.cache_write_tokens,
        ),
    ];
    let cost = (record.cost > 0).then(|| {
        attribute(
            "penstock.cost_usd",
            Value::DoubleValue(record.cost as f64 / 1e9),
        )
    });
    let estimated = record
        .estimated
        .then(|| attribute("penstock.estimated", Value::BoolValue(true)));
    counts
        .into_iter()
        .filter(|(_, it)| *it > 0)
        .map(|(key, it)| count(key, it))
        .chain(cost)
        .chain(estimated)
        .collect()
}

fn content(record: &Record) -> Vec<KeyValue> {
    let Some(bodies) = &record.bodies else {
        return Vec::new();
    };
    let messages = |turns: Vec<(String, String)>| {
        // The latest turns are the ones to keep.
        let kept = turns.iter().rev().scan(MAX_CONTENT, |room, (role, text)| {
            let text = &text[..text.floor_char_boundary(Some(*room).filter(|room| *room > 0)?)];
            *room = room.saturating_sub(text.len() + 64);
            Some(json!({"role": role, "parts": [{"type": "text", "content": text}]}))
        });
        json!(
            kept.collect::<Vec<_>>()
                .into_iter()
                .rev()
                .collect::<Vec<_>>()
        )
        .to_string()
    };
    let (input, output) = (
        transcript::turns(&bodies.request),
        vec![("assistant".into(), transcript::completion(&bodies.response))],
    );
    texts([
        ("gen_ai.input.messages", &*messages(input)),
        ("gen_ai.output.messages", &messages(output)),
    ])
}
