//! A record as spans of the request and its stages, for the application's sink.

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue};
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{Span, Status};
use penstock_ledger::Record;

use crate::Context;

pub(crate) fn attribute(key: &str, value: Value) -> KeyValue {
    KeyValue {
        key: key.into(),
        value: Some(AnyValue { value: Some(value) }),
        ..KeyValue::default()
    }
}

/// Those that are not empty.
pub(crate) fn texts<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Vec<KeyValue> {
    let given = pairs.into_iter().filter(|(_, text)| !text.is_empty());
    given
        .map(|(key, text)| attribute(key, Value::StringValue(text.into())))
        .collect()
}

pub(crate) fn count(key: &str, number: u64) -> KeyValue {
    attribute(key, Value::IntValue(number.try_into().unwrap_or(i64::MAX)))
}

/// The span with this number below the request's own, which is 0. Times are microseconds from the request's start.
pub(crate) fn span(
    record: &Record,
    context: &Context,
    number: u64,
    kind: SpanKind,
    name: String,
    [start, end]: [u64; 2],
) -> Span {
    let parent = if number == 0 {
        context.parent
    } else {
        Some(context.span)
    };
    let [start_time_unix_nano, end_time_unix_nano] =
        [start, end].map(|at| (record.time.unsigned_abs() * 1000 + at) * 1000);
    Span {
        trace_id: context.trace.to_be_bytes().into(),
        span_id: context.span.wrapping_add(number).to_be_bytes().into(),
        parent_span_id: parent.map(|id| id.to_be_bytes().into()).unwrap_or_default(),
        kind: kind.into(),
        name,
        start_time_unix_nano,
        end_time_unix_nano,
        ..Span::default()
    }
}

pub(crate) fn fail(span: &mut Span, why: &str) {
    span.status = Some(Status {
        code: StatusCode::Error.into(),
        ..Status::default()
    });
    span.attributes.extend(texts([("error.type", why)]));
}

pub(crate) fn who(record: &Record) -> Vec<KeyValue> {
    let Record {
        id,
        org,
        project,
        environment,
        key,
        route,
        variant,
        release,
        detail,
        ..
    } = record;
    let names = [
        "request_id",
        "org",
        "project",
        "environment",
        "key",
        "route",
        "variant",
        "release",
        "cache",
    ]
    .map(|it| format!("penstock.{it}"));
    let values = [id, org, project, environment, key, route, variant, release].map(String::as_str);
    texts(
        names
            .iter()
            .map(String::as_str)
            .zip(values.into_iter().chain([&*detail.cache])),
    )
}

pub(crate) fn application(record: &Record, context: &Context) -> Vec<Span> {
    let detail = &record.detail;
    // A path that callers choose would make a name for each.
    let route = if record.model.is_empty() {
        ""
    } else {
        &detail.path
    };
    let mut request = span(
        record,
        context,
        0,
        SpanKind::Server,
        format!("{} {route}", detail.method).trim().into(),
        [0, record.latency],
    );
    request.attributes = texts([
        ("http.request.method", &*detail.method),
        ("url.path", &detail.path),
        ("http.route", route),
        (
            "url.scheme",
            if context.uses_tls { "https" } else { "http" },
        ),
    ]);
    request.attributes.extend(
        who(record)
            .into_iter()
            .chain([count("http.response.status_code", record.status.into())]),
    );
    if record.failed && !(400..500).contains(&record.status) {
        fail(&mut request, &detail.outcome);
    }
    let stages = (1..)
        .zip(&detail.stages)
        .scan(0, |reached, (number, (name, length))| {
            let start = std::mem::replace(reached, *reached + length);
            Some(span(
                record,
                context,
                number,
                SpanKind::Internal,
                name.to_string(),
                [start, *reached],
            ))
        });
    [request].into_iter().chain(stages).collect()
}
