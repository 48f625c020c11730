//! What an operation would write, and the checks that every write passes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use penstock_compiler::{
    Compiled, Placeholders, Resource, ResourceId, Spec, Specs, State, Verdict, compile,
    gate_is_open,
};
use penstock_crds::{Kind, ReleasePolicy};
use penstock_snapshot::Role;
use secrecy::SecretString;
use serde_json::json;

use crate::{Actor, Error, Inventory, Result, Workspace, leaks, readiness};

/// Beyond this, only the Gateway's own organisation adds resources, so that open signups cannot fill a cluster.
const MOST_RESOURCES: usize = 20_000;
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Plan {
    pub writes: Vec<Resource>,
    pub deletes: Vec<ResourceId>,
    /// By their key in the console's Secret. `None` removes one.
    pub credentials: BTreeMap<String, Option<SecretString>>,
    /// For the audit log, such as `key.create`.
    pub action: &'static str,
    pub target: String,
}

/// A Gateway and its members.
pub(crate) struct Resources(pub Arc<Resource>, pub Vec<Arc<Resource>>);

impl Resources {
    /// A configuration, under the rest of the present Gateway.
    pub fn of(inventory: &Inventory, specs: &Specs) -> Self {
        let spec = inventory
            .gateway_with_policy(specs.get("policy").clone())
            .written;
        let gateway =
            json!({"metadata": {"name": inventory.gateway.resource.name()}, "spec": spec});
        let members = specs.ids().filter_map(|id| {
            let (kind, name) = id.split_once('/')?;
            Some(Arc::new(inventory.resource(
                Kind::named(kind)?,
                json!({"name": name}),
                specs.get(id).clone(),
            )))
        });
        let mut members: Vec<_> = members.collect();
        members.sort_by(|a, b| a.id.cmp(&b.id));
        Self(Resource::read(Kind::Gateway, &gateway).into(), members)
    }

    /// As if there were no gate, and every Secret existed.
    pub fn compile(&self) -> Compiled {
        let mut gateway = Resource::clone(&self.0);
        if let Ok(Spec::Gateway(spec)) = &mut gateway.spec {
            spec.release_policy = Some(ReleasePolicy::Immediate);
        }
        compile(
            &gateway,
            &self.1,
            &Placeholders,
            &State::default(),
            Timestamp::now(),
        )
    }

    fn specs(&self) -> Specs {
        Specs::written(&self.0, &self.1)
    }
}

impl Plan {
    pub(crate) fn write(action: &'static str, resource: Resource) -> Self {
        Self {
            action,
            target: resource.name().into(),
            writes: vec![resource],
            ..Self::default()
        }
    }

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

    pub(crate) fn ids(&self) -> impl Iterator<Item = &ResourceId> {
        self.writes
            .iter()
            .map(|resource| &resource.id)
            .chain(&self.deletes)
    }

    pub(crate) fn applied_to(&self, inventory: &Inventory) -> Resources {
        let touched: BTreeSet<_> = self.ids().collect();
        let mut members = inventory.resources();
        members.retain(|resource| !touched.contains(&resource.id));
        let mut gateway = inventory.gateway.resource.clone();
        for new in &self.writes {
            // Its uid and age order a Release among the others; one that is new is younger than all.
            let old = inventory
                .get(&new.id)
                .map(|old| (old.resource.uid.clone(), old.resource.created.clone()));
            let (uid, created) = old.unwrap_or((String::new(), "9999".into()));
            let new = Arc::new(Resource {
                uid,
                created,
                ..new.clone()
            });
            if new.id.kind == Kind::Gateway {
                gateway = new
            } else {
                members.push(new)
            }
        }
        members.sort_by(|a, b| a.id.cmp(&b.id));
        Resources(gateway, members)
    }

    /// Everything that [`commit`] asks, without writing.
    pub fn check(&self, inventory: &Inventory, actor: &Actor) -> Result<()> {
        inventory.is_writable.then_some(()).ok_or(Error::ReadOnly)?;
        self.check_ownership(inventory, actor)?;
        // Whatever else is wrong with a Gateway, a key can be revoked.
        if self.writes.is_empty() && self.deletes.iter().all(|id| id.kind == Kind::GatewayKey) {
            return Ok(());
        }
        let (before, after) = (
            Self::default().applied_to(inventory),
            self.applied_to(inventory),
        );
        if before.specs() != after.specs() && !gate_is_open(&after.0, &after.1, &inventory.state) {
            return Err(Error::Gate);
        } else if !actor.is_own_org() && after.1.len() > before.1.len().max(MOST_RESOURCES) {
            return Err(Error::Conflict(
                "the gateway has too many resources; ask those who run it".into(),
            ));
        }
        let (old, new) = (before.compile(), after.compile());
        self.check_validity(&old, &new)?;

        let (old, new) = (old.state.snapshot(), new.state.snapshot());
        let defaults = &new.routing.policy.limits.per_key;
        let is_written = |name: &str| {
            self.writes
                .iter()
                .any(|it| it.id.kind == Kind::GatewayKey && it.name() == name)
        };
        new.keys
            .iter()
            .filter(|key| is_written(&key.name))
            .try_for_each(|key| actor.covers(key, defaults))?;
        let served = inventory.state.snapshot().routing;
        let pinned: Vec<_> = self
            .pins(inventory)
            .map(|it| it.compile().state.snapshot().routing)
            .collect();
        // On a laptop, whoever needs no key is an Owner.
        let drops_keys = (old.routing.policy.key_required && !new.routing.policy.key_required)
            || (served.policy.key_required && pinned.iter().any(|it| !it.policy.key_required));
        if drops_keys && actor.key.role < Role::Owner {
            return Err(Error::denied(
                "only an Owner turns policy.auth.required off",
            ));
        }
        pinned
            .iter()
            .try_for_each(|pinned| leaks::check_return(pinned, [&old.routing, &served]))?;
        leaks::check(
            self,
            [&before, &after],
            [&old.routing, &served, &new.routing],
        )
    }

    /// The configurations that its Releases would bring back from history.
    fn pins<'a>(&'a self, inventory: &'a Inventory) -> impl Iterator<Item = Resources> + 'a {
        let releases = self.writes.iter().filter(|it| it.id.kind == Kind::Release);
        let recalled = releases
            .filter_map(|release| inventory.state.recall(release.written["digest"].as_str()?));
        recalled.map(|specs| Resources::of(inventory, &specs))
    }

    fn check_ownership(&self, inventory: &Inventory, actor: &Actor) -> Result<()> {
        for id in self.ids() {
            if let Some(origin) = inventory.get(id).and_then(|item| item.origin_for(actor)) {
                return Err(Error::NotOurs {
                    resource: id.to_string(),
                    origin,
                });
            } else if inventory.taken.contains(id) {
                return Err(Error::Conflict(format!(
                    "{id} belongs to another Gateway; choose another name"
                )));
            }
        }
        Ok(())
    }

    /// What is written must be valid, and must break nothing that was.
    fn check_validity(&self, old: &Compiled, new: &Compiled) -> Result<()> {
        let (touched, mut faults) = (self.ids().collect::<BTreeSet<_>>(), Vec::new());
        for (id, verdict) in &new.verdicts {
            let was_stalled = matches!(old.verdicts.get(id), Some(Verdict::Stalled { .. }));
            match verdict {
                Verdict::Stalled { problems, .. } if touched.contains(id) || !was_stalled => {
                    faults.extend(problems.iter().map(|problem| format!("{id}: {problem}")));
                }
                _ => {}
            }
        }
        faults.truncate(20);
        if faults.is_empty() {
            Ok(())
        } else {
            Err(Error::Invalid(faults.join("\n")))
        }
    }

    fn has_settled(&self, inventory: &Inventory) -> bool {
        let is_there = |id: &ResourceId| {
            let reason = inventory
                .get(id)
                .map(|item| readiness(&item.resource, &item.status).1);
            reason.is_some_and(|reason| !matches!(reason, "Unseen" | "Propagating"))
        };
        let is_gone = |id: &ResourceId| match id.kind {
            Kind::GatewayKey => inventory
                .state
                .snapshot()
                .keys
                .iter()
                .all(|key| key.name != id.name),
            _ => inventory.state.specs().get(&id.to_string()).is_null(),
        };
        self.writes.iter().all(|resource| is_there(&resource.id))
            && self.deletes.iter().all(is_gone)
    }
}

/// Checks a plan and writes it. Nobody else may commit between the reading of the inventory and the end of this.
pub async fn commit(
    workspace: &dyn Workspace,
    inventory: &Inventory,
    actor: &Actor,
    plan: &Plan,
) -> Result<()> {
    plan.check(inventory, actor)?;
    if plan.is_empty() {
        Ok(())
    } else {
        workspace.write(inventory, plan).await
    }
}

/// Waits a few seconds at most for a committed plan to be served, and returns the last inventory that it could read.
/// `revision` gives that of this proxy.
pub async fn settle(
    workspace: &dyn Workspace,
    plan: &Plan,
    revision: impl Fn() -> u64,
) -> Option<Inventory> {
    let (mut last, mut pause) = (None, Duration::from_millis(25));
    let waiting = async {
        loop {
            last = workspace.read().await.ok().or(last.take());
            if last
                .as_ref()
                .is_some_and(|it| plan.has_settled(it) && revision() >= it.state.revision())
            {
                return;
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(PATIENCE / 10);
        }
    };
    let _late = tokio::time::timeout(PATIENCE, waiting).await;
    last
}
