//! A Gateway's Deployment, and the one that tries a new pod template out before it.

use std::collections::BTreeSet;

use k8s_openapi::api::apps::v1::{
    Deployment, DeploymentSpec, DeploymentStrategy, RollingUpdateDeployment,
};
use k8s_openapi::api::core::v1::PodReadinessGate;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use penstock_crds as crds;
use serde_json::{Value, json};

use super::container::SERVICE_PORTS;
use super::object::{metadata, proxy_labels, selector, to_json};
use super::pod::{self, PodDefaults};
use super::{PREFLIGHT_LABEL, TEMPLATE_ANNOTATION, hash, patch};
use crate::{Problem, Resource};

/// The type of the strategy that stops the old pods before it starts a new one.
pub(super) const RECREATE: &str = "Recreate";

/// Returns the name of the Deployment that tries a new template before the only proxy is stopped.
pub fn preflight_name(gateway: &str) -> String {
    format!("{gateway}-preflight")
}

/// Returns the Deployment, with the user's patch. `claim` names the volume of SQLite, if it is
/// used.
pub(super) fn for_proxies(
    gateway: &Resource,
    settings: &crds::Deployment,
    claim: Option<&str>,
    defaults: &PodDefaults,
) -> Result<Value, Problem> {
    let mut spec = DeploymentSpec {
        replicas: settings.replicas,
        selector: selector(proxy_labels(gateway.name())),
        strategy: Some(rolling_update()),
        ..DeploymentSpec::default()
    };
    if claim.is_some() {
        // Only one pod can have the file.
        spec.replicas = settings.replicas.or(Some(1));
        spec.strategy = Some(recreate());
    }
    let template = pod::template(gateway, settings, claim, defaults);
    let mut deployment = with_template(gateway, gateway.name(), spec, template);

    if let Some(changes) = &settings.patch {
        deployment = patch::deployment(deployment, changes)?;
    }
    if claim.is_some_and(|claim| !suits_sqlite(&deployment, claim)) {
        let message = "must keep one replica, the strategy Recreate and the claim with \
                       storage.sqlite; use storage.postgres for more";
        return Err(Problem::invalid(patch::DEPLOYMENT_FIELD, message));
    }

    let template = &mut deployment["spec"]["template"];
    let template_hash = hash(template);
    template["metadata"]["annotations"][TEMPLATE_ANNOTATION] = template_hash.into();
    Ok(deployment)
}

/// Returns a Deployment of one pod with this template, which gets no traffic.
///
/// The pod does without the claims that the old pods hold. It mounts any other, which shows that
/// the claim can be used.
pub(super) fn for_preflight(
    gateway: &Resource,
    mut template: Value,
    claims_in_use: &BTreeSet<&str>,
) -> Value {
    template["metadata"]["labels"][PREFLIGHT_LABEL] = "true".into();

    let pod = &mut template["spec"];
    // Nothing sets this condition, so the pod is never Ready, and no Service sends it a request.
    pod["readinessGates"] = json!([PodReadinessGate {
        condition_type: PREFLIGHT_LABEL.into()
    }]);
    pod["terminationGracePeriodSeconds"] = 1.into();
    // The old pod is still there, and must not keep this one off its node.
    if let Some(affinity) = pod["affinity"].as_object_mut() {
        affinity.shift_remove("podAntiAffinity");
    }
    for volume in items_mut(&mut pod["volumes"]) {
        let claim = volume["persistentVolumeClaim"]["claimName"].as_str();
        if claim.is_some_and(|claim| claims_in_use.contains(claim)) {
            *volume = json!({"name": volume["name"], "emptyDir": {}});
        }
    }
    // Some load balancers send to pods that are not Ready. The Services find no endpoint without
    // their named ports.
    for container in items_mut(&mut pod["containers"]) {
        if let Some(Value::Array(ports)) = container.get_mut("ports") {
            ports.retain(|port| SERVICE_PORTS.iter().all(|name| port["name"] != *name));
        }
    }

    let mut labels = proxy_labels(gateway.name());
    labels.insert(PREFLIGHT_LABEL.into(), "true".into());
    let spec = DeploymentSpec {
        replicas: Some(1),
        selector: selector(labels),
        strategy: Some(recreate()),
        ..DeploymentSpec::default()
    };
    with_template(gateway, &preflight_name(gateway.name()), spec, template)
}

/// Returns a Deployment with a template that is JSON already, as it has parts that the user wrote.
fn with_template(gateway: &Resource, name: &str, spec: DeploymentSpec, template: Value) -> Value {
    let mut deployment = to_json(&Deployment {
        metadata: metadata(gateway, name),
        spec,
        status: None,
    });
    deployment["spec"]["template"] = template;
    deployment
}

fn rolling_update() -> DeploymentStrategy {
    DeploymentStrategy {
        type_: Some("RollingUpdate".into()),
        rolling_update: Some(RollingUpdateDeployment {
            max_unavailable: Some(IntOrString::Int(0)),
            max_surge: Some(IntOrString::String("25%".into())),
        }),
    }
}

fn recreate() -> DeploymentStrategy {
    DeploymentStrategy {
        type_: Some(RECREATE.into()),
        rolling_update: None,
    }
}

/// Returns whether at most one pod runs at a time, with its data on this claim.
fn suits_sqlite(deployment: &Value, claim: &str) -> bool {
    let spec = &deployment["spec"];
    let has_claim = patch::items(&spec["template"]["spec"]["volumes"]).any(|volume| {
        volume["name"] == pod::VOLUME && volume["persistentVolumeClaim"]["claimName"] == claim
    });
    has_claim && spec["replicas"].as_i64() <= Some(1) && spec["strategy"]["type"] == RECREATE
}

fn items_mut(list: &mut Value) -> impl Iterator<Item = &mut Value> {
    list.as_array_mut().into_iter().flatten()
}
