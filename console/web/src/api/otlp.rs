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

use super::ingest::{IN_FLIGHT, amend, bodies, check_keyed, check_time, record, redacted};
use crate::access::Reporter;
use crate::failure::Failure;
use crate::input::{self, MAX_BODY, short};

const MAX_SPANS: usize = 10_000;
/// Spans of agents and tools repeat the tokens of the calls within them.
const MODEL_CALLS: [&str; 4] = ["chat", "text_completion", "embeddings", "generate_content"];

/// Records the GenAI spans among these. One that a request to the gateway was made within adds to that request's record.
#[utoipa::path(post, path = "/v1/traces", request_body(content((Object = "application/json"), ("application/x-protobuf"))),
    responses((status = OK, content((Object = "application/json"), ("application/x-protobuf")))))]
pub(super) async fn ingest_spans(
    reporter: Reporter,
    request: Request,
) -> Result<Response, Failure> {
    reporter.caller.capture()?;
    let is_json = !request
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|it| it.as_bytes().starts_with(b"application/x-protobuf"));
    let spans = read(request, is_json).await?;
    let (mut calls, mut refused) = (Vec::new(), Vec::new());
    for span in spans.iter().filter(|span| is_model_call(span)) {
        match told(&reporter, span) {
            Ok(record) => calls.push((span, redacted(&reporter, record))),
            Err(failure) => refused.push(failure.error),
        }
    }
    if calls.iter().any(|(_, it)| {
        penstock_record::now() - it.time - (it.latency / 1000).cast_signed()
            < IN_FLIGHT.as_millis() as i64
    }) {
        tokio::time::sleep_until(reporter.arrived + IN_FLIGHT).await;
    }

    // The request's parent is the call's own span, or that of an HTTP client below it.
    let mut family: HashMap<String, Vec<String>> = calls
        .iter()
        .map(|(it, _)| (ids(it, &it.span_id), vec![ids(it, &it.span_id)]))
        .collect();
    for child in &spans {
        if let Some(all) = family.get_mut(&ids(child, &child.parent_span_id)) {
            all.push(ids(child, &child.span_id));
        }
    }
    let (candidates, mut proxied) = (
        family
            .values()
            .flatten()
            .map(String::as_str)
            .collect::<Vec<_>>(),
        HashMap::new(),
    );
    for chunk in candidates.chunks(200) {
        proxied.extend(
            reporter
                .store
                .requests_by_span(&reporter.scope(), chunk)
                .await?,
        );
    }
    let mut new = Vec::new();
    for (span, told) in calls {
        let by_context = family
            .get(&ids(span, &span.span_id))
            .and_then(|all| all.iter().rev().find_map(|it| proxied.get(it)).cloned());
        match text(span, &["penstock.request_id"]).or(by_context) {
            Some(id)
                if amend(&reporter, &id, |record| record.merge(&told))
                    .await?
                    .is_some() => {}
            _ => new.push(told),
        }
    }
    reporter
        .store
        .insert(&reporter.store.missing(&new).await?)
        .await?;

    let partial_success = refused.first().map(|first| ExportTracePartialSuccess {
        rejected_spans: refused.len() as i64,
        error_message: first.clone(),
    });
    Ok(match (is_json, partial_success) {
        (true, None) => axum::Json(json!({})).into_response(),
        (true, Some(it)) => axum::Json(
            json!({"partialSuccess": {"rejectedSpans": it.rejected_spans, "errorMessage": it.error_message}}),
        )
        .into_response(),
        (false, partial_success) => {
            ([(CONTENT_TYPE, "application/x-protobuf")], ExportTraceServiceResponse { partial_success }.encode_to_vec())
                .into_response()
        }
    })
}

async fn read(request: Request, is_json: bool) -> Result<Vec<Span>, Failure> {
    let is_gzip = request
        .headers()
        .get(CONTENT_ENCODING)
        .is_some_and(|it| it == "gzip");
    let mut body = input::bytes(request, &()).await?;
    if is_gzip {
        let mut plain = Vec::new();
        flate2::read::GzDecoder::new(&body[..])
            .take(MAX_BODY as u64 + 1)
            .read_to_end(&mut plain)
            .map_err(|_| Failure::invalid("the body", "is not gzip"))?;
        body = plain.into();
    }
    let too_large = || {
        Failure::new(
            413,
            "request_too_large",
            "the batch has more than 16 MiB or 10,000 spans; send smaller ones",
        )
    };
    let export: ExportTraceServiceRequest = match is_json {
        _ if body.len() > MAX_BODY => return Err(too_large()),
        true => {
            serde_json::from_slice(&body).map_err(|error| Failure::invalid("the body", error))?
        }
        false => Message::decode(body).map_err(|error| Failure::invalid("the body", error))?,
    };
    let spans: Vec<_> = export
        .resource_spans
        .into_iter()
        .flat_map(|it| it.scope_spans)
        .flat_map(|it| it.spans)
        .collect();
    if spans.len() > MAX_SPANS {
        Err(too_large())
    } else {
        Ok(spans)
    }
}

fn ids(span: &Span, id: &[u8]) -> String {
    format!("{}-{}", hex::encode(&span.trace_id), hex::encode(id))
}

/// The first of these attributes that it has. Later names are those of earlier conventions.
fn text(span: &Span, names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| {
        match span
            .attributes
            .iter()
            .find(|it| it.key == *name)?
            .value
            .as_ref()?
            .value
            .as_ref()?
        {
            Value::StringValue(text) => Some(text.clone()),
            Value::IntValue(number) => Some(number.to_string()),
            Value::DoubleValue(number) => Some(number.to_string()),
            _ => None,
        }
    })
}

fn is_model_call(span: &Span) -> bool {
    text(span, &["gen_ai.operation.name"]).map_or_else(
        || text(span, &["gen_ai.request.model"]).is_some(),
        |it| MODEL_CALLS.contains(&&*it),
    )
}

fn told(reporter: &Reporter, span: &Span) -> Result<Record, Failure> {
    let time = (span.start_time_unix_nano / 1_000_000).cast_signed();
    check_time(reporter, "start_time_unix_nano", time)?;
    let mut record = record(
        reporter,
        Source::Otlp,
        time,
        Some(&ids(span, &span.span_id)),
    );
    let name = |names: &[&str]| {
        text(span, names).map_or(Ok(String::new()), |it| short(names[0], &it).map(|()| it))
    };
    record.user = name(&["gen_ai.user.id", "user.id", "enduser.id"])?;
    record.session = name(&["gen_ai.session.id", "gen_ai.conversation.id", "session.id"])?;
    record.provider = name(&["gen_ai.provider.name", "gen_ai.system"])?;
    record.model = name(&["gen_ai.request.model", "gen_ai.response.model"])?;
    check_keyed(&record)?;
    record.latency = (span
        .end_time_unix_nano
        .saturating_sub(span.start_time_unix_nano)
        / 1000)
        .min(86_400_000_000);
    record.failed = span
        .status
        .as_ref()
        .is_some_and(|it| it.code == i32::from(StatusCode::Error));
    (record.status, record.detail.outcome) = if record.failed {
        (500, "upstream_error".into())
    } else {
        (200, "ok".into())
    };

    let count = |names: &[&str]| {
        let number = text(span, names).map(|it| {
            it.parse()
                .map_err(|_| Failure::invalid(names[0], "must be a whole number"))
        });
        Ok::<_, Failure>(
            input::within(names[0], number.transpose()?, 0..=1_000_000_000)?.unwrap_or(0),
        )
    };
    let mut usage = Usage::default();
    usage.cache_read = count(&["gen_ai.usage.cache_read.input_tokens"])?;
    usage.cache_write = count(&["gen_ai.usage.cache_creation.input_tokens"])?;
    usage.input = count(&["gen_ai.usage.input_tokens", "gen_ai.usage.prompt_tokens"])?
        .saturating_sub(usage.prompt());
    usage.output = count(&[
        "gen_ai.usage.output_tokens",
        "gen_ai.usage.completion_tokens",
    ])?;
    let cost = reporter
        .caller
        .cost(&record.provider, &record.model, &usage);
    record_usage(&mut record, &usage, cost);
    let wrapped = |field: &str, name| {
        text(span, &[name])
            .map(|json| format!(r#"{{"{field}": {json}}}"#))
            .unwrap_or_default()
    };
    record.bodies = bodies(
        reporter,
        [
            &wrapped("messages", "gen_ai.input.messages"),
            &wrapped("output", "gen_ai.output.messages"),
        ],
    );
    Ok(record)
}
