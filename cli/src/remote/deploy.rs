//! Applies manifests if the gate will let them through, and waits until they are served.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use kube::api::{DeleteParams, Patch, PatchParams};
use penstock_compiler::{Resource, ResourceId, Specs, gate_is_open};
use penstock_crds::Kind;
use penstock_manage::{manifest, readiness};
use secrecy::ExposeSecret;
use serde_json::{Value, json};

use super::{Remote, Target, emit};
use crate::digest::whole_gateway;
use crate::files::Paths;
use crate::process::{self, say};

const FIELD_MANAGER: &str = "penstock-deploy";
const POLL: Duration = Duration::from_millis(250);
/// A resource is Stalled for a moment when it is seen before what it refers to.
const SETTLING: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    paths: Paths,
    /// Delete the Gateway's Providers, Routes, Functions, Projects and GatewayKeys that the manifests lack
    #[arg(long)]
    prune: bool,
    /// How long to wait for Ready
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = process::duration)]
    timeout: Duration,
    #[command(flatten)]
    target: Target,
}

type Resources = BTreeMap<ResourceId, Arc<Resource>>;

pub async fn run(
    Arguments {
        paths,
        prune,
        timeout,
        target,
    }: Arguments,
) -> Result<()> {
    let (manifests, group) = whole_gateway(&paths, target.gateway.as_deref())?;
    if let Some(guest) = group.members.iter().find(|it| it.guest_from().is_some()) {
        bail!(
            "{} is not in the Gateway's namespace; leave it out, and apply it with kubectl",
            guest.id
        );
    }
    let encrypted = manifests.encrypted_secrets_in(&group.namespace);
    ensure!(
        encrypted.is_empty(),
        "{}: a Secret is encrypted with SOPS, so nothing was applied; decrypt it, or apply it separately and leave it out",
        encrypted.join(", ")
    );
    let remote = target.connect(Some(&group)).await?;
    let by_id = |resource: &Arc<Resource>| (resource.id.clone(), resource.clone());
    let wanted: Resources = group
        .members
        .iter()
        .chain([&group.gateway])
        .map(by_id)
        .collect();
    let (present, foreign): (Resources, Resources) = remote
        .all_resources()
        .await?
        .iter()
        .map(|(it, _)| by_id(it))
        .partition(|(_, it)| it.gateway == remote.gateway);
    if let Some(taken) = wanted.keys().find(|id| foreign.contains_key(id)) {
        bail!("{taken} belongs to another Gateway, so nothing was applied; rename it");
    }
    let is_pruned = |id: &ResourceId| prune && id.kind != Kind::Release && !wanted.contains_key(id);

    let kept = present
        .values()
        .filter(|it| !is_pruned(&it.id) && !wanted.contains_key(&it.id))
        .cloned();
    let after: Vec<_> = kept
        .chain(
            wanted
                .values()
                .map(|new| as_applied(new, present.get(&new.id))),
        )
        .collect();
    let (digest, state) = (
        Specs::written(&group.gateway, &after).digest(),
        remote.state().await?,
    );
    // What is served already needs no Release, unless the files bring one that pins something else.
    let pins_anew = wanted.values().any(|it| {
        it.written["digest"].is_string()
            && it.written["state"] == "Published"
            && !present.get(&it.id).is_some_and(|old| old.has_spec_of(it))
    });
    let leftovers = match digest == Specs::written(&group.gateway, &group.members).digest() {
        true => "",
        false => ", which counts resources that the manifests lack; --prune removes those",
    };
    ensure!(
        gate_is_open(&group.gateway, &after, &state)
            || (digest == state.specs().digest() && !pins_anew),
        "RELEASE_GATE: no Release admits this change, so nothing was applied. Run `penstock release open`, or add the \
         output of `penstock release publish -f PATH --print` to the manifests. The result would be {digest}{leftovers}"
    );

    let mut done = Vec::new();
    for secret in manifests.secrets_in(&group.namespace) {
        done.push((
            format!("Secret/{}", secret.name),
            remote.apply_secret(secret).await?,
        ));
    }
    // Releases first, so that a pinned one has closed the gate before any part of its change arrives.
    let (releases, others): (Vec<_>, Vec<_>) =
        wanted.values().partition(|it| it.id.kind == Kind::Release);
    for resource in releases.into_iter().chain(others) {
        done.push((
            resource.id.to_string(),
            remote.apply(resource, present.get(&resource.id)).await?,
        ));
    }
    for id in present.keys().filter(|id| is_pruned(id)) {
        remote
            .api(id.kind)
            .delete(&id.name, &DeleteParams::default())
            .await
            .with_context(|| format!("cannot delete {id}"))?;
        done.push((id.to_string(), "deleted"));
    }
    done.iter()
        .filter(|_| !target.wants_json())
        .for_each(|(id, result)| say(format_args!("{id} {result}")));

    remote.wait(&wanted, &digest, timeout).await?;
    match target.wants_json() {
        true => emit(format_args!(
            "{:#}",
            json!({"digest": digest, "resources": done.into_iter().collect::<Value>()})
        )),
        false => say(format_args!("Ready, serving {digest}")),
    }
    Ok(())
}

/// With the uid and the age that order it among the Releases; one that is new is younger than all.
fn as_applied(new: &Resource, old: Option<&Arc<Resource>>) -> Arc<Resource> {
    let (uid, created) = old.map_or((String::new(), "9999".into()), |old| {
        (old.uid.clone(), old.created.clone())
    });
    Arc::new(Resource {
        uid,
        created,
        ..new.clone()
    })
}

impl Remote {
    async fn apply(&self, new: &Resource, old: Option<&Arc<Resource>>) -> Result<&'static str> {
        let is_marked = |old: &Resource| {
            let mut marks = new.marks.iter().flat_map(|(field, marks)| {
                marks
                    .as_object()
                    .into_iter()
                    .flatten()
                    .map(move |mark| (field, mark))
            });
            marks.all(|(field, (name, value))| {
                old.marks
                    .get(field)
                    .is_some_and(|marks| marks[name] == *value)
            })
        };
        if old.is_some_and(|old| old.has_spec_of(new) && is_marked(old)) {
            return Ok("unchanged");
        }
        let (api, failed) = (self.api(new.id.kind), || format!("cannot apply {}", new.id));
        let mut applied = api
            .patch(
                new.name(),
                &PatchParams::apply(FIELD_MANAGER).force(),
                &Patch::Apply(manifest(new)),
            )
            .await
            .with_context(failed)?;
        // Applying leaves the fields that another tool set, and the files are to be the whole spec.
        if !Resource::read(new.id.kind, &json!(applied)).has_spec_of(new) {
            applied.data["spec"] = (*new.written).clone();
            api.replace(new.name(), &kube::api::PostParams::default(), &applied)
                .await
                .with_context(failed)?;
        }
        Ok(if old.is_some() {
            "configured"
        } else {
            "created"
        })
    }

    async fn apply_secret(
        &self,
        secret: &penstock_compiler::manifest::Secret,
    ) -> Result<&'static str> {
        let (api, name) = (
            Api::<Secret>::namespaced(self.client.clone(), &self.namespace),
            &secret.name,
        );
        let data: BTreeMap<_, _> = secret
            .values
            .iter()
            .map(|(key, value)| (key, ByteString(value.expose_secret().into())))
            .collect();
        let failed = || format!("cannot apply Secret/{name}");
        let old = api
            .get_opt(name)
            .await
            .with_context(failed)?
            .map(|old| old.data.unwrap_or_default());
        if old
            .as_ref()
            .is_some_and(|old| data.iter().all(|(key, value)| old.get(*key) == Some(value)))
        {
            return Ok("unchanged");
        }
        let wanted =
            json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "data": data});
        api.patch(
            name,
            &PatchParams::apply(FIELD_MANAGER).force(),
            &Patch::Apply(wanted),
        )
        .await
        .with_context(failed)?;
        Ok(if old.is_some() {
            "configured"
        } else {
            "created"
        })
    }

    async fn wait(&self, wanted: &Resources, digest: &str, timeout: Duration) -> Result<()> {
        let (started, mut well_at) = (Instant::now(), Instant::now());
        loop {
            // In this order, so that the statuses are at least as new as the snapshot.
            let (served, resources) = (
                self.state().await?.specs().digest(),
                self.resources().await?,
            );
            let watched = resources
                .iter()
                .filter(|(it, _)| wanted.contains_key(&it.id) || it.id.kind == Kind::Release);
            let unready: Vec<_> = watched
                .filter(|(resource, status)| !readiness(resource, status).0)
                .collect();
            if unready.is_empty() && served == digest {
                return Ok(());
            }
            // A status about an earlier generation may name the very fault that this run has fixed.
            let mut current = unready
                .iter()
                .filter(|(it, status)| status.observed_generation == it.generation);
            if !current.any(|(_, status)| status.condition("Stalled").is_some()) {
                well_at = Instant::now();
            }
            if well_at.elapsed() > SETTLING || started.elapsed() > timeout {
                let lines = unready.iter().take(20).map(|(resource, status)| {
                    format!("\n{}: {}", resource.id, readiness(resource, status).2)
                });
                bail!(
                    "applied, but not Ready; `penstock status` shows every resource{}",
                    lines.collect::<String>()
                );
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
