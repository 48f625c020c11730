//! Builds OTLP's attributes and spans, for both sinks.

use std::ops::Range;

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue};
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{Span, Status};
use penstock_record::Record;

use crate::TraceContext;

/// The ids of attempts start this far after the request's own, which leaves room for the stages.
const FIRST_ATTEMPT_OFFSET: u64 = 101;

/// Which of a request's spans one is. Stages and attempts are counted from 0.
#[derive(Clone, Copy)]
pub(crate) enum SpanRole {
    Request,
    Stage(usize),
    Attempt(usize),
}

pub(crate) fn attribute(key: &str, value: Value) -> KeyValue {
    KeyValue {
        key: key.into(),
        value: Some(AnyValue { value: Some(value) }),
        ..KeyValue::default()
    }
}

/// Makes an attribute of each key and text, unless the text is empty.
pub(crate) fn text_attributes<'a>(
    pairs: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Vec<KeyValue> {
    pairs
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .map(|(key, text)| attribute(key, Value::StringValue(text.into())))
        .collect()
}

pub(crate) fn int_attribute(key: &str, number: u64) -> KeyValue {
    attribute(key, Value::IntValue(number.try_into().unwrap_or(i64::MAX)))
}

/// Returns the attributes that say whose request it was, and how it was routed.
pub(crate) fn request_attributes(record: &Record) -> Vec<KeyValue> {
    text_attributes([
        ("penstock.request_id", record.id.as_str()),
        ("penstock.org", &record.org),
        ("penstock.project", &record.project),
        ("penstock.environment", &record.environment),
        ("penstock.key", &record.key),
        ("penstock.route", &record.route),
        ("penstock.variant", &record.variant),
        ("penstock.release", &record.release),
        ("penstock.cache", &record.detail.cache),
    ])
}

/// Makes a span without attributes. `micros` is counted from the start of the request.
pub(crate) fn new_span(
    record: &Record,
    context: &TraceContext,
    role: SpanRole,
    name: String,
    micros: Range<u64>,
) -> Span {
    let kind = match role {
        SpanRole::Request => SpanKind::Server,
        SpanRole::Stage(_) => SpanKind::Internal,
        SpanRole::Attempt(_) => SpanKind::Client,
    };
    let id_offset = match role {
        SpanRole::Request => 0,
        SpanRole::Stage(index) => 1 + index as u64,
        SpanRole::Attempt(index) => FIRST_ATTEMPT_OFFSET + index as u64,
    };
    let parent_id = match role {
        SpanRole::Request => context.parent_id,
        SpanRole::Stage(_) | SpanRole::Attempt(_) => Some(context.span_id),
    };
    let unix_nanos = |micros: u64| (record.time.unsigned_abs() * 1000 + micros) * 1000;

    Span {
        trace_id: context.trace_id.to_be_bytes().into(),
        span_id: span_id_bytes(context.span_id.wrapping_add(id_offset)),
        parent_span_id: parent_id.map(span_id_bytes).unwrap_or_default(),
        kind: kind.into(),
        name,
        start_time_unix_nano: unix_nanos(micros.start),
        end_time_unix_nano: unix_nanos(micros.end),
        ..Span::default()
    }
}

pub(crate) fn span_id_bytes(id: u64) -> Vec<u8> {
    id.to_be_bytes().into()
}

pub(crate) fn mark_failed(span: &mut Span, error_type: &str) {
    span.status = Some(Status {
        code: StatusCode::Error.into(),
        ..Status::default()
    });
    span.attributes
        .extend(text_attributes([("error.type", error_type)]));
}

pub(crate) fn micros_as_seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}
