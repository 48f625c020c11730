//! Mistakes in resources, and what is said about them.

use crate::world::World;

/// A resource, its spec, and how its message starts.
const CASES: &[(&str, &str, &str)] = &[
    (
        "Provider/p",
        "type: OpenAI, baseURL: x",
        "spec.baseURL: unknown field; did you mean baseUrl?",
    ),
    ("Provider/p", "type: openai", "spec.type: must be one of"),
    (
        "Provider/p",
        "type: OpenAI, timeout: 30",
        "spec.timeout: needs a unit",
    ),
    (
        "Provider/p",
        "type: OpenAI, timeout: 0s",
        "spec.timeout: must be above zero",
    ),
    (
        "Provider/p",
        "type: OpenAI, timeout: 99999999999999999999999h",
        "spec.timeout: must be at most 24h",
    ),
    (
        "Provider/p",
        "type: HTTP",
        "spec.baseUrl: type HTTP has no default address",
    ),
    (
        "Provider/p",
        "type: OpenAI, baseUrl: 'localhost:8000'",
        "spec.baseUrl: must be an http or https URL",
    ),
    (
        "Provider/p",
        "type: OpenAI, baseUrl: 'https://me:hunter2@example.com'",
        "spec.baseUrl: must not hold a user",
    ),
    (
        "Provider/p",
        "type: OpenAI, baseUrl: 'https://example.com/v1/chat/completions'",
        "spec.baseUrl: must stop before",
    ),
    (
        "Provider/p",
        "type: OpenAI, baseUrl: 'https://example.com', pathPrefix: /a/../b",
        "spec.pathPrefix: must not hold",
    ),
    (
        "Provider/p",
        "type: OpenAI, headers: {'a b': c}",
        "spec.headers.a b: is not a header name",
    ),
    (
        "Provider/p",
        "type: OpenAI, headers: {a: \"hunter2\\r\\nb: c\"}",
        "spec.headers.a: cannot be sent",
    ),
    (
        "Provider/p",
        "type: OpenAI, headers: {Authorization: hunter2}",
        "spec.headers.Authorization: carries a credential",
    ),
    (
        "Provider/p",
        "type: OpenAI, credentialRef: hunter2",
        "spec.credentialRef: must be a mapping, as in {name: ...}",
    ),
    (
        "Provider/p",
        "type: OpenAI, mode: Managed",
        "spec.credentialRef: mode Managed needs",
    ),
    (
        "Provider/p",
        "type: OpenAI, routePrefix: /v1/x",
        "spec.routePrefix: must not start with",
    ),
    (
        "Provider/p",
        "type: Mock, fallback: [p]",
        "spec.fallback[0]: the fallbacks form a cycle, p -> p;",
    ),
    (
        "Provider/p",
        "type: Bedrock",
        "spec.region: type Bedrock needs a region",
    ),
    (
        "Provider/p",
        "type: OpenAI, signIn: {cloud: Azure}",
        "spec.signIn: set either secretName or workloadIdentity",
    ),
    (
        "Provider/p",
        "type: OpenAI, signIn: {cloud: Azure, workloadIdentity: true}",
        "spec.signIn.workloadIdentity: goes only to",
    ),
    (
        "Provider/p",
        "type: Bedrock, region: us-east-1, signIn: {cloud: AWS, secretName: absent}",
        "spec.signIn.secretName: no such",
    ),
    (
        "Route/r",
        "models: [x]",
        "spec: set exactly one of targets and steps",
    ),
    (
        "Route/r",
        "models: [x], targets: [{provider: mokc}]",
        "spec.targets[0].provider: this Gateway has no Provider mokc; did you mean mock?",
    ),
    (
        "Route/r",
        "models: [x], strategy: Weighted, targets: [{model: m, weight: 0}]",
        "spec.targets: every weight is 0",
    ),
    (
        "Route/r",
        "models: [x], strategy: Single, targets: [{model: m}, {model: m}]",
        "spec.targets: the strategy Single takes one",
    ),
    (
        "Route/r",
        "models: [x], steps: [{targets: []}]",
        "spec.steps[0].targets: must not be empty",
    ),
    (
        "Route/r",
        "models: [x], targets: [{model: m, weight: '3'}]",
        "spec.targets[0].weight: must be a whole number",
    ),
    (
        "Function/f",
        "models: [unlisted]",
        "spec.models[0]: no Provider lists the model unlisted",
    ),
    (
        "Function/f",
        "variants: [{name: a, model: m}]",
        "spec.strategy: variants and the strategy Experiment go together",
    ),
    (
        "Function/f",
        "strategy: Experiment, variants: [{name: a, model: m, params: {stream: true}}]",
        "spec.variants[0].params.stream: is protected",
    ),
    (
        "GatewayKey/k",
        "tokenSha256: hunter2",
        "spec.tokenSha256: must be 64 hex digits",
    ),
    (
        "GatewayKey/k",
        "scopes: [openai]",
        "spec.scopes[0]: must be *, provider:",
    ),
    (
        "GatewayKey/k",
        "secretName: penstock-credentials",
        "spec.secretName: Secret penstock-credentials is not this key's",
    ),
    (
        "Release/Upper",
        "state: Active",
        "metadata.name: must be lower-case",
    ),
    (
        "Gateway/penstock",
        "policy: {maxRequestSize: 2Gi}",
        "spec.policy.maxRequestSize: must be from 1 byte to 1Gi",
    ),
];

#[test]
fn a_message_names_the_field_and_never_repeats_a_secret() {
    for (id, spec, expected) in CASES {
        let mut world = World::new("Immediate");
        world.apply(id, spec);
        let message = world.message(id);
        assert!(
            message.starts_with(expected) && !message.contains("hunter2"),
            "{spec}: {message}"
        );
    }
}

#[test]
fn the_edit_that_closes_a_cycle_or_makes_a_model_ambiguous_changes_nothing_that_is_served() {
    let mut world = World::new("Immediate");
    world.apply("Provider/b", "type: Mock, fallback: [mock]");
    world.apply("Function/f", "models: [m]");
    let before = world.snapshot().routing;
    world.apply(
        "Provider/mock",
        "type: Mock, models: [{name: m}], fallback: [b]",
    );
    assert_eq!(
        [world.reason("Provider/mock"), world.reason("Provider/b")],
        ["Conflict", "Serving"]
    );
    assert_eq!(world.snapshot().routing, before);

    world.apply("Provider/c", "type: Mock, models: [{name: m}]");
    assert!(
        world
            .message("Function/f")
            .starts_with("spec.models[0]: the model m is ambiguous, as c and mock list it")
    );
    assert_eq!(world.snapshot().routing.functions, before.functions);
}

#[test]
fn an_unknown_param_is_served_with_a_warning() {
    let mut world = World::new("Immediate");
    world.apply(
        "Function/f",
        "strategy: Experiment, variants: [{name: a, model: m, params: {temprature: 1}}]",
    );
    assert_eq!(world.reason("Function/f"), "ServingWithWarnings");
    assert!(
        world
            .message("Function/f")
            .ends_with("did you mean temperature?")
    );
}
