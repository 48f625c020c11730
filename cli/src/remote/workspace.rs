//! The console's resources in a cluster, which a proxy reads and writes under its own
//! ServiceAccount.

use std::sync::Arc;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{DeleteParams, ObjectMeta, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Client};
use penstock_compiler::Resource;
use penstock_compiler::children::console_secret;
use penstock_crds::Kind;
use penstock_manage::{Error, Inventory, Item, Plan, Result, Workspace, async_trait, manifest};
use secrecy::ExposeSecret;
use serde_json::{Value, json};

use super::Remote;

const FIELD_MANAGER: &str = "penstock-console";
/// With the value `edit`, its owner lets the console change a resource.
const HANDOVER_ANNOTATION: &str = "penstock.dev/console";
const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(20);

pub struct Cluster(Remote);

impl Cluster {
    pub fn new(client: Client, gateway: &str) -> Self {
        Self(Remote {
            namespace: client.default_namespace().into(),
            client,
            gateway: gateway.into(),
        })
    }

    async fn inventory(&self) -> anyhow::Result<Inventory> {
        // In this order, so that the state is at least as new as the statuses.
        let objects = self.0.objects().await?;
        let state = self.0.state().await?;
        let items = objects
            .into_iter()
            .map(|(resource, status, metadata)| Item {
                resource,
                status,
                origin: origin(&metadata),
            });
        let (mut members, others): (Vec<_>, Vec<_>) =
            items.partition(|item| item.resource.gateway == self.0.gateway);
        anyhow::ensure!(
            members
                .first()
                .is_some_and(|item| item.resource.id.kind == Kind::Gateway),
            "the Gateway is gone"
        );
        let gateway = members.remove(0);
        let taken = others.iter().map(|item| item.resource.id.clone()).collect();
        let is_writable = gateway.resource.written["console"]["manage"] == true;
        Ok(Inventory {
            gateway,
            members,
            state: Arc::new(state),
            is_writable,
            taken,
        })
    }

    /// Writes a plan. `has_written` says afterwards whether anything was written.
    async fn write_plan(
        &self,
        inventory: &Inventory,
        plan: &Plan,
        has_written: &mut bool,
    ) -> Result<()> {
        for (key, value) in plan
            .credentials
            .iter()
            .filter_map(|(key, value)| Some((key, value.as_ref()?)))
        {
            self.set_credential(key, json!({key: ByteString(value.expose_secret().into())}))
                .await?;
            *has_written = true;
        }
        for new in &plan.writes {
            self.put(new, inventory.get(&new.id).map(|old| &*old.resource))
                .await
                .map_err(failed(&new.id))?;
            *has_written = true;
        }
        for old in plan
            .deletes
            .iter()
            .filter_map(|id| inventory.get(id))
            .map(|item| &item.resource)
        {
            let same = DeleteParams::default().preconditions(Preconditions {
                uid: Some(old.uid.clone()),
                resource_version: None,
            });
            self.0
                .api(old.id.kind)
                .delete(old.name(), &same)
                .await
                .map_err(failed(&old.id))?;
            *has_written = true;
        }
        for (key, _) in plan.credentials.iter().filter(|(_, value)| value.is_none()) {
            self.set_credential(key, json!({})).await?;
        }
        Ok(())
    }

    async fn put(&self, new: &Resource, old: Option<&Resource>) -> kube::Result<()> {
        let api = self.0.api(new.id.kind);
        let field_manager = Some(FIELD_MANAGER.to_owned());
        let Some(old) = old else {
            let object = serde_json::from_value(manifest(new)).map_err(kube::Error::SerdeError)?;
            return api
                .create(
                    &PostParams {
                        field_manager,
                        dry_run: false,
                    },
                    &object,
                )
                .await
                .map(drop);
        };
        let mut patch = merge_patch(&manifest(old), &manifest(new));
        patch["metadata"]["uid"] = old.uid.as_str().into();
        api.patch(
            new.name(),
            &PatchParams {
                field_manager,
                ..PatchParams::default()
            },
            &Patch::Merge(patch),
        )
        .await
        .map(drop)
    }

    /// Each key has a field manager of its own, so that one is set or removed without reading the
    /// others.
    async fn set_credential(&self, key: &str, data: Value) -> Result<()> {
        let name = console_secret(&self.0.gateway);
        let api = Api::<Secret>::default_namespaced(self.0.client.clone());
        let secret =
            json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "data": data});
        let manager = PatchParams::apply(&format!("{FIELD_MANAGER}-{key}")).force();
        api.patch(&name, &manager, &Patch::Apply(secret))
            .await
            .map(drop)
            .map_err(failed(format!("Secret/{name}")))
    }
}

#[async_trait]
impl Workspace for Cluster {
    async fn read(&self) -> Result<Inventory> {
        tokio::time::timeout(TIMEOUT, self.inventory())
            .await
            .map_err(anyhow::Error::from)
            .flatten()
            .map_err(|error| {
                tracing::warn!(
                    error = format!("{error:#}"),
                    "cannot read the resources for the console"
                );
                Error::Unavailable("the API server did not give the resources; try again".into())
            })
    }

    async fn write(&self, inventory: &Inventory, plan: &Plan) -> Result<()> {
        let late = |_| {
            Error::Unavailable(
                "the API server is slow, and part of the change may be missing; try again".into(),
            )
        };
        let mut has_written = false;
        let written = tokio::time::timeout(
            3 * TIMEOUT,
            self.write_plan(inventory, plan, &mut has_written),
        )
        .await
        .map_err(late)?;
        written.map_err(|error| {
            if has_written {
                Error::Unavailable(format!("only a part was written: {error}"))
            } else {
                error
            }
        })
    }

    fn is_standalone(&self) -> bool {
        false
    }
}

fn failed(what: impl std::fmt::Display) -> impl FnOnce(kube::Error) -> Error {
    move |error| match error {
        kube::Error::Api(status) if matches!(status.code, 404 | 409) => {
            Error::Conflict(format!("{what} has just changed; try again"))
        }
        kube::Error::Api(status) if matches!(status.code, 400 | 413 | 422) => {
            Error::Invalid(format!("{what}: {:.500}", status.message))
        }
        error => {
            tracing::warn!(%error, "cannot write {what} for the console");
            Error::Unavailable(format!(
                "the API server did not take {what}; the proxy's log says why"
            ))
        }
    }
}

/// Returns what would undo a change by the console.
fn origin(metadata: &ObjectMeta) -> Option<String> {
    let label_or_annotation = |name: &str| {
        metadata
            .annotations
            .iter()
            .chain(&metadata.labels)
            .find_map(|entries| entries.get(name))
    };
    if label_or_annotation(HANDOVER_ANNOTATION).is_some_and(|value| value == "edit") {
        return None;
    }
    let trackers = [
        ("argocd.argoproj.io/tracking-id", "the Argo CD Application"),
        ("kustomize.toolkit.fluxcd.io/name", "the Flux Kustomization"),
        ("helm.toolkit.fluxcd.io/name", "the Flux HelmRelease"),
        ("meta.helm.sh/release-name", "the Helm release"),
    ];
    let tracked = trackers.into_iter().find_map(|(name, tool)| {
        Some(format!(
            "{tool} {:.253}",
            label_or_annotation(name)?.split(':').next()?
        ))
    });
    let entries = || metadata.managed_fields.iter().flatten();
    let applier = entries()
        .find(|entry| entry.operation.as_deref() == Some("Apply") && entry.subresource.is_none());
    let is_ours = entries().any(|entry| entry.manager.as_deref() == Some(FIELD_MANAGER));
    let writer = applier
        .or(entries().find(|entry| !is_ours && entry.subresource.is_none()))
        .and_then(|entry| entry.manager.as_deref());
    match (
        writer,
        label_or_annotation("kubectl.kubernetes.io/last-applied-configuration"),
    ) {
        _ if tracked.is_some() => tracked,
        (Some(manager), _) if manager.starts_with("argocd") => Some("Argo CD".into()),
        (Some("penstock-deploy"), _) => Some("penstock deploy".into()),
        (Some(manager), _) if !manager.starts_with("kubectl") => Some(manager.into()),
        (None, None) if is_ours => None,
        _ => Some("kubectl".into()),
    }
}

/// Returns the JSON merge patch (RFC 7386) that makes `new` of `old`.
fn merge_patch(old: &Value, new: &Value) -> Value {
    let (Value::Object(old), Value::Object(new)) = (old, new) else {
        return new.clone();
    };
    let gone = old
        .keys()
        .filter(|name| !new.contains_key(*name))
        .map(|name| (name.clone(), Value::Null));
    let changed = new
        .iter()
        .filter(|(name, value)| old.get(*name) != Some(value));
    gone.chain(changed.map(|(name, value)| {
        (
            name.clone(),
            merge_patch(old.get(name).unwrap_or(&Value::Null), value),
        )
    }))
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin_of(manager: &str, operation: &str, annotations: Value) -> Option<String> {
        let fields = json!([{"manager": manager, "operation": operation}]);
        let metadata = json!({"managedFields": fields, "annotations": annotations});
        origin(&serde_json::from_value(metadata).unwrap())
    }

    #[test]
    fn the_console_owns_only_what_it_made_or_was_handed() {
        let tracked = json!({"argocd.argoproj.io/tracking-id": "llm:penstock.dev/Route:llm/chat"});
        let handed_over = json!({HANDOVER_ANNOTATION: "edit"});
        let cases = [
            (FIELD_MANAGER, "Update", json!({}), None),
            ("kubectl-create", "Update", handed_over, None),
            ("kubectl-create", "Update", json!({}), Some("kubectl")),
            (
                "penstock-deploy",
                "Apply",
                json!({}),
                Some("penstock deploy"),
            ),
            (
                FIELD_MANAGER,
                "Update",
                tracked,
                Some("the Argo CD Application llm"),
            ),
        ];
        for (manager, operation, annotations, expected) in cases {
            assert_eq!(
                origin_of(manager, operation, annotations).as_deref(),
                expected
            );
        }
    }

    #[test]
    fn a_merge_patch_has_only_what_differs_and_a_null_for_what_is_gone() {
        let old = json!({"same": 1, "spec": {"gone": 1, "list": [1, 2], "same": 1}});
        let new = json!({"same": 1, "spec": {"list": [1], "same": 1, "added": 1}});
        let expected = json!({"spec": {"gone": null, "list": [1], "added": 1}});
        assert_eq!(merge_patch(&old, &new), expected);
    }
}
