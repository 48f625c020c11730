//! Applies `deployment.patch` and `deployment.servicePatch`, and refuses a result that the operator
//! could not run.

use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::core::v1::Service;
use serde_json::Value;

use super::checks::{RESERVED_LABELS, conforms};
use super::container::CONTAINER;
use super::strategic_merge::{self, MergeKeys};
use crate::Problem;

pub(super) const DEPLOYMENT_FIELD: &str = "spec.deployment.patch";
pub(super) const SERVICE_FIELD: &str = "spec.deployment.servicePatch";
const MAX_SIZE: usize = 64 << 10;

pub(super) fn deployment(original: Value, patch: &Value) -> Result<Value, Problem> {
    let patched = apply(
        &original,
        patch,
        strategic_merge::DEPLOYMENT,
        DEPLOYMENT_FIELD,
    )?;
    conforms::<Deployment>(&patched, DEPLOYMENT_FIELD)?;

    let pod = &patched["spec"]["template"];
    let field = format!("{DEPLOYMENT_FIELD}.spec.template");
    keeps_reserved_labels(&original["spec"]["template"], pod, &field)?;
    // Without a name the pods would run under the namespace's default account, which would get the
    // proxies' Role.
    if pod["spec"]["serviceAccountName"]
        .as_str()
        .is_none_or(str::is_empty)
    {
        return Err(Problem::invalid(
            format!("{field}.spec.serviceAccountName"),
            "cannot be removed; name an account",
        ));
    }
    let all_have_images =
        items(&pod["spec"]["containers"]).all(|container| container["image"].is_string());
    let field = format!("{field}.spec.containers");
    let Some(proxy) = proxy_container(&patched).filter(|_| all_have_images) else {
        let message =
            format!("must keep the container named {CONTAINER}, and give any other an image");
        return Err(Problem::invalid(field, message));
    };
    for port in proxy_container(&original)
        .into_iter()
        .flat_map(|container| items(&container["ports"]))
    {
        let is_same = |kept: &Value| {
            kept["name"] == port["name"] && kept["containerPort"] == port["containerPort"]
        };
        if !items(&proxy["ports"]).any(is_same) {
            let message = format!(
                "must keep the port {} of {CONTAINER}, which Services and probes name",
                port["name"]
            );
            return Err(Problem::invalid(field, message));
        }
    }
    Ok(patched)
}

pub(super) fn service(original: Value, patch: &Value) -> Result<Value, Problem> {
    let patched = apply(&original, patch, strategic_merge::SERVICE, SERVICE_FIELD)?;
    conforms::<Service>(&patched, SERVICE_FIELD)?;
    Ok(patched)
}

/// Applies a patch that leaves alone what makes the object this Gateway's.
fn apply(original: &Value, patch: &Value, keys: MergeKeys, field: &str) -> Result<Value, Problem> {
    if patch.to_string().len() > MAX_SIZE {
        return Err(Problem::invalid(field, "must be at most 64 KiB as JSON"));
    }
    let patched = strategic_merge::apply(original.clone(), patch, keys)
        .map_err(|error| Problem::invalid(format!("{field}{}", error.path), error.message))?;

    let fixed = |path: &str| {
        Problem::invalid(
            format!("{field}.{path}"),
            "cannot be patched, as the operator depends on it; remove it",
        )
    };
    for name in ["apiVersion", "kind", "status"] {
        if patched[name] != original[name] {
            return Err(fixed(name));
        }
    }
    if patched["spec"]["selector"] != original["spec"]["selector"] {
        return Err(fixed("spec.selector"));
    }
    let metadata = [original, &patched]
        .into_iter()
        .filter_map(|object| object["metadata"].as_object());
    for name in metadata
        .flat_map(|fields| fields.keys())
        .filter(|name| *name != "labels" && *name != "annotations")
    {
        if patched["metadata"][name] != original["metadata"][name] {
            return Err(fixed(&format!("metadata.{name:.128}")));
        }
    }
    keeps_reserved_labels(original, &patched, field)?;
    Ok(patched)
}

fn keeps_reserved_labels(original: &Value, patched: &Value, field: &str) -> Result<(), Problem> {
    let differs =
        |name: &&str| patched["metadata"]["labels"][name] != original["metadata"]["labels"][name];
    match RESERVED_LABELS.into_iter().find(differs) {
        Some(name) => {
            let message = "cannot be patched, as the operator finds its objects by it; remove it";
            Err(Problem::invalid(
                format!("{field}.metadata.labels.{name}"),
                message,
            ))
        }
        None => Ok(()),
    }
}

fn proxy_container(deployment: &Value) -> Option<&Value> {
    items(&deployment["spec"]["template"]["spec"]["containers"])
        .find(|container| container["name"] == CONTAINER)
}

/// Returns the items of a list, and none for any other value.
pub(super) fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}
