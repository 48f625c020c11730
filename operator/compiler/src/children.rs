//! The Kubernetes objects that a Gateway and its keys own. No label or annotation of an owner is copied to them.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use penstock_crds::{self as crds, API_VERSION, Kind};
use penstock_snapshot::store::{self, Chunk, Head};
use penstock_snapshot::{BaseUrl, Credentials};
use secrecy::ExposeSecret;
use serde_json::{Value, json};

use crate::build::units;
use crate::problem::Findings;
use crate::{Issue, Resource, Tokens};

/// On every child, with the value `penstock`.
pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
/// On every child, with its Gateway's name.
pub const GATEWAY_LABEL: &str = "penstock.dev/gateway";
/// On an issued Secret, with its GatewayKey's name.
pub const KEY_ANNOTATION: &str = "penstock.dev/key";
/// On an issued Secret, with what is remembered of its rotations.
pub const ROTATION_ANNOTATION: &str = "penstock.dev/rotation";
/// In an issued Secret, for the moment until every proxy accepts the token that is to take over.
pub const NEXT_TOKEN: &str = "next_token";
/// Selects the proxies of all Gateways.
pub const PROXY_SELECTOR: &str = "app.kubernetes.io/name=penstock-proxy";
pub const TRAFFIC_PORT: u16 = 4000;
pub const CONSOLE_PORT: u16 = 4001;
pub const METRICS_PORT: u16 = 4002;
/// Where a proxy's volume is mounted.
pub const DATA_PATH: &str = "/var/lib/penstock";

const NAME_LABEL: &str = "app.kubernetes.io/name";
const DEFAULT_DRAIN: Duration = Duration::from_secs(600);
/// Covers the time that a stopping proxy goes on accepting, the last of its records, and its exit.
const GRACE_MARGIN: u64 = 20;

fn sqlite(gateway: &crds::GatewaySpec) -> Option<&crds::Sqlite> {
    gateway.storage.as_ref()?.sqlite.as_ref()
}

pub(crate) fn check(gateway: &crds::GatewaySpec, findings: &mut Findings) {
    let Some(spec) = &gateway.deployment else { return };
    if sqlite(gateway).is_some() && spec.replicas > Some(1) {
        findings.invalid("spec.deployment.replicas", "must be 1 with storage.sqlite; use storage.postgres for more");
    }
    if let Some(timeout) = &spec.drain_timeout {
        findings.check("spec.deployment.drainTimeout", units::duration(timeout));
    }
    if let Some(url) = &spec.https_proxy {
        findings.check("spec.deployment.httpsProxy", url.parse::<BaseUrl>());
    }
    for label in
        [NAME_LABEL, MANAGED_BY, GATEWAY_LABEL].into_iter().filter(|label| spec.pod_labels.contains_key(*label))
    {
        findings
            .invalid(format!("spec.deployment.podLabels.{label}"), "is how the operator finds its proxies; remove it");
    }
}

/// The ServiceAccount, Role, RoleBinding, Service, disruption budget, any claim and the Deployment; none if the spec is invalid.
pub fn workload(gateway: &Resource, whole: &crds::GatewaySpec, default_image: &str) -> Vec<Value> {
    let (spec, mut findings) = (&whole.deployment.clone().unwrap_or_default(), Findings::default());
    check(whole, &mut findings);
    if !findings.problems.is_empty() {
        return Vec::new();
    }
    let name = gateway.name();
    let selector = json!({NAME_LABEL: "penstock-proxy", GATEWAY_LABEL: name});
    let rbac = "rbac.authorization.k8s.io/v1";
    let binding = json!({
        "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": name},
        "subjects": [{"kind": "ServiceAccount", "name": name, "namespace": gateway.namespace}],
    });
    let service = json!({
        "type": spec.service_type.unwrap_or_default(),
        "selector": selector,
        "ports": [
            {"name": "http", "port": 80, "targetPort": "http", "appProtocol": "http"},
            {"name": "console", "port": CONSOLE_PORT, "targetPort": "console", "appProtocol": "http"},
        ],
    });
    let budget = json!({"maxUnavailable": 1, "selector": {"matchLabels": selector}, "unhealthyPodEvictionPolicy": "AlwaysAllow"});
    let mut deployment = json!({
        "replicas": spec.replicas,
        "selector": {"matchLabels": selector},
        "strategy": {"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": 0, "maxSurge": "25%"}},
        "template": pod(name, spec, &selector, default_image),
    });
    let claim = sqlite(whole).map(|sqlite| {
        let claim = format!("{name}-data");
        // Only one pod can have the file.
        (deployment["replicas"], deployment["strategy"]) = (spec.replicas.unwrap_or(1).into(), json!({"type": "Recreate"}));
        deployment["template"]["spec"]["volumes"] = json!([{"name": "data", "persistentVolumeClaim": {"claimName": claim}}]);
        let size = sqlite.size.as_ref().map_or(json!("10Gi"), |size| json!(size));
        let spec = json!({"accessModes": ["ReadWriteOnce"], "storageClassName": sqlite.storage_class_name, "resources": {"requests": {"storage": size}}});
        child(gateway, "v1", "PersistentVolumeClaim", &claim, json!({"spec": spec}))
    });
    let annotated = |mut child: Value, annotations: &BTreeMap<String, String>| {
        child["metadata"]["annotations"] = json!(annotations);
        child
    };
    let fixed = [
        annotated(child(gateway, "v1", "ServiceAccount", name, json!({})), &spec.service_account_annotations),
        child(gateway, rbac, "Role", name, json!({"rules": rules(name, whole)})),
        child(gateway, rbac, "RoleBinding", name, binding),
        annotated(child(gateway, "v1", "Service", name, json!({"spec": service})), &spec.service_annotations),
        child(gateway, "policy/v1", "PodDisruptionBudget", name, json!({"spec": budget})),
    ];
    fixed
        .into_iter()
        .chain(claim)
        .chain([child(gateway, "apps/v1", "Deployment", name, json!({"spec": deployment}))])
        .collect()
}

/// What a Gateway's proxies may ask of the API server.
fn rules(gateway: &str, spec: &crds::GatewaySpec) -> Vec<Value> {
    let named = |resource, name, verbs: &[&str]| json!({"apiGroups": [""], "resources": [resource], "resourceNames": [name], "verbs": verbs});
    let plurals = Kind::ALL.map(|kind| kind.api_resource().plural);
    let (gateways, members) = plurals.split_at(1);
    let mut rules = vec![
        named("configmaps", store::head_name(gateway), &["get", "list", "watch"]),
        named("secrets", store::credentials_name(gateway), &["get", "list", "watch"]),
        // Chunks are named after their content, so a Role cannot list them beforehand.
        json!({"apiGroups": [""], "resources": ["configmaps"], "verbs": ["get"]}),
        // The console shows each resource's status, and where it comes from.
        json!({"apiGroups": ["penstock.dev"], "resources": plurals, "verbs": ["list"]}),
    ];
    if spec.console.as_ref().is_some_and(|console| console.manage) {
        rules.extend([
            json!({"apiGroups": ["penstock.dev"], "resources": members, "verbs": ["create", "patch", "delete"]}),
            json!({"apiGroups": ["penstock.dev"], "resources": gateways, "resourceNames": [gateway], "verbs": ["patch"]}),
            named("secrets", console_secret(gateway), &["create", "patch"]),
        ]);
    }
    rules
}

/// The Secret for the credentials that people give the console.
pub fn console_secret(gateway: &str) -> String {
    format!("{gateway}-console-providers")
}

/// Nothing here depends on the configuration, so a change of that never restarts a pod.
fn pod(gateway: &str, spec: &crds::Deployment, selector: &Value, default_image: &str) -> Value {
    let drain = spec.drain_timeout.as_ref().and_then(|it| units::duration(it).ok()).unwrap_or(DEFAULT_DRAIN);
    let drain = drain.as_secs() + u64::from(drain.subsec_nanos() > 0);
    let mut labels = json!(spec.pod_labels);
    (labels[NAME_LABEL], labels[MANAGED_BY], labels[GATEWAY_LABEL]) =
        ("penstock-proxy".into(), "penstock".into(), gateway.into());
    let env = spec.https_proxy.as_ref().map(
        |url| json!([{"name": "HTTPS_PROXY", "value": url}, {"name": "NO_PROXY", "value": spec.no_proxy.join(",")}]),
    );
    let probe = |path, period, failures| json!({"httpGet": {"path": path, "port": "metrics"}, "periodSeconds": period, "timeoutSeconds": 2, "failureThreshold": failures});
    let container = json!({
        "name": "proxy",
        "image": spec.image.as_deref().unwrap_or(default_image),
        "command": ["penstock"],
        "args": ["proxy", "--gateway", gateway, "--drain-timeout", format!("{drain}s")],
        "env": env,
        "ports": [
            {"name": "http", "containerPort": TRAFFIC_PORT},
            {"name": "console", "containerPort": CONSOLE_PORT},
            {"name": "metrics", "containerPort": METRICS_PORT},
        ],
        "volumeMounts": [{"name": "data", "mountPath": DATA_PATH}],
        "readinessProbe": probe("/readyz", 2, 3),
        "livenessProbe": probe("/healthz", 10, 6),
        "resources": spec.resources.as_ref().map_or(json!({"requests": {"cpu": "100m", "memory": "64Mi"}}), |it| json!(it)),
        "securityContext": {"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}},
    });
    let spread = json!({
        "maxSkew": 1, "topologyKey": "kubernetes.io/hostname", "whenUnsatisfiable": "ScheduleAnyway",
        "labelSelector": {"matchLabels": selector},
    });
    json!({
        "metadata": {"labels": labels, "annotations": spec.pod_annotations},
        "spec": {
            "serviceAccountName": gateway,
            // A Service named penstock would otherwise set PENSTOCK_* variables.
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": drain + GRACE_MARGIN,
            "imagePullSecrets": spec.image_pull_secrets.iter().map(|name| json!({"name": name})).collect::<Vec<_>>(),
            "nodeSelector": spec.node_selector,
            "tolerations": spec.tolerations,
            "topologySpreadConstraints": [spread],
            "securityContext": {"runAsNonRoot": true, "runAsUser": 65532, "runAsGroup": 65532, "fsGroup": 65532, "seccompProfile": {"type": "RuntimeDefault"}},
            "containers": [container],
            // For the request log's spool, which takes 300 MiB at most.
            "volumes": [{"name": "data", "emptyDir": {"sizeLimit": "512Mi"}}],
        },
    })
}

/// The one Secret that the proxies read.
pub fn credentials(gateway: &Resource, credentials: &Credentials) -> Value {
    let data = encoded(credentials.iter().map(|(id, value)| (id.as_str(), value.expose_secret())));
    child(gateway, "v1", "Secret", &store::credentials_name(gateway.name()), json!({"data": data}))
}

pub fn chunk(gateway: &Resource, chunk: &Chunk) -> Value {
    let content = json!({"immutable": true, "binaryData": {store::CHUNK_KEY: BASE64_STANDARD.encode(&chunk.bytes)}});
    child(gateway, "v1", "ConfigMap", &chunk.name, content)
}

pub fn head(gateway: &Resource, head: &Head) -> Value {
    let content = json!({"data": {store::HEAD_KEY: json!(head).to_string()}});
    child(gateway, "v1", "ConfigMap", &store::head_name(gateway.name()), content)
}

/// The Secret that an app loads with `envFrom`. As a merge patch, it removes what is no longer needed.
pub fn issued_secret(key: &Resource, name: &str, tokens: &Tokens) -> Value {
    let origin = format!("http://{}.{}.svc", key.gateway, key.home.as_deref().unwrap_or_default());
    let variables = Issue::variables(&tokens.token, &origin);
    let data = encoded(variables.iter().map(|(name, value)| (*name, value.as_str())));
    let mut secret = child(key, "v1", "Secret", name, json!({"data": data}));
    secret["data"][NEXT_TOKEN] = json!(tokens.next.as_ref().map(|next| BASE64_STANDARD.encode(next.expose_secret())));
    secret["metadata"]["annotations"] = json!({KEY_ANNOTATION: key.own_name(), ROTATION_ANNOTATION: tokens.record});
    secret
}

fn encoded<'a>(values: impl Iterator<Item = (&'a str, &'a str)>) -> BTreeMap<&'a str, String> {
    values.map(|(key, value)| (key, BASE64_STANDARD.encode(value))).collect()
}

fn child(owner: &Resource, api_version: &str, kind: &str, name: &str, mut content: Value) -> Value {
    prune(&mut content);
    (content["apiVersion"], content["kind"]) = (api_version.into(), kind.into());
    content["metadata"] = json!({
        "name": name,
        "namespace": owner.namespace,
        "labels": {MANAGED_BY: "penstock", GATEWAY_LABEL: owner.gateway},
        "ownerReferences": [
            {"apiVersion": API_VERSION, "kind": owner.id.kind.name(), "name": owner.own_name(), "uid": owner.uid, "controller": true}
        ],
    });
    content
}

/// Leaves out what is not set, so that server-side apply does not take those fields from their owners.
fn prune(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(prune),
        Value::Object(fields) => fields.retain(|_, field| {
            prune(field);
            !field.is_null() && *field != json!([]) && *field != json!({})
        }),
        _ => {}
    }
}
