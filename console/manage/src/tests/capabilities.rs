//! Who may do what: each role against each capability and each operation.

use super::*;
use crate::Capability::{self, Call, Configure, Inspect, Keys, Members, Projects, Read};
use crate::keys::{NewKey, Rotation};
use crate::projects::ProjectFields;
use crate::providers::ProviderFields;
use crate::releases::NewRelease;
use crate::{config, keys, projects, providers, releases};

const ALL: [Capability; 7] = [Read, Call, Inspect, Keys, Projects, Members, Configure];

fn capabilities(actor: &Actor) -> Vec<Capability> {
    ALL.into_iter()
        .filter(|capability| actor.may(*capability))
        .collect()
}

#[test]
fn each_role_has_exactly_its_capabilities() {
    for role in Role::ALL {
        let expected: &[Capability] = match role {
            Role::Viewer => &[Read, Inspect],
            Role::Member | Role::Developer => &[Read, Call, Inspect],
            Role::Manager => &[Read, Call, Inspect, Keys, Projects],
            Role::Admin | Role::Owner => &ALL,
        };
        assert_eq!(capabilities(&actor(role)), expected, "{role:?}");
    }
}

#[test]
fn another_organisation_neither_sees_nor_changes_the_configuration() {
    for role in Role::ALL {
        let mut expected = capabilities(&actor(role));
        expected.retain(|capability| ![Inspect, Configure].contains(capability));
        assert_eq!(capabilities(&tenant(role)), expected, "{role:?}");
    }
}

#[test]
fn an_anonymous_actor_only_reads_and_calls() {
    let anonymous = actor_of_kind(ActorKind::Anonymous);
    assert_eq!(capabilities(&anonymous), [Read, Call]);
}

#[test]
fn the_local_user_and_the_organisations_admins_may_do_everything() {
    let inventory = inventory_with_key();
    let everything = allowed_operations(&inventory, &actor(Role::Owner));
    let admin = ActorKind::Person {
        role: Role::Admin,
        projects: None,
    };
    for kind in [ActorKind::LocalUser, admin] {
        let actor = actor_of_kind(kind);
        assert_eq!(capabilities(&actor), ALL, "{actor:?}");
        assert_eq!(allowed_operations(&inventory, &actor), everything);
    }
}

#[test]
fn a_restriction_on_an_owners_key_takes_away_what_could_lift_it() {
    let cases: [(&str, &[Capability]); 6] = [
        ("project: web", &[Inspect, Projects, Members, Configure]),
        ("scopes: ['provider:mock']", &[Members, Configure]),
        ("route: chat", &[Members, Configure]),
        ("environment: test", &[Members]),
        ("limits: {requestsPerMinute: 1}", &[Members]),
        ("expiresAt: '2999-01-01T00:00:00Z'", &[Members]),
    ];
    for (restriction, expected) in cases {
        let restricted = key_actor(&format!("role: Owner, {restriction}"));
        let lost: Vec<_> = ALL
            .into_iter()
            .filter(|capability| !restricted.may(*capability))
            .collect();
        assert_eq!(lost, expected, "{restriction}");
    }
}

#[test]
fn a_person_manages_keys_only_as_an_admin_of_a_project() {
    assert!(person("web", Role::Admin).may(Keys));
    assert!(!person("web", Role::Member).may(Keys));
}

/// Tries every operation, through the checks of a commit, and names those that are allowed.
fn allowed_operations(inventory: &Inventory, actor: &Actor) -> Vec<&'static str> {
    let commit = |plan| checked(inventory, actor, plan).is_ok();
    let project = ProjectFields {
        name: Some("New".into()),
        ..ProjectFields::default()
    };
    let provider = ProviderFields {
        type_: Some("Mock".into()),
        ..ProviderFields::default()
    };
    let new_provider = ProviderFields {
        name: Some("new".into()),
        type_: Some("Mock".into()),
        ..ProviderFields::default()
    };
    let created = keys::create(inventory, actor, &NewKey::default());
    let rotated = keys::rotate(inventory, actor, "app", &Rotation::default());
    let file = document("Provider/new", "type: Mock");
    let deployed = config::deploy(inventory, actor, file.as_bytes(), false);

    let outcomes = [
        ("provider.list", providers::list(inventory, actor).is_ok()),
        ("release.list", releases::list(inventory, actor).is_ok()),
        ("key.list", keys::list(inventory, actor).is_ok()),
        ("key.create", commit(created.map(|(plan, _)| plan))),
        ("key.rotate", commit(rotated.map(|(plan, _)| plan))),
        ("key.revoke", commit(keys::revoke(inventory, actor, "app"))),
        (
            "project.create",
            commit(projects::create(inventory, actor, &project)),
        ),
        (
            "project.update",
            commit(projects::update(inventory, actor, "web", &project)),
        ),
        (
            "project.delete",
            commit(projects::delete(inventory, actor, "web")),
        ),
        (
            "provider.create",
            commit(providers::create(inventory, actor, &new_provider)),
        ),
        (
            "provider.update",
            commit(providers::update(inventory, actor, "mock", &provider)),
        ),
        (
            "provider.delete",
            commit(providers::delete(inventory, actor, "mock")),
        ),
        (
            "provider.default",
            commit(providers::set_default(inventory, actor, Some("mock"))),
        ),
        (
            "release.create",
            commit(releases::create(inventory, actor, &NewRelease::default())),
        ),
        (
            "release.rollback",
            commit(releases::rollback(inventory, actor, None, None)),
        ),
        (
            "release.compare",
            releases::compare(inventory, actor, None, None).is_ok(),
        ),
        ("config.export", config::export(inventory, actor).is_ok()),
        ("config.deploy", commit(deployed.map(|(plan, _)| plan))),
    ];
    let allowed = outcomes.into_iter().filter(|(_, is_allowed)| *is_allowed);
    allowed.map(|(operation, _)| operation).collect()
}

fn inventory_with_key() -> Inventory {
    let mut inventory = inventory();
    write(
        &mut inventory,
        "GatewayKey/app",
        &format!("tokenSha256: {}", "a".repeat(64)),
    );
    inventory
}

#[test]
fn each_role_may_make_exactly_its_operations() {
    let inventory = inventory_with_key();
    let everything = allowed_operations(&inventory, &actor(Role::Owner));
    assert_eq!(everything.len(), 18, "{everything:?}");

    let of_everyone = ["provider.list", "release.list"];
    let of_managers = [
        "key.list",
        "key.create",
        "key.rotate",
        "key.revoke",
        "project.create",
    ];
    for role in Role::ALL {
        let expected = match role {
            Role::Viewer | Role::Member | Role::Developer => of_everyone.to_vec(),
            Role::Manager => [&of_everyone[..], &of_managers[..]].concat(),
            Role::Admin | Role::Owner => everything.clone(),
        };
        assert_eq!(
            allowed_operations(&inventory, &actor(role)),
            expected,
            "{role:?}"
        );
    }
}

#[test]
fn another_organisation_only_makes_keys_and_projects_of_its_own() {
    let inventory = inventory_with_key();
    for role in Role::ALL {
        let expected: &[&str] = if role >= Role::Manager {
            &["key.list", "key.create", "project.create"]
        } else {
            &[]
        };
        assert_eq!(
            allowed_operations(&inventory, &tenant(role)),
            expected,
            "{role:?}"
        );
    }
}

#[test]
fn without_console_manage_even_an_owner_only_reads() {
    let mut inventory = inventory_with_key();
    inventory.is_writable = false;
    assert_eq!(
        allowed_operations(&inventory, &actor(Role::Owner)),
        [
            "provider.list",
            "release.list",
            "key.list",
            "release.compare",
            "config.export"
        ]
    );
}

#[test]
fn a_closed_gate_stops_changes_of_the_configuration_but_not_of_keys() {
    let mut inventory = inventory_with_key();
    write(
        &mut inventory,
        "Release/r2",
        "sequence: 2, state: Published",
    );
    let allowed = allowed_operations(&inventory, &actor(Role::Owner));
    for operation in ["key.create", "key.rotate", "key.revoke", "release.create"] {
        assert!(allowed.contains(&operation), "{operation}");
    }
    for operation in [
        "project.create",
        "provider.delete",
        "provider.default",
        "config.deploy",
    ] {
        assert!(!allowed.contains(&operation), "{operation}");
    }
}
