//! Which Release decides, and what it holds.

use crate::world::{World, route};

fn released() -> World {
    let mut world = World::new("Gated");
    world.apply("Route/a", &route("x"));
    assert_eq!(
        (world.reason("Route/a"), world.routes().len()),
        ("ReleaseGate", 0)
    );
    world.apply("Release/r1", "sequence: 1, state: Active");
    assert_eq!(
        (world.reason("Route/a"), world.routes()),
        ("Serving", vec!["a:x".into()])
    );
    world
}

#[test]
fn published_holds_edits_additions_and_deletions() {
    let mut world = released();
    world.apply("Release/r1", "sequence: 1, state: Published");
    assert_eq!(world.reason("Route/a"), "Serving");

    world.apply("Route/a", &route("y"));
    world.apply("Route/b", &route("z"));
    assert_eq!(
        [world.reason("Route/a"), world.reason("Route/b")],
        ["ReleaseGate"; 2]
    );
    world.delete("Route/a");
    assert!(
        world
            .message("Gateway/penstock")
            .contains("still served: Route/a")
    );
    assert_eq!(world.routes(), ["a:x"]);

    world.apply("Release/r2", "sequence: 2, state: Active");
    assert_eq!(world.routes(), ["b:z"]);
}

#[test]
fn a_draft_decides_nothing_and_a_superseded_release_never_returns() {
    let mut world = released();
    world.apply("Release/r2", "sequence: 2, state: Draft");
    assert_eq!(
        [world.reason("Release/r1"), world.reason("Release/r2")],
        ["Serving", "Draft"]
    );
    world.apply("Release/r2", "sequence: 2, state: Published");
    world.delete("Release/r2");
    world.apply("Route/a", &route("y"));
    assert_eq!(
        (world.reason("Release/r1"), world.routes()),
        ("Superseded", vec!["a:x".into()])
    );
}

#[test]
fn the_policy_is_gated_and_the_deployment_is_not() {
    let mut world = World::new("Gated");
    world.apply("Gateway/penstock", "deployment: {replicas: 3}");
    assert_eq!(world.reason("Gateway/penstock"), "Serving");
    world.apply("Gateway/penstock", "policy: {auth: {required: false}}");
    assert_eq!(world.reason("Gateway/penstock"), "ReleaseGate");
    assert!(world.snapshot().routing.policy.key_required);
}

#[test]
fn a_frozen_configuration_follows_rotations_and_revocations() {
    use secrecy::ExposeSecret;
    let mut world = released();
    world
        .secrets
        .insert("s/MY_AI_API_KEY".into(), "first-value\n".into());
    world.apply("Provider/my-ai", "type: OpenAI, credentialRef: {name: s}");
    world.apply("Release/r1", "sequence: 1, state: Published");
    world.delete("Provider/my-ai");

    world
        .secrets
        .insert("s/MY_AI_API_KEY".into(), "second-value\r\n".into());
    world.settle();
    assert_eq!(
        world
            .credentials
            .values()
            .map(ExposeSecret::expose_secret)
            .collect::<Vec<_>>(),
        ["second-value"]
    );
    world.secrets.clear();
    world.settle();
    assert!(world.credentials.is_empty() && world.snapshot().routing.credentials.is_empty());
}
