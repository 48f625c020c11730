//! The checks that every plan passes before it is written, whichever operation made it.

use std::collections::BTreeSet;

use penstock_compiler::{Compiled, Verdict, gate_is_open};
use penstock_crds::Kind;
use penstock_snapshot::{Role, Routing, Snapshot};

use crate::leaks::{self, Routings};
use crate::plan::GatewayResources;
use crate::{Actor, Error, Inventory, Plan, Result};

/// Beyond this, only the Gateway's own organisation adds resources, so that open signups cannot
/// fill a cluster.
const MAX_RESOURCES: usize = 20_000;

impl Plan {
    /// Makes every check that [`commit`](crate::commit) makes, without writing.
    pub fn check(&self, inventory: &Inventory, actor: &Actor) -> Result<()> {
        if !inventory.is_writable {
            return Err(Error::ReadOnly);
        }
        self.check_ownership(inventory, actor)?;
        // Whatever else is wrong with a Gateway, a key can be revoked.
        if self.writes.is_empty() && self.deletes.iter().all(|id| id.kind == Kind::GatewayKey) {
            return Ok(());
        }

        let before = Self::default().applied_to(inventory);
        let after = self.applied_to(inventory);
        check_gate(inventory, &before, &after)?;
        check_size(actor, &before, &after)?;

        let old = before.compile();
        let new = after.compile();
        self.check_validity(&old, &new)?;

        let new = new.state.snapshot();
        self.check_grants(actor, &new)?;

        let routings = Routings {
            old: old.state.snapshot().routing,
            served: inventory.state.snapshot().routing,
            new: new.routing,
        };
        let pinned = self.pinned_routings(inventory);
        check_keys_stay_required(actor, &routings, &pinned)?;
        for pinned in &pinned {
            leaks::check_rollback(pinned, &routings)?;
        }
        leaks::check_destinations(self, before.gateway.name(), &routings)?;
        leaks::check_write_order(self, &before)?;
        leaks::check_write_order(self, &after)
    }

    /// Refuses to touch a resource that a file, a GitOps tool or another Gateway owns.
    fn check_ownership(&self, inventory: &Inventory, actor: &Actor) -> Result<()> {
        for id in self.ids() {
            if let Some(origin) = inventory.get(id).and_then(|item| item.origin_for(actor)) {
                return Err(Error::NotOurs {
                    resource: id.to_string(),
                    origin,
                });
            }
            if inventory.taken.contains(id) {
                return Err(Error::Conflict(format!(
                    "{id} belongs to another Gateway; choose another name"
                )));
            }
        }
        Ok(())
    }

    /// Checks that what is written is valid, and breaks nothing that was.
    fn check_validity(&self, old: &Compiled, new: &Compiled) -> Result<()> {
        let touched: BTreeSet<_> = self.ids().collect();
        let mut faults = Vec::new();
        for (id, verdict) in &new.verdicts {
            let was_stalled = matches!(old.verdicts.get(id), Some(Verdict::Stalled { .. }));
            if let Verdict::Stalled { problems, .. } = verdict
                && (touched.contains(id) || !was_stalled)
            {
                faults.extend(problems.iter().map(|problem| format!("{id}: {problem}")));
            }
        }
        Error::unless_empty(faults)
    }

    /// Checks that no key which is written can do more than the actor.
    fn check_grants(&self, actor: &Actor, new: &Snapshot) -> Result<()> {
        let written_keys: BTreeSet<_> = self
            .writes
            .iter()
            .filter(|resource| resource.id.kind == Kind::GatewayKey)
            .map(|resource| resource.name())
            .collect();
        for key in &new.keys {
            if written_keys.contains(key.name.as_str()) {
                actor.check_grant(key, &new.routing.policy.limits.per_key)?;
            }
        }
        Ok(())
    }

    /// Returns the routings that the plan's Releases would bring back from history.
    fn pinned_routings(&self, inventory: &Inventory) -> Vec<Routing> {
        let mut routings = Vec::new();
        for resource in &self.writes {
            if resource.id.kind == Kind::Release
                && let Some(digest) = resource.written["digest"].as_str()
                && let Some(specs) = inventory.state.recall(digest)
            {
                let compiled = GatewayResources::of(inventory, &specs).compile();
                routings.push(compiled.state.snapshot().routing);
            }
        }
        routings
    }
}

/// Refuses a change of the configuration that the release gate would hold.
fn check_gate(
    inventory: &Inventory,
    before: &GatewayResources,
    after: &GatewayResources,
) -> Result<()> {
    let changes_configuration = before.specs() != after.specs();
    if changes_configuration && !gate_is_open(&after.gateway, &after.members, &inventory.state) {
        return Err(Error::Gate);
    }
    Ok(())
}

fn check_size(actor: &Actor, before: &GatewayResources, after: &GatewayResources) -> Result<()> {
    if !actor.is_own_org() && after.members.len() > before.members.len().max(MAX_RESOURCES) {
        let message = "the gateway has too many resources; ask those who run it";
        return Err(Error::Conflict(message.into()));
    }
    Ok(())
}

/// On a laptop, whoever needs no key is an Owner. So only an Owner may stop requiring keys, by an
/// edit or by a rollback.
fn check_keys_stay_required(actor: &Actor, routings: &Routings, pinned: &[Routing]) -> Result<()> {
    let requires_key = |routing: &Routing| routing.policy.key_required;
    let edit_drops_keys = requires_key(&routings.old) && !requires_key(&routings.new);
    let rollback_drops_keys = requires_key(&routings.served) && !pinned.iter().all(requires_key);
    if (edit_drops_keys || rollback_drops_keys) && actor.role() < Role::Owner {
        return Err(Error::denied(
            "only an Owner turns policy.auth.required off",
        ));
    }
    Ok(())
}
