//! The objects that a Gateway's `deployment` leads to, and the mistakes in it that are refused.

use penstock_compiler::Resource;
use penstock_compiler::children::{PodDefaults, Workload};
use penstock_crds::Kind;
use serde_json::{Value, json};

use crate::world::World;

fn gateway(spec: &str) -> Resource {
    let spec: Value = serde_yaml::from_str(&format!("{{{spec}}}")).unwrap();
    Resource::read(
        Kind::Gateway,
        &json!({"metadata": {"name": "penstock", "namespace": "llm"}, "spec": spec}),
    )
}

fn workload(spec: &str) -> Workload {
    Workload::of(
        &gateway(spec),
        &PodDefaults {
            image: "penstock:1".into(),
            ..PodDefaults::default()
        },
    )
    .unwrap()
}

fn pod(workload: &Workload) -> &Value {
    &workload.deployment["spec"]["template"]["spec"]
}

fn ports(service: &Value) -> Vec<u64> {
    service["spec"]["ports"]
        .as_array()
        .unwrap()
        .iter()
        .map(|port| port["port"].as_u64().unwrap())
        .collect()
}

/// Returns the reason and message of a Gateway with this spec.
fn judged(spec: &str) -> (String, String) {
    let mut world = World::new("Immediate");
    world.apply(
        "Gateway/penstock",
        &format!("releasePolicy: Immediate, {spec}"),
    );
    (
        world.reason("Gateway/penstock").into(),
        world.message("Gateway/penstock").into(),
    )
}

#[test]
fn a_mistake_is_named_by_its_field_and_changes_no_workload() {
    let in_pod = |fields: &str| format!("patch: {{spec: {{template: {{spec: {{{fields}}}}}}}}}");
    let mistakes = [
        (
            "patch: {spec: {selector: {matchLabels: {a: b}}}}".into(),
            "patch.spec.selector: cannot be patched",
        ),
        (
            "patch: {spec: {$patch: replace}}".into(),
            "patch.spec.selector: cannot be patched",
        ),
        (
            "patch: {$patch: delete}".into(),
            "patch.apiVersion: cannot be patched",
        ),
        (
            "patch: {metadata: {ownerReferences: []}}".into(),
            "patch.metadata.ownerReferences: cannot be patched",
        ),
        (
            "patch: {metadata: {name: other}}".into(),
            "patch.metadata.name: cannot be patched",
        ),
        (
            "patch: {metadata: {finalizers: [a]}}".into(),
            "patch.metadata.finalizers: cannot be patched",
        ),
        (
            "patch: {metadata: {labels: null}}".into(),
            "patch.metadata.labels.app.kubernetes.io/managed-by: cannot",
        ),
        (
            "patch: {spec: {template: {metadata: {labels: {penstock.dev/gateway: b}}}}}".into(),
            "gateway: cannot",
        ),
        (
            "patch: {spec: {template: {metadata: {annotations: text}}}}".into(),
            "annotations: has the wrong type",
        ),
        (
            "patch: {spec: {replicas: two}}".into(),
            "patch.spec.replicas: has the wrong type",
        ),
        (
            in_pod("priorityClass: high"),
            "patch.spec.template.spec.priorityClass: is not a field",
        ),
        (
            in_pod("containers: [{image: other}]"),
            "spec.containers[0]: needs a name",
        ),
        (
            in_pod("containers: [{name: proyx, tty: true}]"),
            "must keep the container named proxy",
        ),
        (
            in_pod("containers: [{name: proxy, $patch: delete}]"),
            "must keep the container named proxy",
        ),
        (
            in_pod("containers: [{name: proxy, ports: [{$patch: replace}]}]"),
            r#"must keep the port "http""#,
        ),
        (
            in_pod("serviceAccountName: null"),
            "serviceAccountName: cannot be removed",
        ),
        (
            in_pod(&format!("hostname: {}", "a".repeat(70_000))),
            "patch: must be at most 64 KiB",
        ),
        (
            "servicePatch: {spec: {selector: null}}".into(),
            "servicePatch.spec.selector: cannot be patched",
        ),
        (
            "servicePatch: {spec: {ports: [{name: http}]}}".into(),
            "servicePatch.spec.ports[0]: needs a port",
        ),
        (
            "affinity: {nodeAfinity: {}}".into(),
            "affinity.nodeAfinity: is not a field",
        ),
        (
            "env: [{name: A}, {name: A}]".into(),
            "env[1].name: is set twice",
        ),
        (
            "env: [{name: A, valueFrom: {secretRef: {}}}]".into(),
            "env[0].valueFrom.secretRef: is not a field",
        ),
        (
            "commonLabels: {team: two words}".into(),
            "commonLabels.team: must be a label",
        ),
        (
            "serviceAccountName: own, serviceAccountAnnotations: {a: b}".into(),
            "annotate your own",
        ),
        ("idleTimeout: 0s".into(), "idleTimeout: must be above zero"),
    ];
    for (fields, expected) in mistakes {
        let spec = format!("deployment: {{{fields}}}");
        let (reason, message) = judged(&spec);
        assert!(
            reason == "InvalidSpec" && message.contains(expected),
            "{expected}: {reason}: {message}"
        );
        assert!(
            Workload::of(&gateway(&spec), &PodDefaults::default()).is_none(),
            "{expected}"
        );
    }
}

#[test]
fn a_value_of_the_wrong_type_is_not_repeated() {
    let (reason, message) = judged("deployment: {patch: {spec: {replicas: sk-a-credential}}}");
    assert!(
        reason == "InvalidSpec" && !message.contains("sk-a-credential"),
        "{message}"
    );
}

#[test]
fn a_patch_cannot_give_sqlite_a_second_pod_or_take_its_claim() {
    let without_claim =
        "{template: {spec: {volumes: [{name: data, $patch: replace, emptyDir: {}}]}}}";
    for patch in [
        "{replicas: 2}",
        "{strategy: {type: RollingUpdate}}",
        without_claim,
    ] {
        let (_, message) = judged(&format!(
            "storage: {{sqlite: {{}}}}, deployment: {{patch: {{spec: {patch}}}}}"
        ));
        assert!(message.contains("must keep one replica"), "{message}");
    }
}

#[test]
fn a_patch_keeps_its_empty_objects_and_decides_the_account_that_is_bound() {
    let patch = "{spec: {template: {spec: {serviceAccountName: own, volumes: [{name: tmp, \
                 emptyDir: {}}]}}}}";
    let patched = workload(&format!("deployment: {{patch: {patch}}}"));
    assert_eq!(
        pod(&patched)["volumes"][1],
        json!({"name": "tmp", "emptyDir": {}})
    );
    assert_eq!(patched.account_name(), "own");
}

#[test]
fn the_pods_roll_for_a_new_workload_identity_but_not_for_a_certificate_or_the_service() {
    let hash = |spec| workload(spec).template_hash().to_owned();
    assert_ne!(
        hash(""),
        hash("deployment: {serviceAccountAnnotations: {role: one}}")
    );
    assert_eq!(
        hash(""),
        hash(
            "tls: {secretName: a}, console: {service: Separate}, deployment: {serviceType: \
             NodePort}"
        )
    );
}

#[test]
fn a_published_console_is_warned_of_until_it_has_its_own_service() {
    for published in [
        "serviceType: LoadBalancer",
        "servicePatch: {spec: {type: NodePort}}",
    ] {
        let (reason, message) = judged(&format!("deployment: {{{published}}}"));
        assert!(
            reason == "ServingWithWarnings" && message.contains("spec.console.service"),
            "{message}"
        );

        let spec = format!("console: {{service: Separate}}, deployment: {{{published}}}");
        assert_eq!(judged(&spec).0, "Serving");
        let Workload {
            service,
            console_service,
            ..
        } = workload(&spec);
        let console = console_service.unwrap();
        assert_eq!((ports(&service), ports(&console)), (vec![80], vec![4001]));
        assert_eq!(console["spec"]["type"], "ClusterIP");
    }
}

#[test]
fn the_grace_period_covers_the_delay_and_the_drain() {
    let slow = workload("deployment: {shutdownDelay: 45s, drainTimeout: 100s}");
    assert_eq!(pod(&slow)["terminationGracePeriodSeconds"], 160);
}

#[test]
fn an_image_from_the_first_release_is_given_no_flag_that_it_lacks() {
    let pinned = workload("storage: {sqlite: {}}, deployment: {image: first}");
    assert_eq!(
        pod(&pinned)["containers"][0]["args"],
        json!(["proxy", "--gateway", "penstock", "--drain-timeout", "600s"])
    );
}

#[test]
fn the_operators_defaults_reach_a_gateway_that_has_none_of_its_own() {
    let defaults = PodDefaults {
        image_pull_secrets: vec!["registry".into()],
        omit_user_ids: true,
        ..PodDefaults::default()
    };
    let plain = Workload::of(&gateway(""), &defaults).unwrap();
    assert_eq!(
        pod(&plain)["imagePullSecrets"],
        json!([{"name": "registry"}])
    );
    assert_eq!(
        pod(&plain)["securityContext"],
        json!({"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}})
    );

    let own = Workload::of(&gateway("deployment: {imagePullSecrets: [own]}"), &defaults).unwrap();
    assert_eq!(pod(&own)["imagePullSecrets"], json!([{"name": "own"}]));
}

#[test]
fn a_service_without_the_port_of_issued_secrets_is_warned_of() {
    let (reason, message) =
        judged("deployment: {servicePatch: {spec: {ports: [{port: 80, $patch: delete}]}}}");
    assert!(
        reason == "ServingWithWarnings" && message.contains("removes port 80"),
        "{message}"
    );
}

#[test]
fn a_preflight_pod_has_no_port_for_traffic_and_only_the_claims_that_are_free() {
    let spec = "storage: {sqlite: {}}";
    let preflight = |in_use| {
        workload(spec).preflight(&gateway(spec), &[in_use].into())["spec"]["template"]["spec"]
            .take()
    };
    assert_eq!(
        preflight("penstock-data")["volumes"],
        json!([{"name": "data", "emptyDir": {}}])
    );
    assert_eq!(
        preflight("another")["volumes"],
        pod(&workload(spec))["volumes"]
    );
    assert_eq!(
        preflight("another")["containers"][0]["ports"],
        json!([{"name": "metrics", "containerPort": 4002}])
    );
}
