//! `status`, `history` and `export`.

use anyhow::Result;
use penstock_compiler::Entry;
use penstock_manage::{manifest, readiness, yaml};
use serde_json::{Value, json};

use super::{Target, emit, table};
use crate::process::say;

pub async fn status(target: Target) -> Result<()> {
    let remote = target.connect(None).await?;
    let (resources, state) = (remote.existing().await?, remote.state().await?);
    let (digest, release) = (state.specs().digest(), state.snapshot().routing.release);
    let rows = resources.iter().map(|(resource, status)| (&resource.id, readiness(resource, status)));
    if target.wants_json() {
        let rows = rows.map(|(id, (ready, reason, message))| json!({"kind": id.kind.name(), "name": id.name, "ready": ready, "reason": reason, "message": message}));
        emit(format_args!("{:#}", json!({"digest": digest, "release": release, "resources": rows.collect::<Value>()})));
        return Ok(());
    }
    let under = release.map(|name| format!(" under Release {name}")).unwrap_or_default();
    say(format_args!("Gateway {} in {} serves {digest}{under}\n", remote.gateway, remote.namespace));
    let rows = rows.map(|(id, (ready, reason, message))| {
        [id.to_string(), ready.to_string(), reason.to_owned(), message.to_owned()]
    });
    table(["RESOURCE", "READY", "REASON", "MESSAGE"], rows);
    Ok(())
}

pub async fn history(target: Target) -> Result<()> {
    let remote = target.connect(None).await?;
    remote.existing().await?;
    let state = remote.state().await?;
    let newest_first = state.history().iter().rev();
    if target.wants_json() {
        let entry = |Entry { digest, time, release, author, change_ref, description, .. }: &Entry| json!({"digest": digest, "time": time, "release": release, "author": author, "changeRef": change_ref, "description": description});
        emit(format_args!("{:#}", newest_first.map(entry).collect::<Value>()));
        return Ok(());
    }
    let row = |Entry { digest, time, release, author, change_ref, description, .. }: &Entry| {
        let notes: Vec<_> = [description, author, change_ref].into_iter().flatten().map(String::as_str).collect();
        [time.clone(), release.clone().unwrap_or("-".into()), digest.clone(), notes.join(", ")]
    };
    table(["TIME", "RELEASE", "DIGEST", "NOTES"], newest_first.map(row));
    Ok(())
}

pub async fn export(target: Target) -> Result<()> {
    let resources = target.connect(None).await?.existing().await?;
    let manifests = resources.iter().map(|(resource, _)| manifest(resource));
    match target.wants_json() {
        true => emit(format_args!(
            "{:#}",
            json!({"apiVersion": "v1", "kind": "List", "items": manifests.collect::<Value>()})
        )),
        false => manifests.for_each(|manifest| emit(yaml::document(&manifest))),
    }
    Ok(())
}
