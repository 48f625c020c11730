//! The list of requests, and each request in full.

use std::collections::BTreeMap;

use axum::Json;
use penstock_record::{Attempt, Feedback, Finding, Record, Source};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::lineage::Lineage;
use super::selection::Selection;
use crate::access::Reader;
use crate::failure::{ApiResult, Failure};
use crate::input::{self, Id, Query};
use crate::values::{dollars, millis, time};

const DEFAULT_LIMIT: usize = 50;
const MAX_LIMIT: i64 = 200;

/// One request. Text that is not known is empty.
#[derive(Serialize, ToSchema)]
pub(super) struct Trace {
    /// Its `x-penstock-request-id`.
    id: String,
    timestamp: String,
    source: Source,
    org: String,
    project: String,
    environment: String,
    key: String,
    user_id: String,
    session_id: String,
    provider: String,
    model: String,
    route: String,
    variant: String,
    release: String,
    request_method: String,
    request_path: String,
    /// 499 if the caller left before any reply.
    response_status: u16,
    /// `ok`, `cancelled` or an error's code.
    outcome: String,
    /// All input, cached or not.
    input_tokens: u64,
    output_tokens: u64,
    total_tokens: u64,
    /// Null if the model has no price.
    cost_usd: Option<f64>,
    /// Whether tokens and cost are estimates.
    estimated: bool,
    /// `hit` or `miss`, where the cache was asked.
    cache: String,
    /// What a hit would have cost.
    saved_usd: f64,
    latency_ms: f64,
    time_to_first_token_ms: Option<f64>,
    properties: BTreeMap<String, String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct TraceDetail {
    #[serde(flatten)]
    summary: Trace,
    trace_group_id: String,
    lineage: Lineage,
    /// These four are empty unless bodies are captured.
    request_headers: BTreeMap<String, String>,
    request_body: String,
    response_headers: BTreeMap<String, String>,
    response_body: String,
    metadata: Metadata,
    attempts: Vec<Attempt>,
    stages: Vec<Stage>,
    feedback: Vec<Feedback>,
    /// What the guards did.
    findings: Vec<Finding>,
}

#[derive(Serialize, ToSchema)]
struct Metadata {
    requested_model: String,
    streamed: bool,
    error: String,
    session_name: String,
    session_path: String,
    cache_read_tokens: u64,
    cache_write_tokens: u64,
    reasoning_tokens: u64,
    bodies_truncated: bool,
    /// How close a hit in the semantic cache was.
    cache_similarity: Option<f32>,
    /// The trace in the caller's `traceparent`.
    otel_trace_id: String,
}

#[derive(Serialize, ToSchema)]
struct Stage {
    name: String,
    start_ms: f64,
    duration_ms: f64,
}

#[derive(Serialize, ToSchema)]
pub(super) struct TracePage {
    items: Vec<Trace>,
    /// Present while there are more.
    #[serde(skip_serializing_if = "Option::is_none")]
    next_cursor: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// Default: 50.
    #[param(minimum = 0, maximum = 200)]
    limit: Option<i64>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
}

impl From<&Record> for Trace {
    fn from(record: &Record) -> Self {
        let detail = &record.detail;
        Self {
            id: record.id.clone(),
            timestamp: time(record.time),
            source: detail.source,
            org: record.org.clone(),
            project: record.project.clone(),
            environment: record.environment.clone(),
            key: record.key.clone(),
            user_id: record.user.clone(),
            session_id: record.session.clone(),
            provider: record.provider.clone(),
            model: record.model.clone(),
            route: record.route.clone(),
            variant: record.variant.clone(),
            release: record.release.clone(),
            request_method: detail.method.to_string(),
            request_path: detail.path.clone(),
            response_status: record.status,
            outcome: detail.outcome.to_string(),
            input_tokens: record.input_tokens,
            output_tokens: record.output_tokens,
            total_tokens: record.input_tokens + record.output_tokens,
            cost_usd: (!detail.unpriced).then(|| dollars(record.cost)),
            estimated: record.estimated,
            cache: detail.cache.to_string(),
            saved_usd: dollars(record.saved),
            latency_ms: millis(record.latency),
            time_to_first_token_ms: (record.ttft > 0).then(|| millis(record.ttft)),
            properties: record.properties.clone(),
        }
    }
}

impl From<Record> for TraceDetail {
    fn from(record: Record) -> Self {
        let summary = Trace::from(&record);
        let lineage = Lineage::of(&record);
        let metadata = Metadata::of(&record);
        let stages = Stage::all_of(&record);
        let bodies = record.bodies.unwrap_or_default();
        Self {
            summary,
            trace_group_id: record.group,
            lineage,
            request_headers: bodies.request_headers,
            request_body: bodies.request,
            response_headers: bodies.response_headers,
            response_body: bodies.response,
            metadata,
            attempts: record.detail.attempts,
            stages,
            feedback: record.detail.feedback,
            findings: record.detail.findings,
        }
    }
}

impl Metadata {
    fn of(record: &Record) -> Self {
        let detail = &record.detail;
        let requested_model = match detail.requested_model.as_str() {
            "" => &record.model,
            other => other,
        };
        Self {
            requested_model: requested_model.to_owned(),
            streamed: detail.streamed,
            error: detail.error.clone(),
            session_name: detail.session_name.clone(),
            session_path: detail.session_path.clone(),
            cache_read_tokens: record.cached_tokens,
            cache_write_tokens: detail.cache_write_tokens,
            reasoning_tokens: detail.reasoning_tokens,
            bodies_truncated: record
                .bodies
                .as_ref()
                .is_some_and(|bodies| bodies.truncated),
            cache_similarity: detail.similarity,
            otel_trace_id: record.span.split('-').next().unwrap_or_default().into(),
        }
    }
}

impl Stage {
    fn all_of(record: &Record) -> Vec<Self> {
        let mut stages = Vec::new();
        let mut start = 0;
        for (name, length) in &record.detail.stages {
            stages.push(Self {
                name: name.to_string(),
                start_ms: millis(start),
                duration_ms: millis(*length),
            });
            start += length;
        }
        stages
    }
}

/// Requests, the newest first.
#[utoipa::path(
    get,
    path = "/api/traces",
    params(Selection, Paging),
    responses((status = OK, body = TracePage)),
)]
pub(super) async fn list_traces(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(paging): Query<Paging>,
) -> ApiResult<TracePage> {
    let filter = selection.filter(&reader, None)?;
    let limit = input::limit(paging.limit, DEFAULT_LIMIT, MAX_LIMIT)?;
    let cursor = paging.cursor.as_deref();
    if cursor.is_some_and(|cursor| !Record::is_id(cursor)) {
        return Err(Failure::invalid(
            "cursor",
            "must be a next_cursor, as it was given",
        ));
    }

    // One record more than the limit shows whether there is another page.
    let records = reader.store.newest(&filter, cursor, limit + 1).await?;
    let next_cursor = (records.len() > limit).then(|| records[limit - 1].id.clone());
    Ok(Json(TracePage {
        items: records.iter().take(limit).map(Trace::from).collect(),
        next_cursor,
    }))
}

/// One request in full.
#[utoipa::path(
    get,
    path = "/api/traces/{id}",
    params(("id" = String, Path)),
    responses((status = OK, body = TraceDetail)),
)]
pub(super) async fn get_trace(reader: Reader, Id(id): Id) -> ApiResult<TraceDetail> {
    let record = find_record(&reader, &id, "trace").await?;
    Ok(Json(record.into()))
}

/// Returns one of the reader's records. `noun` is what the error calls one that is not there.
pub(super) async fn find_record(reader: &Reader, id: &str, noun: &str) -> Result<Record, Failure> {
    let record = reader.store.get(&reader.scope(), id).await?;
    record.ok_or_else(|| Failure::missing(noun))
}

#[cfg(test)]
mod tests {
    use penstock_ledger::Dimension;

    use super::*;

    #[test]
    fn a_trace_has_every_label_that_is_to_be_exported() {
        for label in Dimension::LABELS.iter().filter_map(Dimension::label) {
            let Some(field) = label.export_as else {
                continue;
            };
            let mut record = Record::default();
            label.set(&mut record, "marker".into());

            let trace = serde_json::to_value(Trace::from(&record)).unwrap();
            assert_eq!(trace[field], "marker", "`Trace` does not export {field}");
        }
    }
}
