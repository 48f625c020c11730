//! Releases that pin a digest.

use k8s_openapi::jiff::SignedDuration;
use proptest::prelude::*;

use crate::world::{World, route};

fn pin(sequence: u32, digest: &str) -> String {
    format!("sequence: {sequence}, state: Published, digest: '{digest}'")
}

/// Serves the Route `a` for the model `x`, under a pinned Release.
fn pinned() -> (World, String) {
    let mut world = World::new("Gated");
    world.apply("Route/a", &route("x"));
    let digest = world.digest();
    world.apply("Release/r1", &pin(1, &digest));
    assert_eq!(
        (world.reason("Route/a"), world.routes()),
        ("Serving", vec!["a:x".into()])
    );
    (world, digest)
}

/// Worked out apart from the compiler, from the description in the manual.
#[test]
fn digests_never_change() {
    let mut world = World::new("Gated");
    assert_eq!(
        world.digest(),
        "sha256:1d5470ca493f59ccd1329502c2ea9c7dd06c299b3507a1c1736e6a1366fa7ec7"
    );
    world.stage(
        "Gateway/penstock",
        "deployment: {replicas: 3}, policy: {timeout: 1m, auth: {required: no}}",
    );
    world.stage("GatewayKey/k", "");
    let variants = "[{weight: 1, name: v, model: m, params: {top_p: 1.0, temperature: 0.2, user: \
                    \"é\\n\", seed: null}}]";
    world.stage(
        "Function/f",
        &format!("variants: {variants}, strategy: Experiment, gatewayRef: {{name: penstock}}"),
    );
    assert_eq!(
        world.digest(),
        "sha256:4b28e288a878d435158275d88c43f0f0a02fea0e41d5597f67bd7a24b869128d"
    );
}

#[test]
fn a_rollback_serves_history_and_holds_the_resources_that_differ() {
    let (mut world, first) = pinned();
    world.stage("Route/a", &route("y"));
    world.stage("Route/b", &route("x"));
    world.apply("Release/r2", &pin(2, &world.digest()));
    assert!(
        world
            .message("Release/r2")
            .ends_with("It added Route/b; changed Route/a")
    );
    assert!(world.message("Release/r1").ends_with(&first));

    world.apply("GatewayKey/k", "");
    world.apply("Release/r3", &pin(3, &first));
    assert_eq!(
        (world.routes(), world.snapshot().keys.len()),
        (vec!["a:x".into()], 1)
    );
    assert!(
        world
            .message("Release/r3")
            .ends_with("It changed Route/a; removed Route/b")
    );
    assert_eq!(
        [world.reason("Route/a"), world.reason("Provider/mock")],
        ["ReleaseGate", "Serving"]
    );
}

#[test]
fn one_invalid_resource_refuses_the_whole_until_it_can_be_served() {
    let (mut world, _) = pinned();
    world.stage("Route/a", &route("y"));
    world.stage("Provider/p", "type: OpenAI, credentialRef: {name: s}");
    world.apply("Release/r2", &pin(2, &world.digest()));
    assert!(
        world
            .message("Release/r2")
            .contains("refused whole, because of Provider/p: spec.credentialRef")
    );
    assert_eq!(
        (world.routes(), world.snapshot().routing.release),
        (vec!["a:x".into()], Some("r1".into()))
    );

    world
        .secrets
        .insert("s/P_API_KEY".into(), "the-credential".into());
    world.settle();
    assert_eq!(
        (world.routes(), world.snapshot().routing.release),
        (vec!["a:y".into()], Some("r2".into()))
    );
}

#[test]
fn a_release_that_waits_names_what_it_sees_and_stalls_at_its_deadline() {
    let (mut world, seen) = pinned();
    world.stage("Route/a", &route("y"));
    let wanted = world.digest();
    world.stage("Route/a", &route("x"));
    world.apply("Release/r2", &pin(2, &wanted));
    for (seconds, reason) in [(599, "Progressing"), (1, "MissingReference")] {
        world.now += SignedDuration::from_secs(seconds);
        world.settle();
        assert!(
            world.reason("Release/r2") == reason && world.message("Release/r2").contains(&seen)
        );
    }
    world.apply("Route/a", &route("y"));
    assert_eq!(world.reason("Release/r2"), "Serving");
}

#[test]
fn history_keeps_the_last_twenty_and_whatever_is_pinned() {
    let (mut world, first) = pinned();
    world.apply("Release/r2", "sequence: 2, state: Active, author: me");
    let digests: Vec<_> = (0..25)
        .map(|n| {
            world.apply(
                &format!("Route/{}", ["a", "b", "c"][n % 3]),
                &route(&format!("m{n}")),
            );
            world.digest()
        })
        .collect();
    let kept: Vec<_> = world
        .state
        .history()
        .iter()
        .map(|entry| &entry.digest)
        .collect();
    assert_eq!(
        kept,
        [&first]
            .into_iter()
            .chain(&digests[5..])
            .collect::<Vec<_>>()
    );
    assert_eq!(world.state.history()[1].author.as_deref(), Some("me"));

    world.apply("Release/r3", &pin(3, &digests[7]));
    assert_eq!(world.routes(), ["a:m6", "b:m7", "c:m5"]);
    world.apply("Release/r4", &pin(4, &first));
    assert_eq!(world.routes(), ["a:x"]);
    world.apply("Release/r5", &pin(5, &digests[0]));
    assert_eq!(world.reason("Release/r5"), "Progressing");
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    /// `World` goes through a restart after every step.
    #[test]
    fn a_pinned_commit_is_served_whole_or_not_at_all_in_any_order(
        order in Just([0, 1, 2, 3, 4, 5]).prop_shuffle(),
    ) {
        let commit = [
            ("Provider/new", "type: Mock".to_owned()),
            ("Route/b", "models: [x], targets: [{provider: new}]".to_owned()),
            ("Function/f", "models: ['new::m']".to_owned()),
            ("Gateway/penstock", "policy: {defaultProvider: new}".to_owned()),
        ];
        let (mut expected, _) = pinned();
        for (id, spec) in commit.iter() { expected.stage(id, spec); }
        expected.delete("Route/a");
        let release = pin(2, &expected.digest());
        expected.apply("Release/r2", &release);
        prop_assert_eq!(expected.routes(), ["b:x"]);

        let (mut world, _) = pinned();
        let before = world.snapshot().routing;
        for step in order {
            prop_assert_eq!(&world.snapshot().routing, &before);
            match step {
                4 => world.delete("Route/a"),
                5 => world.apply("Release/r2", &release),
                _ => world.apply(commit[step].0, &commit[step].1),
            }
        }
        prop_assert_eq!(world.snapshot().routing, expected.snapshot().routing);
        prop_assert_eq!(world.state.history(), expected.state.history());
    }
}
