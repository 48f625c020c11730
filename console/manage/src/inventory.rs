//! A Gateway's resources as they are written, and what it serves.

use std::collections::BTreeSet;
use std::sync::Arc;

use penstock_compiler::{Resource, ResourceId, Specs, State, gate_is_shut};
use penstock_crds::{API_VERSION, DEFAULT_GATEWAY, Kind, Status};
use penstock_snapshot::{BaseUrl, DEFAULT_NAME};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::Actor;

/// All that an operation knows of a Gateway.
#[derive(Clone)]
pub struct Inventory {
    pub gateway: Item,
    /// The other resources, without the keys from other namespaces, which only the state has.
    pub members: Vec<Item>,
    pub state: Arc<State>,
    pub is_writable: bool,
    /// The names that other Gateways' resources have.
    pub taken: BTreeSet<ResourceId>,
}

/// One resource of an inventory.
#[derive(Clone)]
pub struct Item {
    pub resource: Arc<Resource>,
    pub status: Status,
    /// What owns it, such as a file or an Argo CD Application; `None` if the console does.
    pub origin: Option<String>,
}

/// How a resource is, and where it comes from.
#[derive(Clone, Serialize, ToSchema)]
#[schema(as = Standing)]
pub struct ResourceStatus {
    pub ready: bool,
    /// Whether it is invalid, or lacks something that it refers to.
    pub stalled: bool,
    /// That of its Ready condition.
    pub reason: String,
    pub message: String,
    /// What owns it. Null if the console does, which can then change it.
    pub source: Option<String>,
}

impl Item {
    /// Returns the status as an actor may see it. Messages and origins name files and other
    /// tenants' resources, so only the Gateway's own organisation gets them.
    pub(crate) fn status_for(&self, actor: &Actor) -> ResourceStatus {
        let readiness = Readiness::of(&self.resource, &self.status);
        let is_current = readiness.reason != Readiness::UNSEEN;
        let message = if actor.is_own_org() {
            readiness.message
        } else {
            ""
        };
        ResourceStatus {
            ready: readiness.is_ready,
            stalled: is_current && self.status.condition("Stalled").is_some(),
            reason: readiness.reason.into(),
            message: message.into(),
            source: self.origin_for(actor),
        }
    }

    /// Returns what owns the resource, in as much detail as an actor may know.
    pub(crate) fn origin_for(&self, actor: &Actor) -> Option<String> {
        let origin = self.origin.as_ref()?;
        if actor.is_own_org() {
            Some(origin.clone())
        } else {
            Some("the gateway's own manifests".into())
        }
    }

    /// Returns a field of the spec, if it is a string.
    pub(crate) fn text(&self, field: &str) -> Option<&str> {
        self.resource.written[field].as_str()
    }

    pub(crate) fn annotation(&self, name: &str) -> Option<&str> {
        self.resource.labels_and_annotations.get("annotations")?[name].as_str()
    }

    /// The same resource with another spec.
    pub(crate) fn with_spec(&self, spec: Value) -> Resource {
        let mut object = manifest(&self.resource);
        object["spec"] = spec;
        Resource::read(self.resource.id.kind, &object)
    }
}

impl Inventory {
    pub fn get(&self, id: &ResourceId) -> Option<&Item> {
        self.members
            .iter()
            .chain([&self.gateway])
            .find(|item| item.resource.id == *id)
    }

    pub(crate) fn find(&self, kind: Kind, name: &str) -> Option<&Item> {
        self.of_kind(kind).find(|item| item.resource.name() == name)
    }

    pub(crate) fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Item> {
        self.members
            .iter()
            .filter(move |item| item.resource.id.kind == kind)
    }

    pub(crate) fn resources(&self) -> Vec<Arc<Resource>> {
        self.members
            .iter()
            .map(|item| item.resource.clone())
            .collect()
    }

    /// Returns the configuration as it is written, which the gate may be holding.
    pub(crate) fn written(&self) -> Specs {
        Specs::written(&self.gateway.resource, &self.resources())
    }

    /// Returns whether a change to the configuration would be served.
    pub fn gate_is_open(&self) -> bool {
        !gate_is_shut(&self.gateway.resource, &self.resources(), &self.state)
    }

    /// Returns where callers outside the cluster reach the gateway, if its Gateway says.
    pub fn url(&self) -> Option<String> {
        let url: BaseUrl = self.gateway.text("url")?.parse().ok()?;
        Some(url.to_string())
    }

    /// Returns the Gateway with another policy, which is all that the console may change of it.
    ///
    /// The rest stays exactly as it is. In a `deployment.patch` even a null has a meaning.
    pub(crate) fn gateway_with_policy(&self, policy: Value) -> Resource {
        let mut spec = self
            .gateway
            .resource
            .written
            .as_object()
            .cloned()
            .unwrap_or_default();
        match without_nulls(policy) {
            Value::Null => spec.shift_remove("policy"),
            policy => spec.insert("policy".into(), policy),
        };
        self.gateway.with_spec(spec.into())
    }

    pub fn is_immediate(&self) -> bool {
        self.gateway.text("releasePolicy") == Some("Immediate")
    }

    /// Returns the organisation of a Project or a GatewayKey.
    pub(crate) fn org_of<'a>(&'a self, item: &'a Item) -> &'a str {
        let project = || {
            self.find(
                Kind::Project,
                item.text("project").or(item.text("defaultProject"))?,
            )?
            .text("org")
        };
        item.text("org").or_else(project).unwrap_or(DEFAULT_NAME)
    }

    /// Returns a new resource of this Gateway. Nulls are left out.
    pub(crate) fn new_resource(&self, kind: Kind, metadata: Value, spec: Value) -> Resource {
        let mut object = json!({"metadata": metadata, "spec": spec});
        let gateway = self.gateway.resource.name();
        object["spec"]["gatewayRef"] =
            json!((gateway != DEFAULT_GATEWAY).then(|| json!({"name": gateway})));
        Resource::read(kind, &without_nulls(object))
    }
}

pub(crate) fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(_, field)| !field.is_null())
            .map(|(name, field)| (name, without_nulls(field)))
            .collect(),
        other => other,
    }
}

/// A resource's Ready condition.
pub struct Readiness<'a> {
    pub is_ready: bool,
    pub reason: &'a str,
    pub message: &'a str,
}

impl<'a> Readiness<'a> {
    /// The reason while the status is about an earlier generation.
    pub const UNSEEN: &'static str = "Unseen";

    pub fn of(resource: &Resource, status: &'a Status) -> Self {
        match status.condition("Ready") {
            Some(ready) if status.observed_generation == resource.generation => Self {
                is_ready: ready.status == "True",
                reason: &ready.reason,
                message: &ready.message,
            },
            Some(_) | None => Self {
                is_ready: false,
                reason: Self::UNSEEN,
                message: "Waiting for the operator",
            },
        }
    }
}

/// Returns a resource as it would be committed.
pub fn manifest(resource: &Resource) -> Value {
    let mut metadata = json!({"name": resource.name()});
    for (field, entries) in &resource.labels_and_annotations {
        metadata[field] = entries.clone();
    }
    json!({
        "apiVersion": API_VERSION,
        "kind": resource.id.kind.name(),
        "metadata": metadata,
        "spec": resource.written,
    })
}
