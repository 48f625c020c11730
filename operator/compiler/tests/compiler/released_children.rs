//! The children are byte for byte those of the released operator. Hashes of their text are
//! applied with them, so a difference would roll the pods of every Gateway at an upgrade.

use std::collections::BTreeSet;

use penstock_compiler::children::{self, PodDefaults, Workload};
use penstock_compiler::{Resource, Tokens};
use penstock_crds::Kind;
use penstock_snapshot::Credentials;
use penstock_snapshot::store::{Chunk, Head};
use serde_json::{Value, json};

/// Gateways that between them set every field which bears on a child.
const GATEWAYS: [&str; 7] = [
    "{}",
    "{storage: {sqlite: {}}, console: {manage: true}, tls: {secretName: certificate}}",
    "{storage: {sqlite: {keep: true, size: 1000000, storageClassName: fast}},
      console: {service: Separate}, deployment: {resources: {}}}",
    "{storage: {sqlite: {existingClaim: own}}, deployment: {serviceAccountName: own}}",
    "deployment:
       replicas: 3
       image: other
       imagePullSecrets: [own]
       resources: {requests: {cpu: 1, memory: 1Gi}, limits: {memory: 2Gi}}
       serviceType: LoadBalancer
       serviceAnnotations: {b: one, a: two}
       serviceAccountAnnotations: {role: one}
       commonLabels: {a: common, team: common}
       podLabels: {aa: pod, team: pod, zone: pod}
       podAnnotations: {z: one, a: ''}
       nodeSelector: {pool: llm}
       tolerations:
         - {key: k, operator: Equal, value: v, effect: NoExecute, tolerationSeconds: 5}
         - {operator: Exists}
         - {}
       affinity:
         podAffinity:
           requiredDuringSchedulingIgnoredDuringExecution: [{labelSelector: {}, topologyKey: zone}]
       priorityClassName: high
       env:
         - {name: RUST_LOG, value: warn}
         - {name: A, valueFrom: {secretKeyRef: {key: k, name: n}}}
         - {name: B, valueFrom: {resourceFieldRef: {divisor: '1', resource: limits.cpu}}}
         - {name: C}
       logLevel: debug
       idleTimeout: 90s
       shutdownDelay: 1500ms
       drainTimeout: 1m
       httpsProxy: http://forward:3128
       noProxy: [a, b]",
    "deployment:
       logLevel: trace
       httpsProxy: http://forward:3128
       affinity: {podAntiAffinity: {}}",
    "deployment:
       servicePatch: {spec: {ports: [{port: 80, nodePort: 30080}], type: NodePort}}
       patch:
         metadata: {annotations: {note: patched}}
         spec:
           template:
             spec:
               containers: [{name: proxy, tty: true}, {name: sidecar, image: mesh}]
               volumes: [{name: tmp, emptyDir: {}}]",
];

/// Reads a resource as the API server gives it, which is with the keys of each object sorted.
fn resource(kind: Kind, spec: &str) -> Resource {
    let mut spec: Value = serde_yaml::from_str(spec).unwrap();
    spec.sort_all_objects();
    let metadata = json!({"name": "llm", "namespace": "team", "uid": "the-uid"});
    Resource::read(kind, &json!({"metadata": metadata, "spec": spec}))
}

fn workload_objects(gateway: &Resource, defaults: &PodDefaults) -> Vec<Value> {
    let workload = Workload::of(gateway, defaults).unwrap();
    let preflight = workload.preflight(gateway, &BTreeSet::from(["llm-data"]));
    let objects = [
        workload.service_account,
        Some(workload.role),
        Some(workload.service),
        workload.console_service,
        Some(workload.disruption_budget),
        workload.claim,
        Some(workload.deployment),
        Some(preflight),
    ];
    objects.into_iter().flatten().collect()
}

fn snapshot_objects(gateway: &Resource) -> Vec<Value> {
    let chunk = Chunk {
        name: "llm-keys-1".into(),
        bytes: vec![0, 255],
    };
    let head = Head {
        format: 1,
        revision: 2,
        routing: vec!["llm-routing-1".into()],
        keys: vec!["llm-keys-1".into()],
        state: vec!["llm-state-1".into()],
    };
    let credentials = Credentials::from([("b".into(), "one".into()), ("a".into(), "two".into())]);
    vec![
        children::chunk(gateway, &chunk),
        children::head(gateway, &head),
        children::credentials(gateway, &credentials),
        children::credentials(gateway, &Credentials::new()),
        children::role_binding(gateway, &BTreeSet::from(["llm", "own"])),
    ]
}

/// Returns every child as one line of JSON.
fn all_children() -> Vec<String> {
    let plain = PodDefaults {
        image: "penstock:1".into(),
        ..PodDefaults::default()
    };
    let restricted = PodDefaults {
        image_pull_policy: Some("Always".into()),
        image_pull_secrets: vec!["registry".into()],
        omit_user_ids: true,
        ..plain.clone()
    };

    let mut objects = workload_objects(&resource(Kind::Gateway, "{}"), &restricted);
    for spec in GATEWAYS {
        objects.extend(workload_objects(&resource(Kind::Gateway, spec), &plain));
    }
    let labelled = resource(Kind::Gateway, "deployment: {commonLabels: {a: b}}");
    objects.extend(snapshot_objects(&labelled));

    for is_rotating in [false, true] {
        let tokens = Tokens {
            token: "present".into(),
            next: is_rotating.then(|| "next".into()),
            record: is_rotating.then(|| "{}".into()),
        };
        let key = resource(Kind::GatewayKey, "{}");
        let mut secret = children::issued_secret(&key, "app", &tokens);
        // No hash is taken of this one, so the order of its fields does not matter.
        secret.sort_all_objects();
        objects.push(secret);
    }
    objects.iter().map(Value::to_string).collect()
}

#[test]
fn an_upgrade_changes_no_child() {
    let released: Vec<_> = include_str!("stored/children-1.jsonl").lines().collect();
    let built = all_children();
    assert_eq!(built.len(), released.len());
    for (built, released) in built.iter().zip(released) {
        assert_eq!(built, released);
    }
}
