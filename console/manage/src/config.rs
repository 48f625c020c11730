//! The configuration as one file: what is served goes out, and an edited copy comes back.

use std::collections::BTreeMap;
use std::sync::Arc;

use penstock_compiler::manifest::{self, Content};
use penstock_compiler::{Resource, ResourceId, Specs};
use penstock_crds::Kind;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::diff::{self, Change};
use crate::plan::Resources;
use crate::{Actor, Error, Inventory, Plan, Power, Result, providers, yaml};

const MOST_DOCUMENTS: usize = 20_000;

#[derive(Serialize, ToSchema)]
pub struct Deployment {
    pub success: bool,
    /// Of the configuration that results.
    pub digest: String,
    /// Against the resources as they were written.
    pub changes: Vec<Change>,
}

/// The Gateway with the policy that is served, and the Providers, Routes, Functions and Projects that are.
pub fn export(inventory: &Inventory, actor: &Actor) -> Result<String> {
    actor.need(Power::Configure)?;
    let Resources(gateway, members) = Resources::of(inventory, &inventory.state.specs());
    Ok([gateway]
        .iter()
        .chain(&members)
        .map(|resource| yaml::document(&crate::manifest(resource)) + "\n")
        .collect())
}

/// Writes what differs. With `prune`, it deletes the console's own Providers, Routes and Functions that the file lacks.
pub fn deploy(
    inventory: &Inventory,
    actor: &Actor,
    file: &[u8],
    prune: bool,
) -> Result<(Plan, Deployment)> {
    actor.need(Power::Configure)?;
    let (wanted, mut plan) = (
        read(inventory, file)?,
        Plan {
            action: "config.deploy",
            ..Plan::default()
        },
    );
    let present: BTreeMap<_, _> = inventory
        .members
        .iter()
        .map(|item| (&item.resource.id, item))
        .collect();
    for new in wanted.values() {
        let (old, new) = match (new.id.kind, present.get(&new.id).copied()) {
            (Kind::Gateway, _) => (Some(&inventory.gateway), with_policy_of(inventory, new)?),
            // Labels and annotations are not taken, since they say who owns a resource.
            (kind, None) => (
                None,
                inventory.resource(
                    kind,
                    json!({"name": new.name()}),
                    Value::clone(&new.written),
                ),
            ),
            (_, Some(old)) => (Some(old), old.with_spec(Value::clone(&new.written))),
        };
        match old {
            Some(old) if comparable(&old.resource).has_spec_of(&comparable(&new)) => continue,
            _ if new.id.kind == Kind::GatewayKey => {
                return Err(Error::Invalid(format!(
                    "{}: keys are no part of the configuration; leave it out",
                    new.id
                )));
            }
            // The project's members and its log would stay behind.
            Some(old)
                if new.id.kind == Kind::Project
                    && old.resource.written["org"] != new.written["org"] =>
            {
                return Err(Error::Invalid(format!(
                    "{}: spec.org: cannot change; make another Project",
                    new.id
                )));
            }
            _ => plan.writes.push(new),
        }
    }
    // So that a pinned Release has shut the gate before any part of its change arrives.
    plan.writes
        .sort_by_key(|resource| resource.id.kind != Kind::Release);
    let is_pruned = |id: &ResourceId| {
        prune
            && matches!(id.kind, Kind::Provider | Kind::Route | Kind::Function)
            && !wanted.contains_key(id)
    };
    let pruned = present
        .into_iter()
        .rev()
        .filter(|(id, item)| is_pruned(id) && item.origin.is_none());
    plan.deletes = pruned.map(|(id, _)| id.clone()).collect();

    let after = plan.applied_to(inventory);
    let specs = Specs::written(&after.0, &after.1);
    // Saying that all is well would be wrong while something else is served.
    if plan.is_empty() && specs != inventory.state.specs() && !inventory.gate_is_open() {
        return Err(Error::Gate);
    }
    let names: Vec<_> = plan.ids().take(10).map(ResourceId::to_string).collect();
    plan.target = format!(
        "{:.19} ({} changed: {})",
        specs.digest(),
        plan.ids().count(),
        names.join(", ")
    );
    Ok((
        providers::forgetting(plan, inventory),
        Deployment {
            success: true,
            digest: specs.digest(),
            changes: diff::between(&inventory.written(), &specs),
        },
    ))
}

/// A `gatewayRef` that names the default is the same as none.
fn comparable(resource: &Resource) -> Resource {
    let mut resource = resource.clone();
    Arc::make_mut(&mut resource.written)
        .as_object_mut()
        .map(|spec| spec.shift_remove("gatewayRef"));
    resource
}

/// The rest of a Gateway decides what runs in the cluster and who signs in, so it may only be repeated.
fn with_policy_of(inventory: &Inventory, new: &Resource) -> Result<Resource> {
    let merged = inventory.gateway_with_policy(new.written["policy"].clone());
    for (field, value) in new.written.as_object().into_iter().flatten() {
        let mut spec = Value::clone(&merged.written);
        spec[field] = value.clone();
        if !inventory.gateway.with_spec(spec).has_spec_of(&merged) {
            return Err(Error::denied(format!(
                "{}: spec.{field}: the console changes only a Gateway's policy; leave this as it is",
                new.id
            )));
        }
    }
    Ok(merged)
}

fn read(inventory: &Inventory, file: &[u8]) -> Result<BTreeMap<ResourceId, Resource>> {
    let (documents, gateway) = (manifest::read(file), &inventory.gateway.resource);
    if !(1..=MOST_DOCUMENTS).contains(&documents.len()) {
        return Err(Error::Invalid(format!(
            "the file must have 1 to {MOST_DOCUMENTS} resources of penstock.dev"
        )));
    }
    let (mut resources, mut faults) = (BTreeMap::new(), Vec::new());
    for document in documents {
        let mut fault = |what: String| faults.push(format!("line {}: {what}", document.line));
        match document.content {
            Content::Unknown(problem) => fault(problem.to_string()),
            Content::Secret(_) => fault(
                "a Secret cannot be deployed here; give the credential to its Provider".into(),
            ),
            Content::Resource(resource) => {
                let id = resource.id.clone();
                let is_elsewhere = resource
                    .namespace
                    .as_ref()
                    .zip(gateway.namespace.as_ref())
                    .is_some_and(|(its, own)| its != own);
                match &resource.spec {
                    Err(problems) => problems
                        .iter()
                        .for_each(|problem| fault(format!("{id}: {problem}"))),
                    Ok(_) if resource.gateway != gateway.name() || is_elsewhere => {
                        fault(format!(
                            "{id}: is not of Gateway {}; correct its gatewayRef or its namespace",
                            gateway.name()
                        ));
                    }
                    Ok(_) if resources.contains_key(&id) => {
                        fault(format!("{id}: is declared twice; remove one"))
                    }
                    Ok(_) => drop(resources.insert(id, *resource)),
                }
            }
        }
    }
    faults.truncate(20);
    if faults.is_empty() {
        Ok(resources)
    } else {
        Err(Error::Invalid(faults.join("\n")))
    }
}
