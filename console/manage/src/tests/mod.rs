//! Runs the operations against inventories that are made from manifests.

mod capabilities;
mod configuration;
mod keys;
mod projects;

use std::sync::Arc;

use jiff::Timestamp;
use penstock_compiler::manifest::{self, Content};
use penstock_compiler::{Placeholders, Resource, State, compile};
use penstock_crds::{API_VERSION, Status};
use penstock_snapshot::{DEFAULT_NAME, Key, Role};

use crate::{Actor, ActorKind, Error, Inventory, Item, Plan, Result};

/// Returns a manifest, given `Kind/name` and the inside of its spec's braces.
fn document(id: &str, spec: &str) -> String {
    let (kind, name) = id.split_once('/').unwrap();
    format!(
        "---\napiVersion: {API_VERSION}\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: \
         {{{spec}}}\n"
    )
}

fn resource(id: &str, spec: &str) -> Resource {
    match manifest::read(document(id, spec).as_bytes())
        .remove(0)
        .content
    {
        Content::Resource(resource) if resource.spec.is_ok() => *resource,
        other => panic!("{id} is not valid: {other:?}"),
    }
}

fn item(resource: Arc<Resource>) -> Item {
    Item {
        resource,
        status: Status::default(),
        origin: None,
    }
}

/// Returns the inventory of a Gateway with an open gate, a Provider `mock` and two tenants: its own
/// organisation with the Projects `web` and `data`, and `acme` with the Project `acme.shop`.
fn inventory() -> Inventory {
    let mut inventory = Inventory {
        gateway: item(resource("Gateway/penstock", "").into()),
        members: Vec::new(),
        state: Arc::new(State::default()),
        is_writable: true,
        taken: Default::default(),
    };
    write(&mut inventory, "Release/r1", "sequence: 1, state: Active");
    write(&mut inventory, "Provider/mock", "type: Mock");
    write(&mut inventory, "Project/web", "");
    write(&mut inventory, "Project/data", "");
    write(&mut inventory, "Project/acme.shop", "org: acme");
    inventory
}

/// Writes a resource without any check.
fn write(inventory: &mut Inventory, id: &str, spec: &str) {
    apply(inventory, &Plan::write("test", resource(id, spec)));
}

/// Carries a plan out, and compiles the result as the operator would.
fn apply(inventory: &mut Inventory, plan: &Plan) {
    let after = plan.applied_to(inventory);
    let now = Timestamp::now();
    let compiled = compile(
        &after.gateway,
        &after.members,
        &Placeholders,
        &inventory.state,
        now,
    );
    inventory.state = compiled.state.into();
    inventory.gateway = item(after.gateway);
    inventory.members = after.members.into_iter().map(item).collect();
}

/// Returns a key of the Gateway's own organisation with no restriction but its role.
fn actor(role: Role) -> Actor {
    let key = Key {
        role,
        ..Key::default()
    };
    actor_of_kind(ActorKind::Key(key.into()))
}

fn actor_of_kind(kind: ActorKind) -> Actor {
    Actor {
        name: "caller".into(),
        org: DEFAULT_NAME.into(),
        kind,
    }
}

/// Returns a key of the organisation `acme`.
fn tenant(role: Role) -> Actor {
    Actor {
        org: "acme".into(),
        ..actor(role)
    }
}

/// Returns a person who is a Member of the organisation, and has a role in one project.
fn person(project: &str, role: Role) -> Actor {
    Actor {
        name: "pat@example.com".into(),
        org: DEFAULT_NAME.into(),
        kind: ActorKind::Person {
            role: Role::Member,
            projects: Some([(project.to_owned(), role)].into()),
        },
    }
}

/// Returns the actor for a GatewayKey with this spec.
fn key_actor(spec: &str) -> Actor {
    let mut inventory = inventory();
    write(
        &mut inventory,
        "Route/chat",
        "models: [m], targets: [{provider: mock}]",
    );
    write(&mut inventory, "GatewayKey/caller", spec);
    let key = inventory.state.snapshot().keys.remove(0);
    actor_of_kind(ActorKind::Key(key.into()))
}

/// Returns the plan if it passes the checks of a commit.
fn checked(inventory: &Inventory, actor: &Actor, plan: Result<Plan>) -> Result<Plan> {
    let plan = plan?;
    plan.check(inventory, actor)?;
    Ok(plan)
}

#[track_caller]
fn error_of<T>(result: Result<T>) -> Error {
    match result {
        Ok(_) => panic!("it is allowed"),
        Err(error) => error,
    }
}

#[track_caller]
fn assert_denied<T>(result: Result<T>, part: &str) {
    let error = error_of(result);
    let is_as_expected = matches!(&error, Error::Denied(why) if why.contains(part));
    assert!(is_as_expected, "{part}: {error:?}");
}
