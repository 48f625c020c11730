//! What is served as resources come, change and go.

use std::collections::BTreeSet;

use k8s_openapi::jiff::Timestamp;
use penstock_compiler::Verdict;
use penstock_compiler::status::{Fleet, status};
use penstock_crds::Status;
use proptest::prelude::*;

use crate::world::{World, route};

#[test]
fn a_bad_resource_stops_only_what_depends_on_it() {
    let mut world = World::new("Immediate");
    world.apply(
        "Provider/keyless",
        "type: OpenAI, credentialRef: {name: absent}",
    );
    world.apply(
        "Route/dependent",
        "models: [y], targets: [{provider: keyless}]",
    );
    world.apply("Route/fine", &route("x"));
    assert_eq!(world.reason("Route/dependent"), "MissingReference");
    assert_eq!(world.routes(), ["fine:x"]);
}

#[test]
fn a_bad_edit_leaves_the_last_good_version_serving() {
    let mut world = World::new("Immediate");
    world.apply("Route/a", &route("x"));
    for bad in ["models: 7", "models: [y], targets: [{provider: gone}]"] {
        world.apply("Route/a", bad);
        assert!(
            world
                .message("Route/a")
                .ends_with("(its last good version is still served)")
        );
        assert_eq!(world.routes(), ["a:x"]);
    }
}

#[test]
fn deleting_the_last_route_is_a_change() {
    let mut world = World::new("Immediate");
    world.apply("Route/a", &route("x"));
    let before = world.state.revision();
    world.delete("Route/a");
    assert!(world.routes().is_empty() && world.state.revision() > before);
}

#[test]
fn a_model_stays_with_the_route_that_serves_it_and_else_goes_to_the_first_by_name() {
    let mut world = World::new("Immediate");
    world.stage("Route/c", &route("x"));
    world.apply("Route/b", &route("x"));
    world.apply("Route/a", &route("x"));
    assert_eq!(world.routes(), ["b:x"]);
    assert_eq!(
        world.message("Route/a"),
        "spec.models[0]: Route b already has the model x; change one of the two"
    );
    world.delete("Route/b");
    assert_eq!(world.routes(), ["a:x"]);
}

#[test]
fn two_routes_can_swap_their_models() {
    let mut world = World::new("Immediate");
    world.apply("Route/a", &route("x"));
    world.apply("Route/b", &route("y"));
    world.apply("Route/a", &route("y"));
    world.apply("Route/b", &route("x"));
    assert_eq!(world.routes(), ["a:y", "b:x"]);
}

#[test]
fn ready_waits_for_the_slowest_proxy() {
    let verdict = Verdict::Serving {
        since: 5,
        message: String::new(),
        warnings: vec![],
    };
    let ready = |fleet| {
        status(
            &verdict,
            fleet,
            1,
            &Status::default(),
            Timestamp::UNIX_EPOCH,
        )
        .conditions[0]
            .status
            == "True"
    };
    assert_eq!(
        [
            Fleet::Absent,
            Fleet::Silent(None),
            Fleet::At(4),
            Fleet::At(5),
            Fleet::At(9)
        ]
        .map(ready),
        [false, false, false, true, true]
    );
}

proptest! {
    #[test]
    fn no_sequence_of_edits_serves_a_model_twice_or_passes_a_closed_gate(
        edits in prop::collection::vec(
            (0..4usize, prop::collection::btree_set("[xyz]", 0..3), 0..8u8),
            1..12,
        ),
    ) {
        let mut world = World::new("Gated");
        let mut open = false;
        for (route_number, models, action) in edits {
            let id = format!("Route/r{route_number}");
            let before = world.routes();
            match action {
                0 => world.delete(&id),
                1 | 2 => {
                    open = !open;
                    let spec = if open { "state: Active" } else { "state: Published" };
                    world.apply("Release/r", spec);
                }
                _ => world.apply(&id, &route(&Vec::from_iter(models).join(","))),
            }
            let routes = world.snapshot().routing.routes.into_values();
            let served: Vec<_> = routes.flat_map(|route| route.models).collect();
            prop_assert_eq!(BTreeSet::from_iter(&served).len(), served.len());
            prop_assert!(open || world.routes() == before);
        }
    }
}
