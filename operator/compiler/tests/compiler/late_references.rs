//! A reference that is a moment late does not stall its resource.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use penstock_compiler::status::{Fleet, status, wait_for_references};
use penstock_compiler::{Problem, Verdict};
use penstock_crds::Status;
use proptest::prelude::*;

use crate::world::World;

/// Returns the status as the operator writes it at this second, and how long until it would look
/// again.
fn report(
    problems: &[Problem],
    generation: i64,
    previous: &Status,
    second: i64,
) -> (Status, Option<Duration>) {
    let verdict = Verdict::Stalled {
        problems: problems.to_vec(),
        last_good: false,
    };
    let now = Timestamp::from_second(second).unwrap();
    let mut next = status(&verdict, Fleet::At(1), generation, previous, now);
    let recheck_in = wait_for_references(&mut next, &verdict, previous, now);
    (next, recheck_in)
}

fn is_stalled(status: &Status) -> bool {
    status.condition("Stalled").is_some()
}

#[test]
fn a_missing_reference_is_reconciling_for_thirty_seconds_and_then_stalled_for_good() {
    let missing = [Problem::missing("spec.credentialRef", "there is no Secret")];
    let pending = Verdict::Pending {
        message: "Waiting since long before".into(),
    };
    let earlier = status(
        &pending,
        Fleet::Absent,
        1,
        &Status::default(),
        Timestamp::UNIX_EPOCH,
    );

    let (first, recheck_in) = report(&missing, 1, &earlier, 1000);
    assert!(first.condition("Reconciling").is_some() && !is_stalled(&first));
    assert_eq!(report(&missing, 1, &first, 1030).0, first);

    let (stalled, recheck_in) = report(
        &missing,
        1,
        &first,
        1000 + recheck_in.unwrap().as_secs().cast_signed(),
    );
    assert!(is_stalled(&stalled) && recheck_in.is_none());
    assert_eq!(report(&missing, 1, &stalled, 2000).0, stalled);
    assert!(
        !is_stalled(&report(&missing, 2, &stalled, 2000).0),
        "an edit gets no time of its own"
    );
}

#[test]
fn a_mistake_beside_a_missing_reference_is_stalled_at_once() {
    let problems = [
        Problem::missing("spec.a", "is missing"),
        Problem::invalid("spec.b", "is wrong"),
    ];
    assert!(is_stalled(&report(&problems, 1, &Status::default(), 0).0));
}

/// A commit that has every kind of reference. An id with `Secret/` stands for that value.
const COMMIT: [(&str, &str); 14] = [
    ("Secret/vendor/VENDOR_API_KEY", "a-credential"),
    ("Secret/database/DSN", "postgres://database/log"),
    ("Secret/own/token", "a-token-of-the-teams-own"),
    (
        "Provider/vendor",
        "type: OpenAI, mode: Managed, credentialRef: {name: vendor}, models: [{name: large}]",
    ),
    (
        "Provider/spare",
        "type: Mock, models: [{name: small}], fallback: [vendor]",
    ),
    ("Project/shop", "namespaces: [shop]"),
    (
        "Route/chat",
        "models: [chat], targets: [{provider: vendor, model: large}, {model: small}]",
    ),
    (
        "Route/own",
        "project: shop, models: [own], targets: [{provider: spare}], semanticCache: \
         {embeddingRoute: embed}",
    ),
    (
        "Route/embed",
        "endpoint: Embeddings, models: [embed], targets: [{provider: spare}]",
    ),
    ("Function/judge", "models: [large, small]"),
    (
        "GatewayKey/app",
        "project: shop, route: own, tokenRef: {name: own}",
    ),
    (
        "GatewayKey/shop/guest",
        "gatewayRef: {name: penstock, namespace: llm}, project: shop",
    ),
    ("Release/r1", "sequence: 1, state: Active"),
    ("Release/draft", "sequence: 2, state: Draft"),
];
const GATEWAY: &str = "storage: {postgres: {dsnRef: {name: database}}}, policy: \
                       {defaultProvider: vendor, firewall: {classifier: {function: judge}}, \
                       cache: {}}";

fn sync(world: &mut World, (id, content): (&str, &str)) {
    match id.strip_prefix("Secret/") {
        Some(key) => drop(world.secrets.insert(key.into(), content.into())),
        None => world.stage(id, content),
    }
    world.settle();
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]
    #[test]
    fn no_order_of_a_good_first_sync_is_ever_stalled(
        order in Just(COMMIT.to_vec()).prop_shuffle(),
        is_pinned: bool,
    ) {
        let mut whole = World::default();
        whole.stage("Gateway/penstock", GATEWAY);
        for step in COMMIT {
            sync(&mut whole, step);
        }
        let pin = format!("sequence: 1, state: Published, digest: '{}'", whole.digest());

        let mut world = World::default();
        world.stage("Gateway/penstock", GATEWAY);
        for (id, content) in order {
            let content = if is_pinned && id == "Release/r1" { &pin } else { content };
            sync(&mut world, (id, content));
            prop_assert_eq!(world.stalled(), Vec::<String>::new());
        }
        for (id, _) in COMMIT {
            if id.starts_with("Secret/") || id == "Release/draft" {
                continue;
            }
            prop_assert_eq!(world.reason(id), "Serving", "{}: {}", id, world.message(id));
        }
    }
}
