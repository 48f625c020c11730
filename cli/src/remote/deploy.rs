//! Applies manifests if the gate will let them through, and waits until they are served.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use kube::api::{DeleteParams, Patch, PatchParams};
use penstock_compiler::{Resource, ResourceId, Specs, State, gate_is_open};
use penstock_crds::Kind;
use penstock_manage::{Readiness, manifest};
use secrecy::ExposeSecret;
use serde_json::{Value, json};

use super::{Remote, Target, emit};
use crate::digest::whole_gateway;
use crate::files::Paths;
use crate::manifests::{Group, Manifests};
use crate::process::{self, say};

const FIELD_MANAGER: &str = "penstock-deploy";
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A resource is Stalled for a moment when it is seen before what it refers to.
const STALL_GRACE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    paths: Paths,
    /// Delete the Gateway's Providers, Routes, Functions, Projects and GatewayKeys that the
    /// manifests lack
    #[arg(long)]
    prune: bool,
    /// How long to wait for Ready
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = process::duration)]
    timeout: Duration,
    #[command(flatten)]
    target: Target,
}

type Resources = BTreeMap<ResourceId, Arc<Resource>>;

/// What a deployment changes in the cluster.
struct DeployPlan {
    /// The resources in the manifests.
    wanted: Resources,
    /// The Gateway's resources in the cluster.
    present: Resources,
    /// The resources that are to be deleted.
    pruned: BTreeSet<ResourceId>,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let target = &arguments.target;
    let (manifests, group) = whole_gateway(&arguments.paths, target.gateway.as_deref())?;
    check_deployable(&manifests, &group)?;

    let remote = target.connect(Some(&group)).await?;
    let in_namespace = remote.all_resources().await?;
    let in_namespace = in_namespace.into_iter().map(|(resource, _)| resource);
    let plan = DeployPlan::new(&group, in_namespace, arguments.prune)?;
    let digest = plan.check_gate(&group, &remote.state().await?)?;

    let mut results = Vec::new();
    for secret in manifests.secrets_in(&group.namespace) {
        let result = remote.apply_secret(secret).await?;
        results.push((format!("Secret/{}", secret.name), result));
    }
    for resource in plan.writes() {
        let result = remote
            .apply(resource, plan.present.get(&resource.id))
            .await?;
        results.push((resource.id.to_string(), result));
    }
    for id in &plan.pruned {
        let deleted = remote
            .api(id.kind)
            .delete(&id.name, &DeleteParams::default())
            .await;
        deleted.with_context(|| format!("cannot delete {id}"))?;
        results.push((id.to_string(), "deleted"));
    }
    if !target.wants_json() {
        for (id, result) in &results {
            say(format_args!("{id} {result}"));
        }
    }

    remote
        .wait(&plan.wanted, &digest, arguments.timeout)
        .await?;
    if target.wants_json() {
        let resources: Value = results.into_iter().collect();
        emit(format_args!(
            "{:#}",
            json!({"digest": digest, "resources": resources})
        ));
    } else {
        say(format_args!("Ready, serving {digest}"));
    }
    Ok(())
}

/// Refuses manifests of which only a part could be applied.
fn check_deployable(manifests: &Manifests, group: &Group) -> Result<()> {
    if let Some(guest) = group
        .members
        .iter()
        .find(|member| member.guest_from().is_some())
    {
        bail!(
            "{} is not in the Gateway's namespace; leave it out, and apply it with kubectl",
            guest.id
        );
    }
    let encrypted = manifests.encrypted_secrets_in(&group.namespace);
    ensure!(
        encrypted.is_empty(),
        "{}: a Secret is encrypted with SOPS, so nothing was applied; decrypt it, or apply it \
         separately and leave it out",
        encrypted.join(", ")
    );
    Ok(())
}

impl DeployPlan {
    /// Compares the manifests with the resources of every Gateway in the namespace.
    fn new(
        group: &Group,
        in_namespace: impl Iterator<Item = Arc<Resource>>,
        prune: bool,
    ) -> Result<Self> {
        let mut plan = Self {
            wanted: Resources::new(),
            present: Resources::new(),
            pruned: BTreeSet::new(),
        };
        for resource in group.members.iter().chain([&group.gateway]) {
            plan.wanted.insert(resource.id.clone(), resource.clone());
        }
        for resource in in_namespace {
            let id = resource.id.clone();
            let is_wanted = plan.wanted.contains_key(&id);
            if resource.gateway != group.gateway.name() {
                ensure!(
                    !is_wanted,
                    "{id} belongs to another Gateway, so nothing was applied; rename it"
                );
                continue;
            }
            if prune && !is_wanted && id.kind != Kind::Release {
                plan.pruned.insert(id.clone());
            }
            plan.present.insert(id, resource);
        }
        Ok(plan)
    }

    /// Returns the resources to apply. Releases come first, so that a pinned one has closed the
    /// gate before any part of its change arrives.
    fn writes(&self) -> Vec<&Arc<Resource>> {
        let mut writes: Vec<_> = self.wanted.values().collect();
        writes.sort_by_key(|resource| resource.id.kind != Kind::Release);
        writes
    }

    /// Returns the Gateway's resources as they will be afterwards.
    fn result(&self) -> Vec<Arc<Resource>> {
        let mut result = self.present.clone();
        result.retain(|id, _| !self.pruned.contains(id));
        for (id, new) in &self.wanted {
            let old = self.present.get(id).map(Arc::as_ref);
            result.insert(id.clone(), new.as_applied_over(old).into());
        }
        result.into_values().collect()
    }

    /// Returns the digest that will be served, or an error if the gate would hold the change.
    fn check_gate(&self, group: &Group, state: &State) -> Result<String> {
        let result = self.result();
        let digest = Specs::written(&group.gateway, &result).digest();

        // What is served already needs no Release, unless the files pin something else.
        let pins_anew = self.wanted.values().any(|new| {
            new.written["digest"].is_string()
                && new.written["state"] == "Published"
                && self
                    .present
                    .get(&new.id)
                    .is_none_or(|old| !old.has_spec_of(new))
        });
        let is_served = digest == state.specs().digest() && !pins_anew;
        if is_served || gate_is_open(&group.gateway, &result, state) {
            return Ok(digest);
        }

        let leftovers = if digest == Specs::written(&group.gateway, &group.members).digest() {
            ""
        } else {
            ", which counts resources that the manifests lack; --prune removes those"
        };
        bail!(
            "RELEASE_GATE: no Release admits this change, so nothing was applied. Run `penstock \
             release open`, or add the output of `penstock release publish -f PATH --print` to the \
             manifests. The result would be {digest}{leftovers}"
        )
    }
}

/// Returns whether `old` has every label and annotation of `new`.
fn has_metadata_of(old: &Resource, new: &Resource) -> bool {
    new.labels_and_annotations.iter().all(|(field, wanted)| {
        let present = old
            .labels_and_annotations
            .get(field)
            .unwrap_or(&Value::Null);
        let mut wanted = wanted.as_object().into_iter().flatten();
        wanted.all(|(name, value)| present[name] == *value)
    })
}

impl Remote {
    async fn apply(&self, new: &Resource, old: Option<&Arc<Resource>>) -> Result<&'static str> {
        if old.is_some_and(|old| old.has_spec_of(new) && has_metadata_of(old, new)) {
            return Ok("unchanged");
        }
        let api = self.api(new.id.kind);
        let failed = || format!("cannot apply {}", new.id);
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
        let api = Api::<Secret>::namespaced(self.client.clone(), &self.namespace);
        let name = &secret.name;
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
        let started = Instant::now();
        let mut last_unstalled = Instant::now();
        loop {
            // In this order, so that the statuses are at least as new as the snapshot.
            let served = self.state().await?.specs().digest();
            let resources = self.resources().await?;
            let watched = resources.iter().filter(|(resource, _)| {
                wanted.contains_key(&resource.id) || resource.id.kind == Kind::Release
            });
            let unready: Vec<_> = watched
                .filter(|(resource, status)| !Readiness::of(resource, status).is_ready)
                .collect();
            if unready.is_empty() && served == digest {
                return Ok(());
            }
            // A status about an earlier generation may name the very fault that this run has fixed.
            let mut current = unready
                .iter()
                .filter(|(resource, status)| status.observed_generation == resource.generation);
            if !current.any(|(_, status)| status.condition("Stalled").is_some()) {
                last_unstalled = Instant::now();
            }
            if last_unstalled.elapsed() > STALL_GRACE || started.elapsed() > timeout {
                let lines = unready.iter().take(20).map(|(resource, status)| {
                    format!(
                        "\n{}: {}",
                        resource.id,
                        Readiness::of(resource, status).message
                    )
                });
                bail!(
                    "applied, but not Ready; `penstock status` shows every resource{}",
                    lines.collect::<String>()
                );
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifests::tests::{document, group};

    fn gateway_with(members: &[(&str, &str)]) -> Group {
        let mut file = document("Gateway/penstock", "");
        for (id, spec) in members {
            file += &document(id, spec);
        }
        group(&file)
    }

    fn plan(wanted: &Group, present: &Group, prune: bool) -> DeployPlan {
        DeployPlan::new(wanted, present.members.iter().cloned(), prune).unwrap()
    }

    #[test]
    fn pruning_deletes_what_the_manifests_lack_but_never_a_release() {
        let wanted = gateway_with(&[("Project/kept", "")]);
        let present = gateway_with(&[
            ("Project/kept", ""),
            ("GatewayKey/old", ""),
            ("Release/r1", "state: Active"),
        ]);
        assert!(plan(&wanted, &present, false).pruned.is_empty());

        let pruned = plan(&wanted, &present, true).pruned;
        let pruned: Vec<_> = pruned.iter().map(ResourceId::to_string).collect();
        assert_eq!(pruned, ["GatewayKey/old"]);
    }

    #[test]
    fn a_resource_of_another_gateway_is_not_taken_over() {
        let wanted = gateway_with(&[("Project/team", "")]);
        let other = group(&document("Project/team", "gatewayRef: {name: other}"));
        let error = DeployPlan::new(&wanted, other.members.into_iter(), true)
            .err()
            .unwrap();
        assert!(
            error
                .to_string()
                .contains("Project/team belongs to another Gateway")
        );
    }

    #[test]
    fn a_closed_gate_admits_only_a_change_that_brings_its_release_which_is_applied_first() {
        let present = gateway_with(&[("Release/r1", "sequence: 1, state: Published")]);
        let held = gateway_with(&[("Project/team", "")]);
        let refusal = plan(&held, &present, false).check_gate(&held, &State::default());
        assert!(refusal.unwrap_err().to_string().starts_with("RELEASE_GATE"));

        let digest = Specs::written(&held.gateway, &held.members).digest();
        let pin = format!("sequence: 2, state: Published, digest: '{digest}'");
        let pinned = gateway_with(&[("Project/team", ""), ("Release/r2", &pin)]);
        let plan = plan(&pinned, &present, false);
        assert_eq!(plan.check_gate(&pinned, &State::default()).unwrap(), digest);
        assert_eq!(plan.writes()[0].name(), "r2");
    }
}
