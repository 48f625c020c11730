//! Requests as checkpoints of a run: the way to one, and a new run from it.

use std::collections::BTreeMap;

use axum::Json;
use penstock_ledger::{Dimension, Record};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::traces::{Trace, TraceDetail, find};
use crate::access::Reader;
use crate::failure::{Answer, Failure};
use crate::input::{self, Body, Id, Query};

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
    /// To send with the next request.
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
}

/// A request, and the checkpoint of its group that is meant.
async fn locate(
    reader: &Reader,
    id: &str,
    checkpoint: Option<&str>,
) -> Result<(Record, Record), Failure> {
    let source = find(reader, id, "trace").await?;
    let Some(checkpoint) = checkpoint.filter(|it| !it.is_empty() && *it != id) else {
        return Ok((source.clone(), source));
    };
    let target = find(reader, checkpoint, "checkpoint").await?;
    let shares = |of: fn(&Record) -> &String| !of(&source).is_empty() && of(&source) == of(&target);
    let is_related = shares(|it| &it.group)
        || shares(|it| &it.thread)
        || shares(|it| &it.run)
        || source.group == target.id;
    if is_related {
        Ok((source, target))
    } else {
        Err(Failure::missing("checkpoint"))
    }
}

/// The requests of the same group, thread and run that led to a checkpoint. Nothing is sent to a provider.
#[utoipa::path(get, path = "/api/traces/{id}/replay", params(("id" = String, Path), ReplayQuery), responses((status = OK, body = Replay)))]
pub(super) async fn replay(
    reader: Reader,
    Id(id): Id,
    Query(query): Query<ReplayQuery>,
) -> Answer<Replay> {
    let limit = input::limit(query.limit, 200, 500)?;
    let (source, target) = locate(&reader, &id, query.checkpoint_id.as_deref()).await?;
    let scope = [
        (Dimension::Group, &target.group),
        (
            Dimension::Thread,
            query.thread_id.as_ref().unwrap_or(&target.thread),
        ),
        (Dimension::Run, query.run_id.as_ref().unwrap_or(&target.run)),
    ];
    let mut earlier = Vec::new();
    if scope.iter().any(|(_, value)| !value.is_empty()) {
        let filter = scope
            .into_iter()
            .fold(reader.scope(), |filter, (it, value)| {
                filter.with(it, Some(value))
            });
        earlier = reader
            .store
            .newest(&filter, Some(&target.id), limit)
            .await?;
    }
    let checkpoints = earlier.iter().take(limit - 1).rev().chain([&target]);
    Ok(Json(Replay {
        source_trace_id: source.id,
        target_checkpoint_id: target.id.clone(),
        lineage: Lineage::of(&target),
        checkpoints: checkpoints
            .map(|record| Checkpoint {
                trace: record.into(),
                lineage: Lineage::of(record),
            })
            .collect(),
        truncated: earlier.len() == limit,
        target_trace: target.into(),
    }))
}

/// The headers that make the next request a new run from a checkpoint. Nothing is stored.
#[utoipa::path(post, path = "/api/traces/{id}/fork", params(("id" = String, Path)), request_body = ForkRequest, responses((status = OK, body = Fork)))]
pub(super) async fn fork(
    reader: Reader,
    Id(id): Id,
    Body(request): Body<ForkRequest>,
) -> Answer<Fork> {
    for (name, text) in [
        ("thread_id", &request.thread_id),
        ("run_id", &request.run_id),
    ] {
        let text = text.as_deref().unwrap_or_default();
        input::short(name, text)?;
        http::HeaderValue::from_bytes(text.as_bytes())
            .map_err(|_| Failure::invalid(name, "cannot be sent in a header"))?;
    }
    let (source, target) = locate(&reader, &id, request.checkpoint_id.as_deref()).await?;
    let (fork_id, given) = (
        format!("fork_{:024x}", fastrand::u128(..1 << 96)),
        |text: Option<String>| text.filter(|it| !it.is_empty()),
    );
    let lineage = Lineage {
        group_id: given(Some(target.group)).unwrap_or(target.id.clone()),
        thread_id: given(request.thread_id).unwrap_or(target.thread),
        run_id: given(request.run_id).unwrap_or(fork_id.clone()),
        checkpoint_id: String::new(),
        parent_checkpoint_id: target.id.clone(),
        checkpoint_seq: target.detail.checkpoint_seq + 1,
        immutable: true,
    };
    let headers = [
        ("trace-group-id", &lineage.group_id),
        ("thread-id", &lineage.thread_id),
        ("run-id", &lineage.run_id),
        ("parent-checkpoint-id", &lineage.parent_checkpoint_id),
        ("checkpoint-seq", &lineage.checkpoint_seq.to_string()),
    ];
    let headers = headers
        .into_iter()
        .filter(|(_, it)| !it.is_empty())
        .map(|(name, it)| (format!("x-penstock-{name}"), it.clone()));
    Ok(Json(Fork {
        headers: headers.collect(),
        fork_id,
        source_trace_id: source.id,
        source_checkpoint_id: target.id,
        lineage,
    }))
}
