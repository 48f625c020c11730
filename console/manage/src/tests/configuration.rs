//! What even an Admin may not do to the configuration.

use serde_json::{Value, json};

use super::*;
use crate::{config, providers, releases};

/// Returns the spec of a Provider that sends the Secret `vendor` to this host.
fn provider_at(host: &str) -> String {
    let credential = "credentialRef: {name: vendor, key: key}";
    format!("type: OpenAI, mode: Managed, baseUrl: 'https://{host}/v1', {credential}")
}

fn inventory_with_credential() -> Inventory {
    let mut inventory = inventory();
    write(
        &mut inventory,
        "Provider/vendor",
        &provider_at("first.example"),
    );
    inventory
}

fn deploy(inventory: &Inventory, role: Role, file: &str, prune: bool) -> Result<Plan> {
    let deployed = config::deploy(inventory, &actor(role), file.as_bytes(), prune);
    checked(inventory, &actor(role), deployed.map(|(plan, _)| plan))
}

fn update_vendor(inventory: &Inventory, fields: Value) -> Result<Plan> {
    let owner = actor(Role::Owner);
    let fields = serde_json::from_value(fields).unwrap();
    checked(
        inventory,
        &owner,
        providers::update(inventory, &owner, "vendor", &fields),
    )
}

#[test]
fn a_provider_moves_to_another_host_only_with_a_new_credential() {
    let inventory = inventory_with_credential();
    assert!(update_vendor(&inventory, json!({"base_url": "https://first.example/v2"})).is_ok());

    let mut moved = json!({"base_url": "https://second.example/v1"});
    assert_denied(
        update_vendor(&inventory, moved.clone()),
        "key of Secret vendor",
    );

    moved["api_key"] = "sk-its-own".into();
    let plan = update_vendor(&inventory, moved).unwrap();
    assert_eq!(plan.credentials.len(), 1);
    assert!(!plan.writes[0].written.to_string().contains("sk-its-own"));
}

#[test]
fn a_deployed_file_cannot_borrow_a_stored_credential() {
    let inventory = inventory_with_credential();
    let target = "{provider: mock, credentialRef: {name: vendor, key: key}}";
    let files = [
        document("Provider/other", &provider_at("second.example")),
        document("Route/chat", &format!("models: [m], targets: [{target}]")),
    ];
    for file in files {
        assert_denied(
            deploy(&inventory, Role::Owner, &file, false),
            "key of Secret vendor",
        );
    }
}

#[test]
fn a_rollback_does_not_send_a_credential_back_to_an_address_that_it_has_left() {
    let mut inventory = inventory_with_credential();
    write(
        &mut inventory,
        "Provider/vendor",
        &provider_at("second.example"),
    );
    let owner = actor(Role::Owner);
    let rollback = releases::rollback(&inventory, &owner, None, None);
    assert_denied(
        checked(&inventory, &owner, rollback),
        "an address that it has left",
    );
}

#[test]
fn only_an_owner_stops_requiring_keys_by_an_edit_or_by_a_rollback() {
    let mut inventory = inventory();
    let keyless = "policy: {auth: {required: false}}";
    let file = document("Gateway/penstock", keyless);
    assert_denied(
        deploy(&inventory, Role::Admin, &file, false),
        "only an Owner",
    );
    assert!(deploy(&inventory, Role::Owner, &file, false).is_ok());

    write(&mut inventory, "Gateway/penstock", keyless);
    write(&mut inventory, "Gateway/penstock", "");
    let admin = actor(Role::Admin);
    let rollback = releases::rollback(&inventory, &admin, None, None);
    assert_denied(checked(&inventory, &admin, rollback), "only an Owner");
}

#[test]
fn a_deployed_file_changes_no_infrastructure_no_key_and_no_projects_organisation() {
    let inventory = inventory();
    let cases = [
        (
            "Gateway/penstock",
            "deployment: {image: other}",
            "only a Gateway's policy",
        ),
        ("GatewayKey/app", "role: Owner", "keys are no part"),
        ("Project/acme.shop", "", "spec.org: cannot change"),
        (
            "Project/new",
            "gatewayRef: {name: other}",
            "is not of Gateway penstock",
        ),
    ];
    for (id, spec, expected) in cases {
        let error = error_of(deploy(&inventory, Role::Owner, &document(id, spec), false));
        assert!(error.to_string().contains(expected), "{id}: {error}");
    }
}

#[test]
fn an_exported_file_deploys_as_no_change() {
    let inventory = inventory_with_credential();
    let file = config::export(&inventory, &actor(Role::Admin)).unwrap();
    assert!(
        deploy(&inventory, Role::Admin, &file, true)
            .unwrap()
            .is_empty()
    );
}

#[test]
fn pruning_spares_projects_keys_and_releases() {
    let mut inventory = inventory();
    write(&mut inventory, "GatewayKey/app", "");
    let file = document("Provider/new", "type: Mock");
    let plan = deploy(&inventory, Role::Admin, &file, true).unwrap();
    let deleted: Vec<_> = plan.deletes.iter().map(ToString::to_string).collect();
    assert_eq!(deleted, ["Provider/mock"]);
}

#[test]
fn a_change_that_would_break_another_resource_is_refused() {
    let mut inventory = inventory();
    write(
        &mut inventory,
        "Route/chat",
        "models: [m], targets: [{provider: mock}]",
    );
    let admin = actor(Role::Admin);
    let deletion = providers::delete(&inventory, &admin, "mock");
    let error = error_of(checked(&inventory, &admin, deletion));
    assert!(error.to_string().starts_with("Route/chat: "), "{error}");
}
