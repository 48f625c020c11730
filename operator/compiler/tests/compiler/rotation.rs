//! The rotation of issued tokens.

use k8s_openapi::jiff::SignedDuration;
use penstock_snapshot::TokenHash;
use proptest::prelude::*;

use crate::world::World;

fn token(world: &World) -> String {
    world.secrets["k/token"].clone()
}

fn accepts(world: &World, token: &str) -> bool {
    let key = &world.snapshot().keys[0];
    let hash = TokenHash::of(token.as_bytes());
    key.hash == hash
        || key.other_tokens.iter().any(|other| {
            other.hash == hash && other.until.is_none_or(|at| world.now.as_millisecond() < at)
        })
}

fn wait(world: &mut World, seconds: i64) {
    world.now += SignedDuration::from_secs(seconds);
    world.settle();
}

#[test]
fn a_raised_revision_rotates_once_and_the_old_token_lasts_through_the_overlap() {
    let mut world = World::new("Immediate");
    world.apply("GatewayKey/k", "");
    let first = token(&world);
    world.apply("GatewayKey/k", "rotation: {revision: 1, overlap: 1h}");
    wait(&mut world, 60);
    assert_eq!(token(&world), first);

    world.apply("GatewayKey/k", "rotation: {revision: 2, overlap: 1h}");
    wait(&mut world, 3);
    let second = token(&world);
    // As when the commit is reverted.
    world.apply("GatewayKey/k", "rotation: {revision: 1, overlap: 1h}");
    wait(&mut world, 3599);
    assert!(first != second && accepts(&world, &first));
    wait(&mut world, 1);
    assert!(!accepts(&world, &first) && token(&world) == second);
}

#[test]
fn a_schedule_rotates_by_age() {
    let mut world = World::new("Immediate");
    world.apply("GatewayKey/k", "rotation: {every: 2160h}");
    let first = token(&world);
    for (seconds, rotated) in [(2160 * 3600 - 1, false), (1, false), (3, true)] {
        wait(&mut world, seconds);
        assert_eq!(token(&world) != first, rotated);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]
    #[test]
    fn no_app_gets_a_token_before_the_proxies_have_it(
        steps in prop::collection::vec((1..5u32, 0..8i64), 1..12),
    ) {
        let mut world = World::new("Immediate");
        world.apply("GatewayKey/k", "");
        for (revision, seconds) in steps {
            let served = world.snapshot().keys.remove(0);
            let before = token(&world);
            world.now += SignedDuration::from_secs(seconds);
            let spec = format!("rotation: {{revision: {revision}, every: 10s, overlap: 1s}}");
            world.apply("GatewayKey/k", &spec);

            let hash = TokenHash::of(token(&world).as_bytes());
            let is_announced = served.other_tokens.iter().any(|other| other.hash == hash);
            prop_assert!(served.hash == hash || is_announced);
            prop_assert!(accepts(&world, &before) && accepts(&world, &token(&world)));
        }
    }
}
