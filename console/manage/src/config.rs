//! The configuration as one file: what is served goes out, and an edited_spec copy comes back.

use std::collections::BTreeMap;
use std::sync::Arc;

use penstock_compiler::manifest::{self, Content};
use penstock_compiler::{Resource, ResourceId};
use penstock_crds::{Kind, KindClass};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::diff::{self, Change};
use crate::plan::GatewayResources;
use crate::{Actor, Capability, Error, Inventory, Item, Plan, Result, providers, yaml};

const MAX_DOCUMENTS: usize = 20_000;

#[derive(Serialize, ToSchema)]
pub struct Deployment {
    pub success: bool,
    /// Of the configuration that results.
    pub digest: String,
    /// Against the resources as they were written.
    pub changes: Vec<Change>,
}

/// Returns the manifests of what is served: the Gateway with its policy, and the gated resources.
pub fn export(inventory: &Inventory, actor: &Actor) -> Result<String> {
    actor.require(Capability::Configure)?;
    let served = GatewayResources::of(inventory, &inventory.state.specs());
    let mut file = String::new();
    for resource in [&served.gateway].into_iter().chain(&served.members) {
        file += &yaml::document(&crate::manifest(resource));
        file += "\n";
    }
    Ok(file)
}

/// Plans to write what differs from a file. With `prune`, the plan also deletes the console's own
/// Providers, Routes and Functions that the file lacks.
pub fn deploy(
    inventory: &Inventory,
    actor: &Actor,
    file: &[u8],
    prune: bool,
) -> Result<(Plan, Deployment)> {
    actor.require(Capability::Configure)?;
    let wanted = read(inventory, file)?;
    let present: BTreeMap<_, _> = inventory
        .members
        .iter()
        .map(|item| (&item.resource.id, item))
        .collect();
    let mut plan = Plan {
        action: "config.deploy",
        ..Plan::default()
    };

    for new in wanted.values() {
        if let Some(write) = write_for(inventory, new, present.get(&new.id).copied())? {
            plan.writes.push(write);
        }
    }
    // Releases come first, so that a pinned one shuts the gate before any of its change arrives.
    plan.writes
        .sort_by_key(|resource| resource.id.kind != Kind::Release);

    if prune {
        // In reverse, a Route goes before the Provider that it names.
        for (id, item) in present.into_iter().rev() {
            if is_pruned(id.kind) && item.origin.is_none() && !wanted.contains_key(id) {
                plan.deletes.push(id.clone());
            }
        }
    }

    let specs = plan.applied_to(inventory).specs();
    // Saying that all is well would be wrong while something else is served.
    if plan.is_empty() && specs != inventory.state.specs() && !inventory.gate_is_open() {
        return Err(Error::Gate);
    }
    let digest = specs.digest();
    plan.target = audit_target(&plan, &digest);
    let deployment = Deployment {
        success: true,
        digest,
        changes: diff::between(&inventory.written(), &specs),
    };
    Ok((
        providers::with_credential_cleanup(plan, inventory),
        deployment,
    ))
}

/// Returns what to write for one resource of a file, or `None` if it is as the file has it.
fn write_for(
    inventory: &Inventory,
    wanted: &Resource,
    old: Option<&Item>,
) -> Result<Option<Resource>> {
    let id = &wanted.id;
    let old = if id.kind == Kind::Gateway {
        Some(&inventory.gateway)
    } else {
        old
    };
    // Labels and annotations are not taken from the file, since they say who owns a resource.
    let spec = Value::clone(&wanted.written);
    let new = match old {
        Some(_) if id.kind == Kind::Gateway => with_policy_of(inventory, wanted)?,
        Some(old) => old.with_spec(spec),
        None => inventory.new_resource(id.kind, json!({"name": id.name}), spec),
    };

    if let Some(old) = old {
        if without_gateway_ref(&old.resource).has_spec_of(&without_gateway_ref(&new)) {
            return Ok(None);
        }
        // The project's members and its log would stay behind.
        if id.kind == Kind::Project && old.resource.written["org"] != new.written["org"] {
            let why = format!("{id}: spec.org: cannot change; make another Project");
            return Err(Error::Invalid(why));
        }
    }
    if id.kind.class() == KindClass::Key {
        let why = format!("{id}: keys are no part of the configuration; leave it out");
        return Err(Error::Invalid(why));
    }
    Ok(Some(new))
}

fn is_pruned(kind: Kind) -> bool {
    match kind.class() {
        KindClass::Routing => true,
        KindClass::Gateway | KindClass::Tenancy | KindClass::Key | KindClass::Release => false,
    }
}

/// Describes a deployment for the audit log: the start of its digest, and what it changes.
fn audit_target(plan: &Plan, digest: &str) -> String {
    const MAX_NAMED: usize = 10;
    let names: Vec<_> = plan
        .ids()
        .take(MAX_NAMED)
        .map(ResourceId::to_string)
        .collect();
    let count = plan.ids().count();
    format!("{digest:.19} ({count} changed: {})", names.join(", "))
}

/// Returns a copy for comparing, as a `gatewayRef` that names the default is the same as none.
fn without_gateway_ref(resource: &Resource) -> Resource {
    let mut resource = resource.clone();
    if let Some(spec) = Arc::make_mut(&mut resource.written).as_object_mut() {
        spec.shift_remove("gatewayRef");
    }
    resource
}

/// The rest of a Gateway decides what runs in the cluster and who signs in, so it may only be
/// repeated.
fn with_policy_of(inventory: &Inventory, new: &Resource) -> Result<Resource> {
    let merged = inventory.gateway_with_policy(new.written["policy"].clone());
    for (field, value) in new.written.as_object().into_iter().flatten() {
        let mut spec = Value::clone(&merged.written);
        spec[field] = value.clone();
        if !inventory.gateway.with_spec(spec).has_spec_of(&merged) {
            return Err(Error::denied(format!(
                "{}: spec.{field}: the console changes only a Gateway's policy; leave this as it \
                 is",
                new.id
            )));
        }
    }
    Ok(merged)
}

fn read(inventory: &Inventory, file: &[u8]) -> Result<BTreeMap<ResourceId, Resource>> {
    let documents = manifest::read(file);
    let gateway = &inventory.gateway.resource;
    if !(1..=MAX_DOCUMENTS).contains(&documents.len()) {
        return Err(Error::Invalid(format!(
            "the file must have 1 to {MAX_DOCUMENTS} resources of penstock.dev"
        )));
    }

    let mut resources = BTreeMap::new();
    let mut faults = Vec::new();
    for document in documents {
        let mut report = |what: String| faults.push(format!("line {}: {what}", document.line));
        let resource = match document.content {
            Content::Resource(resource) => *resource,
            Content::Secret(_) => {
                let why = "a Secret cannot be deployed here; give the credential to its Provider";
                report(why.into());
                continue;
            }
            Content::Unknown(problem) => {
                report(problem.to_string());
                continue;
            }
        };

        let id = &resource.id;
        let is_elsewhere = resource.namespace.is_some()
            && gateway.namespace.is_some()
            && resource.namespace != gateway.namespace;
        if let Err(problems) = &resource.spec {
            for problem in problems {
                report(format!("{id}: {problem}"));
            }
        } else if resource.gateway != gateway.name() || is_elsewhere {
            report(format!(
                "{id}: is not of Gateway {}; correct its gatewayRef or its namespace",
                gateway.name()
            ));
        } else if resources.contains_key(id) {
            report(format!("{id}: is declared twice; remove one"));
        } else {
            resources.insert(id.clone(), resource);
        }
    }
    Error::unless_empty(faults)?;
    Ok(resources)
}
