//! The template of a Gateway's pods. Nothing in it depends on the configuration, so a change of
//! that restarts no pod.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::api::core::v1::{
    EmptyDirVolumeSource, LocalObjectReference, PersistentVolumeClaimVolumeSource, PodAffinityTerm,
    PodAntiAffinity, PodSecurityContext, PodSpec, PodTemplateSpec, SeccompProfile, Toleration,
    TopologySpreadConstraint, Volume, WeightedPodAffinityTerm,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use penstock_crds as crds;
use serde_json::{Value, json};

use super::container::{self, DEFAULT_DRAIN_TIMEOUT, duration, whole_seconds};
use super::object::{self, Labels, proxy_labels, selector, strings};
use super::{GATEWAY_LABEL, MANAGED_BY, NAME_LABEL, PROXY_NAME, field_order, hash};
use crate::Resource;

/// The name of the volume for the data directory.
pub(super) const VOLUME: &str = "data";

const DEFAULT_SHUTDOWN_DELAY: Duration = Duration::from_secs(5);
/// The time that a proxy needs after its last request, to store the last of its records and exit.
const EXIT_SECONDS: u64 = 15;
/// The image's own user and group.
const USER_ID: i64 = 65532;
/// Without a claim, the volume holds only the request log's spool, which takes 300 MiB at most.
const SPOOL_VOLUME_SIZE: &str = "512Mi";
/// Holds a hash of the ServiceAccount's annotations. Clouds act on those only at a pod's creation.
const ACCOUNT_ANNOTATION: &str = "penstock.dev/service-account";
/// Without this, the cluster autoscaler never removes a node whose pod has an `emptyDir`.
const SAFE_TO_EVICT: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict";

/// What the operator was installed with. It applies to the proxies of every Gateway that does not
/// say otherwise.
#[derive(Clone, Debug, Default)]
pub struct PodDefaults {
    pub image: String,
    pub image_pull_policy: Option<String>,
    pub image_pull_secrets: Vec<String>,
    /// Whether the platform assigns each pod's user and group, as OpenShift does.
    pub omit_user_ids: bool,
}

/// Returns the pod template, before any patch. `claim` names the PersistentVolumeClaim for the
/// data directory, if there is one.
pub(super) fn template(
    gateway: &Resource,
    spec: &crds::Deployment,
    claim: Option<&str>,
    defaults: &PodDefaults,
) -> Value {
    let metadata = ObjectMeta {
        labels: Some(labels(gateway, spec)),
        annotations: Some(annotations(spec, claim.is_some())),
        ..ObjectMeta::default()
    };
    let mut template = json!(PodTemplateSpec {
        metadata: Some(metadata),
        spec: Some(pod_spec(gateway.name(), spec, claim, defaults)),
    });
    container::copy_written_fields(spec, &mut template["spec"]["containers"][0]);
    object::prune(&mut template);
    field_order::arrange("template", &mut template);
    order_labels(gateway, spec, &mut template["metadata"]["labels"]);

    // This comes after pruning, since an empty selector in an affinity means "all".
    template["spec"]["affinity"] = affinity(gateway.name(), spec);
    template
}

fn pod_spec(
    gateway: &str,
    spec: &crds::Deployment,
    claim: Option<&str>,
    defaults: &PodDefaults,
) -> PodSpec {
    let account = spec.service_account_name.as_deref().unwrap_or(gateway);
    PodSpec {
        service_account_name: Some(account.into()),
        // A Service named penstock would otherwise set PENSTOCK_* variables.
        enable_service_links: Some(false),
        termination_grace_period_seconds: Some(grace_period_seconds(spec).cast_signed()),
        image_pull_secrets: Some(pull_secrets(spec, defaults)),
        priority_class_name: spec.priority_class_name.clone(),
        node_selector: Some(spec.node_selector.clone()),
        tolerations: Some(spec.tolerations.iter().map(toleration).collect()),
        topology_spread_constraints: Some(vec![spread_over_zones(gateway)]),
        security_context: Some(security_context(defaults)),
        containers: vec![container::proxy(gateway, spec, defaults)],
        volumes: Some(vec![data_volume(claim)]),
        ..PodSpec::default()
    }
}

fn labels(gateway: &Resource, spec: &crds::Deployment) -> Labels {
    let mut labels = object::labels(gateway);
    labels.extend(spec.pod_labels.clone());
    labels.insert(NAME_LABEL.into(), PROXY_NAME.into());
    labels
}

/// Orders a pod's labels by where they come from. [`field_order`] says why the order matters.
fn order_labels(gateway: &Resource, spec: &crds::Deployment, labels: &mut Value) {
    let common = object::common_labels(gateway);
    let mut order = vec![MANAGED_BY, GATEWAY_LABEL];
    order.extend(common.keys().map(String::as_str));
    order.extend(spec.pod_labels.keys().map(String::as_str));
    field_order::move_to_front(labels, &order);
}

fn annotations(spec: &crds::Deployment, has_claim: bool) -> BTreeMap<String, String> {
    let mut annotations = spec.pod_annotations.clone();
    if !has_claim && !annotations.contains_key(SAFE_TO_EVICT) {
        annotations.insert(SAFE_TO_EVICT.into(), "true".into());
    }
    if !spec.service_account_annotations.is_empty() {
        let account_hash = hash(&json!(spec.service_account_annotations));
        annotations.insert(ACCOUNT_ANNOTATION.into(), account_hash);
    }
    annotations
}

fn pull_secrets(spec: &crds::Deployment, defaults: &PodDefaults) -> Vec<LocalObjectReference> {
    let names = if spec.image_pull_secrets.is_empty() {
        &defaults.image_pull_secrets
    } else {
        &spec.image_pull_secrets
    };
    let reference = |name: &String| LocalObjectReference { name: name.clone() };
    names.iter().map(reference).collect()
}

fn toleration(written: &crds::Toleration) -> Toleration {
    Toleration {
        key: written.key.clone(),
        operator: written.operator.clone(),
        value: written.value.clone(),
        effect: written.effect.clone(),
        toleration_seconds: written.toleration_seconds,
    }
}

fn security_context(defaults: &PodDefaults) -> PodSecurityContext {
    let id = (!defaults.omit_user_ids).then_some(USER_ID);
    PodSecurityContext {
        run_as_non_root: Some(true),
        run_as_user: id,
        run_as_group: id,
        fs_group: id,
        seccomp_profile: Some(SeccompProfile {
            type_: "RuntimeDefault".into(),
            localhost_profile: None,
        }),
        ..PodSecurityContext::default()
    }
}

fn data_volume(claim: Option<&str>) -> Volume {
    let mut volume = Volume {
        name: VOLUME.into(),
        ..Volume::default()
    };
    if let Some(claim) = claim {
        volume.persistent_volume_claim = Some(PersistentVolumeClaimVolumeSource {
            claim_name: claim.into(),
            read_only: None,
        });
    } else {
        volume.empty_dir = Some(EmptyDirVolumeSource {
            size_limit: Some(Quantity(SPOOL_VOLUME_SIZE.into())),
            ..EmptyDirVolumeSource::default()
        });
    }
    volume
}

fn spread_over_zones(gateway: &str) -> TopologySpreadConstraint {
    TopologySpreadConstraint {
        max_skew: 1,
        topology_key: "topology.kubernetes.io/zone".into(),
        when_unsatisfiable: "ScheduleAnyway".into(),
        label_selector: Some(selector(proxy_labels(gateway))),
        // Pods that a rollout is about to replace do not count.
        match_label_keys: Some(strings(&["pod-template-hash"])),
        ..TopologySpreadConstraint::default()
    }
}

/// Returns the affinity as the user wrote it, with the default anti-affinity unless it has one.
fn affinity(gateway: &str, spec: &crds::Deployment) -> Value {
    let mut affinity = spec.affinity.clone().unwrap_or(json!({}));
    if affinity["podAntiAffinity"].is_null() {
        let mut default = json!(spread_over_nodes(gateway));
        field_order::arrange("podAntiAffinity", &mut default);
        affinity["podAntiAffinity"] = default;
    }
    affinity
}

/// This is not a second spread constraint, because the scheduler ignores all of a pod's constraints
/// on a node that lacks the label of any one. A cluster without zones would then not spread at all.
fn spread_over_nodes(gateway: &str) -> PodAntiAffinity {
    let preference = WeightedPodAffinityTerm {
        weight: 100,
        pod_affinity_term: PodAffinityTerm {
            topology_key: "kubernetes.io/hostname".into(),
            label_selector: Some(selector(proxy_labels(gateway))),
            ..PodAffinityTerm::default()
        },
    };
    PodAntiAffinity {
        preferred_during_scheduling_ignored_during_execution: Some(vec![preference]),
        required_during_scheduling_ignored_during_execution: None,
    }
}

fn grace_period_seconds(spec: &crds::Deployment) -> u64 {
    let delay = duration(&spec.shutdown_delay).unwrap_or(DEFAULT_SHUTDOWN_DELAY);
    let drain = duration(&spec.drain_timeout).unwrap_or(DEFAULT_DRAIN_TIMEOUT);
    whole_seconds(delay) + whole_seconds(drain) + EXIT_SECONDS
}
