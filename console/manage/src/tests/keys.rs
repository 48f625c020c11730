//! Nobody grants more than they have, or reaches another tenant's keys.

use secrecy::ExposeSecret;
use serde_json::{Value, json};

use super::*;
use crate::keys::{self, Rotation};

fn create(inventory: &Inventory, actor: &Actor, fields: Value) -> Result<Plan> {
    let created = keys::create(inventory, actor, &serde_json::from_value(fields).unwrap());
    checked(inventory, actor, created.map(|(plan, _)| plan))
}

fn listed(inventory: &Inventory, actor: &Actor) -> Vec<String> {
    let keys = keys::list(inventory, actor).unwrap();
    keys.into_iter().map(|key| key.id).collect()
}

#[test]
fn nobody_grants_a_role_above_their_own() {
    let inventory = inventory();
    for own in [Role::Manager, Role::Admin, Role::Owner] {
        for granted in Role::ALL {
            let created = create(&inventory, &actor(own), json!({"role": granted.name()}));
            assert_eq!(
                created.is_ok(),
                granted <= own,
                "{own:?} grants {granted:?}"
            );
        }
    }
}

#[test]
fn a_new_key_inherits_each_restriction_and_cannot_shed_it() {
    let inventory = inventory();
    let cases = [
        (
            "scopes: ['provider:mock']",
            json!({"scopes": ["*"]}),
            "scopes",
        ),
        (
            "environment: test",
            json!({"environment": "live"}),
            "environment",
        ),
        (
            "limits: {requestsPerMinute: 5}",
            json!({"limits": {"requestsPerMinute": 6}}),
            "requestsPerMinute",
        ),
        (
            "expiresAt: '2999-01-01T00:00:00Z'",
            json!({"expires_at": "3000-01-01T00:00:00Z"}),
            "expiry",
        ),
    ];
    for (restriction, wider, what) in cases {
        let restricted = key_actor(&format!("role: Owner, {restriction}"));
        assert!(create(&inventory, &restricted, json!({})).is_ok(), "{what}");
        assert_denied(create(&inventory, &restricted, wider), what);
    }
}

#[test]
fn a_viewer_who_manages_keys_cannot_make_one_that_calls() {
    let viewer = key_actor("role: Viewer, permissions: ['keys:manage']");
    let calling = json!({"permissions": ["proxy:write"]});
    assert_denied(create(&inventory(), &viewer, calling), "permissions");
}

#[test]
fn only_those_who_could_change_the_policy_go_above_its_limits() {
    let mut inventory = inventory();
    let policy = "policy: {limits: {perKey: {requestsPerMinute: 5}}}";
    write(&mut inventory, "Gateway/penstock", policy);
    let above = || json!({"limits": {"requestsPerMinute": 6}});

    assert!(create(&inventory, &actor(Role::Admin), above()).is_ok());
    assert_denied(
        create(&inventory, &actor(Role::Manager), above()),
        "requestsPerMinute",
    );
    assert_denied(
        create(&inventory, &tenant(Role::Owner), above()),
        "requestsPerMinute",
    );
}

#[test]
fn each_actor_sees_and_revokes_only_the_keys_of_its_tenant() {
    let mut inventory = inventory();
    write(&mut inventory, "GatewayKey/free", "");
    write(&mut inventory, "GatewayKey/of-data", "project: data");
    write(&mut inventory, "GatewayKey/of-shop", "project: acme.shop");
    write(
        &mut inventory,
        "GatewayKey/of-web",
        "project: web, role: Member",
    );

    assert_eq!(
        listed(&inventory, &actor(Role::Owner)),
        ["free", "of-data", "of-web"]
    );
    assert_eq!(listed(&inventory, &tenant(Role::Owner)), ["of-shop"]);
    for confined in [
        person("web", Role::Admin),
        key_actor("role: Owner, project: web"),
    ] {
        assert_eq!(listed(&inventory, &confined), ["of-web"]);
        assert!(keys::revoke(&inventory, &confined, "of-web").is_ok());
        for other in ["free", "of-data", "of-shop"] {
            let error = error_of(keys::revoke(&inventory, &confined, other));
            assert!(matches!(error, Error::Missing("key")), "{other}");
        }
    }
}

#[test]
fn a_key_is_made_only_in_a_project_that_the_actor_manages() {
    let inventory = inventory();
    let admin = person("web", Role::Admin);
    assert!(create(&inventory, &admin, json!({"project": "web"})).is_ok());
    assert_denied(create(&inventory, &admin, json!({})), "project");

    // Another's project gets the same answer as one that does not exist.
    for actor in [admin, tenant(Role::Owner)] {
        for project in ["data", "unknown"] {
            let error = error_of(create(&inventory, &actor, json!({"project": project})));
            assert_eq!(
                error.to_string(),
                "project: is none of yours; name one that is"
            );
        }
    }
}

#[test]
fn a_tenants_key_gets_its_prefix_and_its_organisation_whatever_it_asks_for() {
    let fields = json!({"id": "app", "org_id": DEFAULT_NAME});
    let plan = create(&inventory(), &tenant(Role::Owner), fields).unwrap();
    assert_eq!(plan.target, "acme.app");
    assert_eq!(plan.writes[0].written["org"], "acme");

    let squatting = create(&inventory(), &actor(Role::Owner), json!({"id": "acme.app"}));
    assert!(matches!(error_of(squatting), Error::Invalid(_)));
}

#[test]
fn a_key_with_a_higher_role_is_neither_rotated_nor_revoked() {
    let mut inventory = inventory();
    write(&mut inventory, "GatewayKey/boss", "role: Owner");
    let admin = actor(Role::Admin);
    assert_denied(keys::revoke(&inventory, &admin, "boss"), "above your own");
    let rotated = keys::rotate(&inventory, &admin, "boss", &Rotation::default());
    assert_denied(rotated, "above your own");
}

#[test]
fn a_token_is_stored_only_as_a_hash_and_cannot_be_claimed_twice() {
    let mut inventory = inventory();
    let created = keys::create(&inventory, &actor(Role::Owner), &Default::default());
    let (plan, token) = created.unwrap();
    let stored = crate::manifest(&plan.writes[0]).to_string();
    assert!(!stored.contains(token.expose_secret()));

    apply(&mut inventory, &plan);
    let same_token = json!({"token": token.expose_secret()});
    let error = error_of(create(&inventory, &tenant(Role::Owner), same_token));
    assert!(matches!(error, Error::Conflict(_)));
}

#[test]
fn a_rotation_without_an_overlap_ends_every_earlier_token() {
    let mut inventory = inventory();
    let owner = actor(Role::Owner);
    let plan = create(&inventory, &owner, json!({"id": "app"})).unwrap();
    apply(&mut inventory, &plan);

    for (overlap_hours, still_working) in [(Some(1.0), 1), (Some(1.0), 2), (None, 0)] {
        let rotation = Rotation {
            token: None,
            overlap_hours,
        };
        let (plan, _) = keys::rotate(&inventory, &owner, "app", &rotation).unwrap();
        apply(&mut inventory, &plan);
        assert_eq!(
            inventory.state.snapshot().keys[0].other_tokens.len(),
            still_working
        );
    }
}
