//! A project is seen and changed only by its own tenant.

use serde_json::{Value, json};

use super::*;
use crate::projects;

fn update(inventory: &Inventory, actor: &Actor, id: &str, fields: Value) -> Result<Plan> {
    let fields = serde_json::from_value(fields).unwrap();
    checked(
        inventory,
        actor,
        projects::update(inventory, actor, id, &fields),
    )
}

#[test]
fn each_actor_sees_only_its_own_projects() {
    let inventory = inventory();
    let listed = |actor: Actor| -> Vec<_> {
        let projects = projects::list(&inventory, &actor);
        projects.into_iter().map(|project| project.id).collect()
    };
    assert_eq!(listed(actor(Role::Viewer)), ["data", "web"]);
    assert_eq!(listed(tenant(Role::Owner)), ["acme.shop"]);
    assert_eq!(listed(person("web", Role::Member)), ["web"]);
    assert_eq!(listed(key_actor("role: Owner, project: data")), ["data"]);

    let foreign = projects::delete(&inventory, &actor(Role::Owner), "acme.shop");
    assert!(matches!(error_of(foreign), Error::Missing("project")));
}

#[test]
fn a_projects_admin_edits_it_and_only_its_owner_deletes_it() {
    let inventory = inventory();
    for role in [Role::Member, Role::Admin, Role::Owner] {
        let person = person("web", role);
        let edited = update(&inventory, &person, "web", json!({"name": "Web"}));
        assert_eq!(edited.is_ok(), role >= Role::Admin, "{role:?}");
        let deleted = projects::delete(&inventory, &person, "web");
        assert_eq!(deleted.is_ok(), role == Role::Owner, "{role:?}");
    }
}

#[test]
fn nobody_raises_limits_that_were_set_for_them() {
    let mut inventory = inventory();
    let policy = "policy: {limits: {perProject: {requestsPerMinute: 5}}}";
    write(&mut inventory, "Gateway/penstock", policy);
    let limits = |amount: u64| json!({"limits": {"requestsPerMinute": amount}});
    let owner = tenant(Role::Owner);

    assert_denied(
        update(&inventory, &person("web", Role::Owner), "web", limits(1)),
        "Admin",
    );
    assert!(update(&inventory, &owner, "acme.shop", limits(5)).is_ok());
    assert_denied(
        update(&inventory, &owner, "acme.shop", limits(6)),
        "above the gateway's",
    );

    // With scopes, the project spends the gateway's credentials, and its limits are the terms.
    write(
        &mut inventory,
        "Project/acme.shop",
        "org: acme, scopes: ['*']",
    );
    assert_denied(
        update(&inventory, &owner, "acme.shop", limits(1)),
        "own organisation",
    );
}

#[test]
fn a_project_with_keys_is_not_deleted() {
    let mut inventory = inventory();
    write(&mut inventory, "GatewayKey/app", "project: web");
    let deleted = projects::delete(&inventory, &actor(Role::Owner), "web");
    assert!(matches!(error_of(deleted), Error::Conflict(_)));
}

#[test]
fn a_resource_from_elsewhere_is_not_changed_and_a_tenant_does_not_learn_its_origin() {
    let mut inventory = inventory();
    for member in &mut inventory.members {
        member.origin = Some("the file private.yaml:1".into());
    }
    let refusal = |actor: Actor, id| {
        error_of(update(&inventory, &actor, id, json!({"name": "New"}))).to_string()
    };
    assert!(refusal(actor(Role::Owner), "web").contains("comes from the file private.yaml:1"));
    assert!(refusal(tenant(Role::Owner), "acme.shop").contains("the gateway's own manifests"));
}
