//! What an operation would write, and how that is committed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use penstock_compiler::{
    Compiled, Placeholders, Resource, ResourceId, Spec, Specs, State, compile,
};
use penstock_crds::{Kind, ReleasePolicy};
use secrecy::SecretString;
use serde_json::json;

use crate::{Actor, Inventory, Readiness, Result, Workspace};

/// How long [`settle`] waits for a change to be served.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_POLL_DELAY: Duration = Duration::from_millis(25);
const MAX_POLL_DELAY: Duration = Duration::from_millis(500);

/// The changes that one operation makes.
#[derive(Default)]
pub struct Plan {
    /// The resources to create or replace, in order.
    pub writes: Vec<Resource>,
    pub deletes: Vec<ResourceId>,
    /// The credentials to store, by their key in the console's Secret. `None` removes one.
    pub credentials: BTreeMap<String, Option<SecretString>>,
    /// What the audit log calls the operation, such as `key.create`.
    pub action: &'static str,
    /// What the audit log names as its object.
    pub target: String,
}

/// A Gateway and the other resources that belong to it.
pub(crate) struct GatewayResources {
    pub gateway: Arc<Resource>,
    pub members: Vec<Arc<Resource>>,
}

impl GatewayResources {
    /// Returns the resources of a configuration, under the rest of the present Gateway.
    pub fn of(inventory: &Inventory, specs: &Specs) -> Self {
        let with_policy = inventory.gateway_with_policy(specs.get("policy").clone());
        let gateway =
            json!({"metadata": {"name": with_policy.name()}, "spec": with_policy.written});

        let mut members = Vec::new();
        for id in specs.ids() {
            if let Some((kind, name)) = id.split_once('/')
                && let Some(kind) = Kind::named(kind)
            {
                let member =
                    inventory.new_resource(kind, json!({"name": name}), specs.get(id).clone());
                members.push(Arc::new(member));
            }
        }
        Self::sorted(Resource::read(Kind::Gateway, &gateway).into(), members)
    }

    fn sorted(gateway: Arc<Resource>, mut members: Vec<Arc<Resource>>) -> Self {
        members.sort_by(|left, right| left.id.cmp(&right.id));
        Self { gateway, members }
    }

    /// Compiles the resources as if there were no gate, and every Secret existed.
    pub fn compile(&self) -> Compiled {
        let mut gateway = Resource::clone(&self.gateway);
        if let Ok(Spec::Gateway(spec)) = &mut gateway.spec {
            spec.release_policy = Some(ReleasePolicy::Immediate);
        }
        let previous = State::default();
        compile(
            &gateway,
            &self.members,
            &Placeholders,
            &previous,
            Timestamp::now(),
        )
    }

    pub fn specs(&self) -> Specs {
        Specs::written(&self.gateway, &self.members)
    }
}

impl Plan {
    /// Returns a plan that writes one resource.
    pub(crate) fn write(action: &'static str, resource: Resource) -> Self {
        Self {
            action,
            target: resource.name().into(),
            writes: vec![resource],
            ..Self::default()
        }
    }

    /// Returns a plan that deletes one resource.
    pub(crate) fn delete(action: &'static str, id: &ResourceId) -> Self {
        Self {
            action,
            target: id.name.clone(),
            deletes: vec![id.clone()],
            ..Self::default()
        }
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.deletes.is_empty() && self.credentials.is_empty()
    }

    /// Returns every resource that the plan writes or deletes.
    pub(crate) fn ids(&self) -> impl Iterator<Item = &ResourceId> {
        let written = self.writes.iter().map(|resource| &resource.id);
        written.chain(&self.deletes)
    }

    /// Returns the resources as they would be after the plan.
    pub(crate) fn applied_to(&self, inventory: &Inventory) -> GatewayResources {
        let touched: BTreeSet<_> = self.ids().collect();
        let mut members = inventory.resources();
        members.retain(|resource| !touched.contains(&resource.id));

        let mut gateway = inventory.gateway.resource.clone();
        for new in &self.writes {
            let old = inventory.get(&new.id).map(|item| &*item.resource);
            let new = Arc::new(new.as_applied_over(old));
            if new.id.kind == Kind::Gateway {
                gateway = new;
            } else {
                members.push(new);
            }
        }
        GatewayResources::sorted(gateway, members)
    }

    /// Returns whether the operator has judged all that was written, and dropped all that was
    /// deleted.
    fn has_settled(&self, inventory: &Inventory) -> bool {
        let is_judged = |resource: &Resource| {
            inventory.get(&resource.id).is_some_and(|item| {
                let readiness = Readiness::of(&item.resource, &item.status);
                !matches!(readiness.reason, Readiness::UNSEEN | "Propagating")
            })
        };
        let is_gone = |id: &ResourceId| {
            if id.kind == Kind::GatewayKey {
                let keys = inventory.state.snapshot().keys;
                keys.iter().all(|key| key.name != id.name)
            } else {
                inventory.state.specs().get(&id.to_string()).is_null()
            }
        };
        self.writes.iter().all(is_judged) && self.deletes.iter().all(is_gone)
    }
}

/// Checks a plan and writes it. Nobody else may commit between the reading of the inventory and the
/// end of this.
pub async fn commit(
    workspace: &dyn Workspace,
    inventory: &Inventory,
    actor: &Actor,
    plan: &Plan,
) -> Result<()> {
    plan.check(inventory, actor)?;
    if plan.is_empty() {
        return Ok(());
    }
    workspace.write(inventory, plan).await
}

/// Waits a few seconds at most for a committed plan to be served, and returns the last inventory
/// that it could read. `served_revision` returns the revision that this proxy serves.
pub async fn settle(
    workspace: &dyn Workspace,
    plan: &Plan,
    served_revision: impl Fn() -> u64,
) -> Option<Inventory> {
    let mut last_read = None;
    let poll = async {
        let mut delay = FIRST_POLL_DELAY;
        loop {
            if let Ok(inventory) = workspace.read().await {
                last_read = Some(inventory);
            }
            if let Some(inventory) = &last_read
                && plan.has_settled(inventory)
                && served_revision() >= inventory.state.revision()
            {
                return;
            }
            tokio::time::sleep(delay).await;
            delay = (delay * 2).min(MAX_POLL_DELAY);
        }
    };
    // A change that is late is still a change, and the inventory shows how far it has come.
    let _ = tokio::time::timeout(SETTLE_TIMEOUT, poll).await;
    last_read
}
