//! Projects, and the keys that belong to them.

use penstock_snapshot::{Limit, LimitAlert, LimitSubject, Role};

use crate::world::{World, route};

const GUEST: &str = "GatewayKey/shop/app";
const JOIN: &str = "gatewayRef: {namespace: llm}, project: checkout";

#[test]
fn a_key_from_elsewhere_needs_a_released_invitation() {
    let mut world = World::new("Gated");
    world.apply(GUEST, &format!("{JOIN}, role: Owner"));
    let turned_away = world.message(GUEST).to_owned();
    world.apply("Project/checkout", "namespaces: [other]");
    assert_eq!(world.message(GUEST), turned_away);
    world.apply("Project/checkout", "namespaces: [shop]");
    assert_eq!(world.reason(GUEST), "ReleaseGate");
    assert!(world.secrets.is_empty() && world.snapshot().keys.is_empty());

    world.apply("Release/r1", "state: Active");
    assert!(world.secrets.contains_key("shop/app/token"));
    assert_eq!(world.snapshot().keys[0].role, Role::Developer);
    world.apply("Project/checkout", "");
    assert_eq!(
        (world.reason(GUEST), world.snapshot().keys.len()),
        ("MissingReference", 0)
    );
}

#[test]
fn a_projects_route_may_share_a_model_with_others() {
    let mut world = World::new("Immediate");
    world.apply("Project/a", "");
    for (name, project) in [
        ("all", ""),
        ("own", "project: a,"),
        ("twice", "project: a,"),
        ("lost", "project: b,"),
    ] {
        world.apply(
            &format!("Route/{name}"),
            &format!("{project} {}", route("x")),
        );
    }
    assert_eq!(world.routes(), ["all:x", "own:x"]);
    assert_eq!(
        [world.reason("Route/twice"), world.reason("Route/lost")],
        ["Conflict", "MissingReference"]
    );
}

#[test]
fn a_breach_revokes_the_locked_keys_until_an_edit() {
    let mut world = World::new("Immediate");
    world.apply(
        "Project/p",
        r#"limits: {totalRequests: 5}, revokeKeysOnBreach: true"#,
    );
    for (name, spec) in [
        ("a", "project: p"),
        ("b", "project: p"),
        ("c", "defaultProject: p"),
    ] {
        world.apply(&format!("GatewayKey/{name}"), spec);
    }
    let revoked = |world: &World| {
        world
            .snapshot()
            .keys
            .iter()
            .map(|key| key.revoked)
            .collect::<Vec<_>>()
    };
    let breach = LimitAlert {
        subject: LimitSubject::Project("p".into()),
        limit: Limit::TotalRequests,
        amount: 5,
        percent: 100,
        resets: None,
    };
    world.observed.limits.crossings.insert(breach);
    world.settle();
    assert_eq!(
        (revoked(&world), world.reason("GatewayKey/a")),
        (vec![true, true, false], "BudgetBreached")
    );

    world.apply("GatewayKey/a", "project: p, rotation: {revision: 2}");
    world.apply("GatewayKey/b", "project: p, scopes: [nonsense]");
    assert_eq!(
        revoked(&world),
        [true, true, false],
        "the old token is still the key's"
    );
    world.now += k8s_openapi::jiff::SignedDuration::from_secs(3);
    world.settle();
    assert_eq!(revoked(&world), [false, true, false]);
    world.apply("Project/p", "limits: {totalRequests: 5}");
    assert_eq!(revoked(&world), [false; 3]);
}

#[test]
fn bad_limits_and_prices_name_their_field() {
    let cases = [
        (
            "GatewayKey/k",
            "limits: {requestsPerMinute: -1}",
            "spec.limits.requestsPerMinute: must be at least 1",
        ),
        (
            "GatewayKey/k",
            "limits: {costPerDay: 25}",
            "spec.limits.costPerDay: must be a string; put it in quotes",
        ),
        (
            "GatewayKey/k",
            "limits: {costPerDay: '-5'}",
            "spec.limits.costPerDay: must be US dollars",
        ),
        (
            "GatewayKey/k",
            "expiresAt: tomorrow",
            "spec.expiresAt: must be a time",
        ),
        (
            "GatewayKey/k",
            "project: a, defaultProject: b",
            "spec.defaultProject: project locks the key",
        ),
        (
            "Project/p",
            "limits: {costPerMonth: '10000000'}",
            "spec.limits.costPerMonth: must be dollars from 0 to",
        ),
        (
            "Project/p",
            "scopes: ['team:x']",
            "spec.scopes[0]: must be *",
        ),
        (
            "Project/p",
            "revokeKeysOnBreach: true",
            "spec.revokeKeysOnBreach: needs a budget",
        ),
        (
            "Provider/p",
            "type: Mock, models: [{name: x, price: {input: '1'}}]",
            "spec.models[0].price: needs input and output",
        ),
        (
            "Gateway/penstock",
            "redis: {urlRef: {name: db}}",
            "spec.redis.urlRef: REDIS_URL in Secret db must be a URL",
        ),
    ];
    for (id, spec, expected) in cases {
        let mut world = World::new("Immediate");
        world
            .secrets
            .insert("db/REDIS_URL".into(), "cache.internal:6379".into());
        world.apply(id, spec);
        assert!(
            world.message(id).starts_with(expected),
            "{}",
            world.message(id)
        );
    }
}
