//! Requests as checkpoints of a run: the way to one, and a new run from it.

use std::collections::BTreeMap;

use axum::Json;
use penstock_ledger::Dimension;
use penstock_record::Record;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::traces::{Trace, TraceDetail, find_record};
use crate::access::Reader;
use crate::failure::{ApiResult, Failure};
use crate::input::{self, Body, Id, Query};

const DEFAULT_LIMIT: usize = 200;
const MAX_LIMIT: i64 = 500;

#[derive(Serialize, ToSchema)]
pub(super) struct Lineage {
    group_id: String,
    thread_id: String,
    run_id: String,
    /// The request's own id; empty for one that has yet to be made.
    checkpoint_id: String,
    parent_checkpoint_id: String,
    checkpoint_seq: u64,
    immutable: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct ReplayQuery {
    /// The checkpoint to reach. Default: this request.
    checkpoint_id: Option<String>,
    thread_id: Option<String>,
    run_id: Option<String>,
    /// Default: 200.
    #[param(minimum = 0, maximum = 500)]
    limit: Option<i64>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Replay {
    source_trace_id: String,
    target_checkpoint_id: String,
    lineage: Lineage,
    /// The oldest first, up to the target.
    checkpoints: Vec<Checkpoint>,
    /// Whether the limit left earlier ones out.
    truncated: bool,
    target_trace: TraceDetail,
}

#[derive(Serialize, ToSchema)]
struct Checkpoint {
    #[serde(flatten)]
    trace: Trace,
    lineage: Lineage,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ForkRequest {
    /// Default: this request.
    checkpoint_id: Option<String>,
    /// Default: the checkpoint's.
    thread_id: Option<String>,
    /// Default: a new one.
    run_id: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Fork {
    fork_id: String,
    source_trace_id: String,
    source_checkpoint_id: String,
    lineage: Lineage,
    /// The headers to send with the next request.
    headers: BTreeMap<String, String>,
}

impl Lineage {
    pub fn of(record: &Record) -> Self {
        Self {
            group_id: record.group.clone(),
            thread_id: record.thread.clone(),
            run_id: record.run.clone(),
            checkpoint_id: record.id.clone(),
            parent_checkpoint_id: record.detail.parent_checkpoint.clone(),
            checkpoint_seq: record.detail.checkpoint_seq,
            immutable: true,
        }
    }

    /// Returns the headers that give a request this lineage.
    fn to_headers(&self) -> BTreeMap<String, String> {
        let values = [
            ("trace-group-id", self.group_id.clone()),
            ("thread-id", self.thread_id.clone()),
            ("run-id", self.run_id.clone()),
            ("parent-checkpoint-id", self.parent_checkpoint_id.clone()),
            ("checkpoint-seq", self.checkpoint_seq.to_string()),
        ];
        values
            .into_iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(name, value)| (format!("x-penstock-{name}"), value))
            .collect()
    }
}

/// The request in the path, and the checkpoint that is meant, which may be the same request.
struct Located {
    source_id: String,
    target: Record,
}

async fn locate(reader: &Reader, id: &str, checkpoint: Option<&str>) -> Result<Located, Failure> {
    let source = find_record(reader, id, "trace").await?;
    let source_id = source.id.clone();
    let target = match checkpoint {
        Some(checkpoint) if !checkpoint.is_empty() && checkpoint != id => {
            let target = find_record(reader, checkpoint, "checkpoint").await?;
            if !are_related(&source, &target) {
                return Err(Failure::missing("checkpoint"));
            }
            target
        }
        _ => source,
    };
    Ok(Located { source_id, target })
}

/// Returns whether they share a group, a thread or a run, or the target began the group.
fn are_related(source: &Record, target: &Record) -> bool {
    let share = |own: &str, other: &str| !own.is_empty() && own == other;
    share(&source.group, &target.group)
        || share(&source.thread, &target.thread)
        || share(&source.run, &target.run)
        || source.group == target.id
}

/// The requests of the same group, thread and run that led to a checkpoint.
///
/// Nothing is sent to a provider.
#[utoipa::path(
    get,
    path = "/api/traces/{id}/replay",
    params(("id" = String, Path), ReplayQuery),
    responses((status = OK, body = Replay)),
)]
pub(super) async fn replay(
    reader: Reader,
    Id(id): Id,
    Query(query): Query<ReplayQuery>,
) -> ApiResult<Replay> {
    let limit = input::limit(query.limit, DEFAULT_LIMIT, MAX_LIMIT)?;
    let Located { source_id, target } =
        locate(&reader, &id, query.checkpoint_id.as_deref()).await?;

    let filter = reader
        .scope()
        .with(Dimension::Group, Some(&target.group))
        .with(
            Dimension::Thread,
            query.thread_id.as_deref().or(Some(&target.thread)),
        )
        .with(
            Dimension::Run,
            query.run_id.as_deref().or(Some(&target.run)),
        );
    // A request without a group, a thread and a run has no history.
    let earlier = if filter == reader.scope() {
        Vec::new()
    } else {
        reader
            .store
            .newest(&filter, Some(&target.id), limit)
            .await?
    };

    // The target takes one of the places that the limit allows.
    let shown = earlier.iter().take(limit - 1).rev().chain([&target]);
    let checkpoints = shown.map(|record| Checkpoint {
        trace: record.into(),
        lineage: Lineage::of(record),
    });
    Ok(Json(Replay {
        source_trace_id: source_id,
        target_checkpoint_id: target.id.clone(),
        lineage: Lineage::of(&target),
        checkpoints: checkpoints.collect(),
        truncated: earlier.len() == limit,
        target_trace: target.into(),
    }))
}

/// The headers that make the next request a new run from a checkpoint. Nothing is stored.
#[utoipa::path(
    post,
    path = "/api/traces/{id}/fork",
    params(("id" = String, Path)),
    request_body = ForkRequest,
    responses((status = OK, body = Fork)),
)]
pub(super) async fn fork(
    reader: Reader,
    Id(id): Id,
    Body(request): Body<ForkRequest>,
) -> ApiResult<Fork> {
    let thread_id = request.thread_id.unwrap_or_default();
    let run_id = request.run_id.unwrap_or_default();
    check_header_value("thread_id", &thread_id)?;
    check_header_value("run_id", &run_id)?;
    let Located { source_id, target } =
        locate(&reader, &id, request.checkpoint_id.as_deref()).await?;

    let fork_id = format!("fork_{:024x}", fastrand::u128(..1 << 96));
    let lineage = Lineage {
        group_id: or_if_empty(target.group, &target.id),
        thread_id: or_if_empty(thread_id, &target.thread),
        run_id: or_if_empty(run_id, &fork_id),
        checkpoint_id: String::new(),
        parent_checkpoint_id: target.id.clone(),
        checkpoint_seq: target.detail.checkpoint_seq + 1,
        immutable: true,
    };
    Ok(Json(Fork {
        fork_id,
        source_trace_id: source_id,
        source_checkpoint_id: target.id,
        headers: lineage.to_headers(),
        lineage,
    }))
}

fn check_header_value(field: &str, text: &str) -> Result<(), Failure> {
    input::check_length(field, text)?;
    match http::HeaderValue::from_bytes(text.as_bytes()) {
        Ok(_) => Ok(()),
        Err(_) => Err(Failure::invalid(field, "cannot be sent in a header")),
    }
}

fn or_if_empty(text: String, fallback: &str) -> String {
    if text.is_empty() {
        fallback.to_owned()
    } else {
        text
    }
}
