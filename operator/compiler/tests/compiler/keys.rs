//! GatewayKeys and their tokens.

use penstock_snapshot::TokenHash;

use crate::world::World;

fn holders(world: &World, token: &str) -> Vec<String> {
    world
        .snapshot()
        .keys
        .into_iter()
        .filter(|key| key.hash == TokenHash::of(token.as_bytes()))
        .map(|key| key.name)
        .collect()
}

#[test]
fn a_key_passes_a_closed_gate_and_keeps_its_token_through_an_edit() {
    let mut world = World::new("Gated");
    world.apply("GatewayKey/app", "");
    let token = world.secrets["app/token"].clone();
    world.apply("GatewayKey/app", "scopes: ['model:m']");
    assert_eq!(holders(&world, &token), ["app"]);
    assert!(world.snapshot().keys[0].scopes.is_some());
    world.delete("GatewayKey/app");
    assert!(world.snapshot().keys.is_empty());
}

#[test]
fn a_bad_edit_keeps_neither_an_old_token_alive_nor_a_suspension_from_working() {
    let mut world = World::new("Immediate");
    world
        .secrets
        .insert("mine/token".into(), "the-first-long-token".into());
    world.apply("GatewayKey/app", "tokenRef: {name: mine}");
    world
        .secrets
        .insert("mine/token".into(), "the-second-long-token".into());
    world.apply(
        "GatewayKey/app",
        "tokenRef: {name: mine}, route: nowhere, suspended: true",
    );
    assert_eq!(world.reason("GatewayKey/app"), "MissingReference");
    assert_eq!(
        (
            holders(&world, "the-first-long-token").len(),
            holders(&world, "the-second-long-token").len()
        ),
        (0, 1)
    );
    assert!(world.snapshot().keys[0].suspended);

    world.secrets.clear();
    world.settle();
    assert!(world.snapshot().keys.is_empty());
}

#[test]
fn a_token_stays_with_the_key_that_had_it() {
    let mut world = World::new("Immediate");
    world.secrets.extend(
        [
            ("one/token", "the-first-long-token"),
            ("two/token", "the-second-long-token"),
        ]
        .map(|(k, v)| (k.into(), v.into())),
    );
    world.apply("GatewayKey/z", "tokenRef: {name: one}");
    world.apply("GatewayKey/a", "tokenRef: {name: two}");
    world
        .secrets
        .insert("two/token".into(), "the-first-long-token".into());
    world.settle();
    assert_eq!(
        (
            holders(&world, "the-first-long-token"),
            world.reason("GatewayKey/a")
        ),
        (vec!["z".into()], "Conflict")
    );
}
