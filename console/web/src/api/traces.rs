//! Single requests.

use std::collections::BTreeMap;

use axum::Json;
use penstock_ledger::{Attempt, Feedback, Finding, Record, Source};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::lineage::Lineage;
use super::selection::Selection;
use crate::access::Reader;
use crate::failure::{Answer, Failure};
use crate::input::{self, Id, Query};
use crate::values::{dollars, millis, time};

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
    /// Of a hit in the semantic cache.
    cache_similarity: Option<f32>,
    /// From the caller's `traceparent`.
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
        let Record {
            id,
            org,
            project,
            environment,
            key,
            provider,
            model,
            route,
            variant,
            release,
            detail,
            ..
        } = record;
        let [
            id,
            org,
            project,
            environment,
            key,
            provider,
            model,
            route,
            variant,
            release,
        ] = [
            id,
            org,
            project,
            environment,
            key,
            provider,
            model,
            route,
            variant,
            release,
        ]
        .map(String::clone);
        Self {
            timestamp: time(record.time),
            source: detail.source,
            user_id: record.user.clone(),
            session_id: record.session.clone(),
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
            id,
            org,
            project,
            environment,
            key,
            provider,
            model,
            route,
            variant,
            release,
        }
    }
}

impl From<Record> for TraceDetail {
    fn from(record: Record) -> Self {
        let (summary, lineage) = (Trace::from(&record), Lineage::of(&record));
        let (
            Record {
                detail,
                group,
                span,
                cached_tokens,
                model,
                ..
            },
            bodies,
        ) = (&record, record.bodies.clone().unwrap_or_default());
        let stages = detail.stages.iter().scan(0, |reached, (name, length)| {
            let start = std::mem::replace(reached, *reached + length);
            Some(Stage {
                name: name.to_string(),
                start_ms: millis(start),
                duration_ms: millis(*length),
            })
        });
        let metadata = Metadata {
            requested_model: if detail.requested_model.is_empty() {
                model
            } else {
                &detail.requested_model
            }
            .clone(),
            streamed: detail.streamed,
            error: detail.error.clone(),
            session_name: detail.session_name.clone(),
            session_path: detail.session_path.clone(),
            cache_read_tokens: *cached_tokens,
            cache_write_tokens: detail.cache_write_tokens,
            reasoning_tokens: detail.reasoning_tokens,
            bodies_truncated: bodies.truncated,
            cache_similarity: detail.similarity,
            otel_trace_id: span.split('-').next().unwrap_or_default().into(),
        };
        Self {
            summary,
            lineage,
            metadata,
            trace_group_id: group.clone(),
            request_headers: bodies.request_headers,
            request_body: bodies.request,
            response_headers: bodies.response_headers,
            response_body: bodies.response,
            attempts: detail.attempts.clone(),
            stages: stages.collect(),
            feedback: detail.feedback.clone(),
            findings: detail.findings.clone(),
        }
    }
}

/// Requests, the newest first.
#[utoipa::path(get, path = "/api/traces", params(Selection, Paging), responses((status = OK, body = TracePage)))]
pub(super) async fn list_traces(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(paging): Query<Paging>,
) -> Answer<TracePage> {
    let (filter, limit) = (
        selection.filter(&reader, None)?,
        input::limit(paging.limit, 50, 200)?,
    );
    if paging
        .cursor
        .as_ref()
        .is_some_and(|cursor| !Record::is_id(cursor))
    {
        return Err(Failure::invalid(
            "cursor",
            "must be a next_cursor, as it was given",
        ));
    }
    let records = reader
        .store
        .newest(&filter, paging.cursor.as_deref(), limit + 1)
        .await?;
    let next_cursor = (records.len() > limit).then(|| records[limit - 1].id.clone());
    Ok(Json(TracePage {
        items: records.iter().take(limit).map(Trace::from).collect(),
        next_cursor,
    }))
}

/// One request in full.
#[utoipa::path(get, path = "/api/traces/{id}", params(("id" = String, Path)), responses((status = OK, body = TraceDetail)))]
pub(super) async fn get_trace(reader: Reader, Id(id): Id) -> Answer<TraceDetail> {
    Ok(Json(find(&reader, &id, "trace").await?.into()))
}

pub(super) async fn find(reader: &Reader, id: &str, what: &str) -> Result<Record, Failure> {
    reader
        .store
        .get(&reader.scope(), id)
        .await?
        .ok_or_else(|| Failure::missing(what))
}
