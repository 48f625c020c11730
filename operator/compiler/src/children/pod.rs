//! The template of a Gateway's pods. Nothing in it depends on the configuration, so a change of that restarts no pod.

use std::time::Duration;

use penstock_crds as crds;
use serde_json::{Value, json};

use super::{
    CONSOLE_PORT, DATA_PATH, METRICS_PORT, TLS_PORT, TRAFFIC_PORT, hash, labels, prune, selector,
};
use crate::Resource;
use crate::build::units;

pub(super) const CONTAINER: &str = "proxy";
pub(super) const VOLUME: &str = "data";
/// The names of the container's ports that the Services send to.
pub(super) const SERVICE_PORTS: [&str; 3] = ["http", "https", "console"];

const DEFAULT_SHUTDOWN_DELAY: Duration = Duration::from_secs(5);
const DEFAULT_DRAIN_TIMEOUT: Duration = Duration::from_secs(600);
/// The time that a proxy needs after its last request, to store the last of its records and exit.
const EXIT_SECONDS: u64 = 15;
/// The image's own user and group.
const USER_ID: u32 = 65532;
/// Holds a hash of the ServiceAccount's annotations. Clouds act on those only when a pod is created.
const ACCOUNT_ANNOTATION: &str = "penstock.dev/service-account";
/// Without this, the cluster autoscaler never removes a node whose pod has an `emptyDir`.
const SAFE_TO_EVICT: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict";

/// What the operator was installed with. It applies to the proxies of every Gateway that does not say otherwise.
#[derive(Clone, Debug, Default)]
pub struct PodDefaults {
    pub image: String,
    pub image_pull_policy: Option<String>,
    pub image_pull_secrets: Vec<String>,
    /// Whether the platform assigns each pod's user and group, as OpenShift does.
    pub omit_user_ids: bool,
}

/// `claim` names the PersistentVolumeClaim for the data directory, if there is one.
pub(super) fn template(
    gateway: &Resource,
    spec: &crds::Deployment,
    claim: Option<&str>,
    defaults: &PodDefaults,
) -> Value {
    let pull_secrets = match &spec.image_pull_secrets[..] {
        [] => &defaults.image_pull_secrets[..],
        own => own,
    };
    let volume = match claim {
        Some(claim) => json!({"name": VOLUME, "persistentVolumeClaim": {"claimName": claim}}),
        // This holds the request log's spool, which takes 300 MiB at most.
        None => json!({"name": VOLUME, "emptyDir": {"sizeLimit": "512Mi"}}),
    };
    let mut template = json!({
        "metadata": {"labels": pod_labels(gateway, spec), "annotations": annotations(spec, claim.is_some())},
        "spec": {
            "serviceAccountName": spec.service_account_name.as_deref().unwrap_or(gateway.name()),
            // A Service named penstock would otherwise set PENSTOCK_* variables.
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": grace_period_seconds(spec),
            "imagePullSecrets": pull_secrets.iter().map(|name| json!({"name": name})).collect::<Value>(),
            "priorityClassName": spec.priority_class_name,
            "nodeSelector": spec.node_selector,
            "tolerations": spec.tolerations,
            "topologySpreadConstraints": [spread_over_zones(gateway.name())],
            "securityContext": security_context(defaults),
            "containers": [container(gateway.name(), spec, defaults)],
            "volumes": [volume],
        },
    });
    prune(&mut template);

    // This comes after pruning, since an empty selector in an affinity means "all".
    let mut affinity = spec.affinity.clone().unwrap_or(json!({}));
    if affinity["podAntiAffinity"].is_null() {
        affinity["podAntiAffinity"] = spread_over_nodes(gateway.name());
    }
    template["spec"]["affinity"] = affinity;
    template
}

fn pod_labels(gateway: &Resource, spec: &crds::Deployment) -> Value {
    let mut labels = labels(gateway);
    for (name, value) in &spec.pod_labels {
        labels[name] = value.as_str().into();
    }
    labels[super::NAME_LABEL] = "penstock-proxy".into();
    labels
}

fn annotations(spec: &crds::Deployment, has_claim: bool) -> Value {
    let mut annotations = spec.pod_annotations.clone();
    if !has_claim {
        annotations
            .entry(SAFE_TO_EVICT.into())
            .or_insert("true".into());
    }
    if !spec.service_account_annotations.is_empty() {
        annotations.insert(
            ACCOUNT_ANNOTATION.into(),
            hash(&json!(spec.service_account_annotations)),
        );
    }
    json!(annotations)
}

fn security_context(defaults: &PodDefaults) -> Value {
    let id = (!defaults.omit_user_ids).then_some(USER_ID);
    json!({
        "runAsNonRoot": true,
        "runAsUser": id,
        "runAsGroup": id,
        "fsGroup": id,
        "seccompProfile": {"type": "RuntimeDefault"},
    })
}

fn spread_over_zones(gateway: &str) -> Value {
    json!({
        "maxSkew": 1,
        "topologyKey": "topology.kubernetes.io/zone",
        "whenUnsatisfiable": "ScheduleAnyway",
        "labelSelector": {"matchLabels": selector(gateway)},
        // Pods that a rollout is about to replace do not count.
        "matchLabelKeys": ["pod-template-hash"],
    })
}

/// This is not a second spread constraint, because the scheduler ignores all of a pod's constraints on a node that
/// lacks the label of any one. A cluster without zones would then not spread at all.
fn spread_over_nodes(gateway: &str) -> Value {
    let term = json!({"topologyKey": "kubernetes.io/hostname", "labelSelector": {"matchLabels": selector(gateway)}});
    json!({"preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 100, "podAffinityTerm": term}]})
}

fn container(gateway: &str, spec: &crds::Deployment, defaults: &PodDefaults) -> Value {
    let default_resources = json!({"requests": {"cpu": "100m", "memory": "64Mi"}});
    json!({
        "name": CONTAINER,
        "image": spec.image.as_deref().unwrap_or(&defaults.image),
        "imagePullPolicy": defaults.image_pull_policy,
        "command": ["penstock"],
        "args": arguments(gateway, spec),
        "env": environment(spec),
        "ports": [
            {"name": "http", "containerPort": TRAFFIC_PORT},
            {"name": "https", "containerPort": TLS_PORT},
            {"name": "console", "containerPort": CONSOLE_PORT},
            {"name": "metrics", "containerPort": METRICS_PORT},
        ],
        "volumeMounts": [{"name": VOLUME, "mountPath": DATA_PATH}],
        "readinessProbe": probe("/readyz", 2, 3),
        "livenessProbe": probe("/healthz", 10, 6),
        "resources": spec.resources.as_ref().map_or(default_resources, |resources| json!(resources)),
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
    })
}

fn probe(path: &str, period_seconds: u32, failures: u32) -> Value {
    json!({
        "httpGet": {"path": path, "port": "metrics"},
        "periodSeconds": period_seconds,
        "timeoutSeconds": 2,
        "failureThreshold": failures,
    })
}

/// A flag is passed only if its field is set, since a Gateway may pin an image that is older than the flag.
fn arguments(gateway: &str, spec: &crds::Deployment) -> Vec<String> {
    let flags = [
        (
            "--drain-timeout",
            Some(duration(&spec.drain_timeout).unwrap_or(DEFAULT_DRAIN_TIMEOUT)),
        ),
        ("--shutdown-delay", duration(&spec.shutdown_delay)),
        ("--idle-timeout", duration(&spec.idle_timeout)),
    ];
    let mut arguments = vec![
        "proxy".to_owned(),
        "--gateway".to_owned(),
        gateway.to_owned(),
    ];
    for (flag, value) in flags {
        if let Some(value) = value {
            arguments.extend([flag.to_owned(), format!("{}s", whole_seconds(value))]);
        }
    }
    arguments
}

/// A variable in `env` replaces the one that another field would set.
fn environment(spec: &crds::Deployment) -> Vec<Value> {
    let mut variables = Vec::new();
    if let Some(url) = &spec.https_proxy {
        variables.push(json!({"name": "HTTPS_PROXY", "value": url}));
        variables.push(json!({"name": "NO_PROXY", "value": spec.no_proxy.join(",")}));
    }
    if let Some(level) = spec.log_level {
        variables.push(json!({"name": "RUST_LOG", "value": level}));
    }
    variables.retain(|variable| !spec.env.iter().any(|own| variable["name"] == own.name));
    variables.extend(spec.env.iter().map(|variable| json!(variable)));
    variables
}

fn grace_period_seconds(spec: &crds::Deployment) -> u64 {
    let delay = duration(&spec.shutdown_delay).unwrap_or(DEFAULT_SHUTDOWN_DELAY);
    let drain = duration(&spec.drain_timeout).unwrap_or(DEFAULT_DRAIN_TIMEOUT);
    whole_seconds(delay) + whole_seconds(drain) + EXIT_SECONDS
}

fn duration(field: &Option<crds::Duration>) -> Option<Duration> {
    units::duration(field.as_ref()?).ok()
}

/// Rounds up.
fn whole_seconds(duration: Duration) -> u64 {
    duration.as_secs() + u64::from(duration.subsec_nanos() > 0)
}
