//! Turns a record into the spans of the request and its stages, for the application's sink.

use opentelemetry_proto::tonic::trace::v1::Span;
use penstock_record::Record;

use crate::TraceContext;
use crate::otlp::{
    SpanRole, int_attribute, mark_failed, new_span, request_attributes, text_attributes,
};

/// Returns the request's span, followed by one for each stage.
pub(crate) fn spans(record: &Record, context: &TraceContext) -> Vec<Span> {
    let mut spans = vec![request_span(record, context)];
    let mut start = 0;
    for (index, (name, length)) in record.detail.stages.iter().enumerate() {
        let end = start + length;
        spans.push(new_span(
            record,
            context,
            SpanRole::Stage(index),
            name.to_string(),
            start..end,
        ));
        start = end;
    }
    spans
}

fn request_span(record: &Record, context: &TraceContext) -> Span {
    let detail = &record.detail;
    // Without a model the path may be anything that a caller chose, and each would make a name.
    let route = if record.model.is_empty() {
        ""
    } else {
        &detail.path
    };
    let name = format!("{} {route}", detail.method).trim().to_owned();
    let scheme = if context.uses_tls { "https" } else { "http" };

    let mut span = new_span(record, context, SpanRole::Request, name, 0..record.latency);
    span.attributes = text_attributes([
        ("http.request.method", &*detail.method),
        ("url.path", &detail.path),
        ("http.route", route),
        ("url.scheme", scheme),
    ]);
    span.attributes.extend(request_attributes(record));
    span.attributes.push(int_attribute(
        "http.response.status_code",
        record.status.into(),
    ));

    let is_callers_fault = (400..500).contains(&record.status);
    if record.failed && !is_callers_fault {
        mark_failed(&mut span, &detail.outcome);
    }
    span
}
