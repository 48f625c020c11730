//! `status`, `history` and `export`.

use std::sync::Arc;

use anyhow::Result;
use penstock_compiler::{HistoryEntry, Resource};
use penstock_crds::{Kind, Status};
use penstock_manage::{Readiness, manifest, yaml};
use penstock_snapshot::Key;
use serde_json::{Value, json};

use super::operator::{self, Presence};
use super::{Target, emit, table};
use crate::process::say;

pub async fn status(target: Target) -> Result<()> {
    let remote = target.connect(None).await?;
    // In this order, so that a key which has just been added does not pass for a deleted one.
    let state = remote.state().await;
    let resources = remote.existing().await?;
    let state = state?;
    let presence = operator::presence(&remote.client, &remote.namespace).await;

    let digest = state.specs().digest();
    let snapshot = state.snapshot();
    let release = snapshot.routing.release;
    let unrevoked = deleted_keys(&snapshot.keys, &resources);
    let rows = resources
        .iter()
        .map(|(resource, status)| (&resource.id, Readiness::of(resource, status)));
    if target.wants_json() {
        let rows = rows.map(|(id, readiness)| {
            json!({
                "kind": id.kind.name(),
                "name": id.name,
                "ready": readiness.is_ready,
                "reason": readiness.reason,
                "message": readiness.message,
            })
        });
        let status = json!({
            "digest": digest,
            "release": release,
            "operator": presence,
            "deletedKeysStillServed": unrevoked,
            "resources": rows.collect::<Value>(),
        });
        emit(format_args!("{status:#}"));
        return Ok(());
    }

    let under = release
        .map(|name| format!(" under Release {name}"))
        .unwrap_or_default();
    say(format_args!(
        "Gateway {} in {} serves {digest}{under}\n",
        remote.gateway, remote.namespace
    ));
    if presence == Presence::Absent {
        say(
            "Warning: no operator runs for this namespace. Changes have no effect, and the \
             statuses below are out of date.\n",
        );
    }
    if !unrevoked.is_empty() {
        let names = unrevoked[..unrevoked.len().min(10)].join(", ");
        say(format_args!(
            "Warning: these deleted keys work until an operator publishes the deletion: {names}\n"
        ));
    }
    let rows = rows.map(|(id, readiness)| {
        [
            id.to_string(),
            readiness.is_ready.to_string(),
            readiness.reason.to_owned(),
            readiness.message.to_owned(),
        ]
    });
    table(["RESOURCE", "READY", "REASON", "MESSAGE"], rows);
    Ok(())
}

/// Returns the names of the served keys of this namespace that no longer have a GatewayKey.
fn deleted_keys<'a>(served: &'a [Key], resources: &[(Arc<Resource>, Status)]) -> Vec<&'a str> {
    let existing = resources
        .iter()
        .filter(|(resource, _)| resource.id.kind == Kind::GatewayKey);
    let existing: std::collections::HashSet<_> =
        existing.map(|(resource, _)| resource.name()).collect();
    let own = served.iter().filter(|key| key.namespace().is_none());
    own.map(|key| key.name.as_str())
        .filter(|name| !existing.contains(name))
        .collect()
}

pub async fn history(target: Target) -> Result<()> {
    let remote = target.connect(None).await?;
    remote.existing().await?;
    let state = remote.state().await?;
    let newest_first = state.history().iter().rev();
    if target.wants_json() {
        let entries: Value = newest_first.map(history_json).collect();
        emit(format_args!("{entries:#}"));
    } else {
        table(
            ["TIME", "RELEASE", "DIGEST", "NOTES"],
            newest_first.map(history_row),
        );
    }
    Ok(())
}

fn history_json(entry: &HistoryEntry) -> Value {
    json!({
        "digest": entry.digest,
        "time": entry.time,
        "release": entry.release,
        "author": entry.author,
        "changeRef": entry.change_ref,
        "description": entry.description,
    })
}

fn history_row(entry: &HistoryEntry) -> [String; 4] {
    let notes = [&entry.description, &entry.author, &entry.change_ref];
    let notes: Vec<_> = notes.into_iter().flatten().map(String::as_str).collect();
    [
        entry.time.clone(),
        entry.release.clone().unwrap_or("-".into()),
        entry.digest.clone(),
        notes.join(", "),
    ]
}

pub async fn export(target: Target) -> Result<()> {
    let resources = target.connect(None).await?.existing().await?;
    let manifests: Vec<_> = resources
        .iter()
        .map(|(resource, _)| manifest(resource))
        .collect();
    if target.wants_json() {
        let list = json!({"apiVersion": "v1", "kind": "List", "items": manifests});
        emit(format_args!("{list:#}"));
    } else {
        for manifest in &manifests {
            emit(yaml::document(manifest));
        }
    }
    Ok(())
}
