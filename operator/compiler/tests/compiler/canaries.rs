//! Canaries: their steps, promotion and rollback.

use k8s_openapi::jiff::SignedDuration;
use penstock_compiler::Observed;
use penstock_snapshot::{Counts, Tally};

use crate::world::{World, route};

const STEPS: &str = "steps: [{percent: 10, duration: 1m}, {percent: 50, duration: 1m}]";

/// Serves the model `x`, and has `y` on trial under a pinned Release.
fn on_trial(more: &str) -> World {
    let mut world = World::new("Gated");
    world.stage("Route/a", &route("x"));
    world.apply("Release/r1", "sequence: 1, state: Active");
    world.stage("Route/a", &route("y"));
    let digest = world.digest();
    world.apply(
        "Release/r2",
        &format!("sequence: 2, state: Published, digest: '{digest}', canary: {{{STEPS}{more}}}"),
    );
    assert_eq!(
        (percent(&world), world.routes(), world.reason("Route/a")),
        (Some(10), vec!["a:x".into()], "Progressing")
    );
    world
}

fn percent(world: &World) -> Option<u8> {
    world.snapshot().routing.canary.map(|canary| canary.percent)
}

/// Lets time pass, after which each side has had these requests, errors and milliseconds for each
/// reply in all.
fn pass(world: &mut World, seconds: i64, stable: [u64; 3], canary: [u64; 3], complete: bool) {
    let counts = |[requests, errors, each]: [u64; 3]| Counts {
        requests,
        errors,
        micros: (requests - errors) * each * 1000,
    };
    let tally = Tally {
        trial: world.state.canary_id().unwrap_or(0),
        stable: counts(stable),
        canary: counts(canary),
    };
    world.observed = Observed {
        tally,
        complete,
        ..Observed::default()
    };
    world.now += SignedDuration::from_secs(seconds);
    world.settle();
}

#[test]
fn a_good_canary_goes_through_its_steps_and_is_promoted() {
    let mut world = on_trial("");
    pass(&mut world, 59, [900, 90, 1], [100, 11, 9], true);
    assert_eq!(percent(&world), Some(10));
    pass(&mut world, 1, [900, 90, 1], [100, 11, 9], true);
    assert_eq!(percent(&world), Some(50));
    pass(&mut world, 60, [999, 99, 1], [199, 11, 9], true);
    assert!(
        world
            .message("Release/r2")
            .contains("waiting for 100 requests"),
        "each step needs requests of its own"
    );
    pass(&mut world, 1, [999, 99, 1], [200, 11, 9], false);
    assert_eq!(percent(&world), Some(50), "a silent proxy holds it back");
    pass(&mut world, 1, [999, 99, 1], [200, 11, 9], true);
    assert_eq!(
        (percent(&world), world.routes(), world.reason("Route/a")),
        (None, vec!["a:y".into()], "Serving")
    );
    assert!(
        world
            .message("Release/r2")
            .contains("promoted: 0.0% of 100 requests failed")
    );
}

#[test]
fn more_errors_roll_it_back_at_once_and_for_good() {
    let mut world = on_trial("");
    pass(&mut world, 1, [900, 9, 1], [100, 4, 1], false);
    assert!(
        world
            .message("Release/r2")
            .contains("at step 1 (10%), 4.0% of 100 requests failed, against 1.0% of 900")
    );
    pass(&mut world, 9999, [0; 3], [0; 3], true);
    world.apply("Route/a", &route("z"));
    world.apply("Route/a", &route("y"));
    assert_eq!(
        (percent(&world), world.routes()),
        (None, vec!["a:x".into()])
    );
    assert_eq!(
        [world.reason("Release/r2"), world.reason("Route/a")],
        ["RolledBack", "ReleaseGate"]
    );
    assert_eq!(
        (
            world.snapshot().routing.release,
            world.state.history().len()
        ),
        (Some("r1".into()), 1)
    );
}

#[test]
fn latency_counts_when_it_is_asked_for() {
    let mut world = on_trial(", maxLatencyIncrease: '0.5'");
    pass(&mut world, 1, [900, 0, 100], [100, 0, 150], true);
    assert_eq!(percent(&world), Some(10));
    pass(&mut world, 1, [900, 0, 100], [100, 0, 151], true);
    assert!(
        world
            .message("Release/r2")
            .contains("replies took 151 ms to start, against 100 ms")
    );
}

#[test]
fn too_little_traffic_is_never_success() {
    let mut world = on_trial("");
    pass(&mut world, 659, [9000, 0, 1], [99, 0, 1], true);
    assert_eq!(percent(&world), Some(10));
    pass(&mut world, 1, [9000, 0, 1], [99, 0, 1], true);
    assert!(
        world.reason("Release/r2") == "RolledBack"
            && world.message("Release/r2").contains("too little traffic")
    );
}

#[test]
fn under_an_active_release_each_change_starts_a_new_trial_with_its_own_credentials() {
    let mut world = on_trial("");
    world.apply(
        "Release/r3",
        &format!("sequence: 3, state: Active, canary: {{{STEPS}}}"),
    );
    pass(&mut world, 60, [900, 0, 1], [100, 0, 1], true);
    let before = world.state.canary_id();
    world
        .secrets
        .insert("s/P_API_KEY".into(), "only-on-trial".into());
    world.apply("Provider/p", "type: OpenAI, credentialRef: {name: s}");
    assert!(percent(&world) == Some(10) && world.state.canary_id() != before);
    assert_eq!(
        (
            world.credentials.len(),
            world.snapshot().routing.providers.len()
        ),
        (1, 1)
    );
}
