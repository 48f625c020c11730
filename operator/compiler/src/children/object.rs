//! Gives a typed child its metadata, and turns it into the JSON that is applied.
//!
//! A child ends as JSON because a user's patch may have fields that the types would change or
//! drop, and because the operator compares and hashes what it applies.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta, OwnerReference};
use penstock_crds::{API_VERSION, Kind};
use serde::Serialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{GATEWAY_LABEL, MANAGED_BY, NAME_LABEL, PROXY_NAME, checks, field_order};
use crate::Resource;

pub(super) type Labels = BTreeMap<String, String>;

/// Returns the metadata of a child with this name. No label or annotation of the owner is copied.
pub(super) fn metadata(owner: &Resource, name: &str) -> ObjectMeta {
    let reference = OwnerReference {
        api_version: API_VERSION.into(),
        kind: owner.id.kind.name().into(),
        name: owner.own_name().into(),
        uid: owner.uid.clone(),
        controller: Some(true),
        block_owner_deletion: None,
    };
    ObjectMeta {
        name: Some(name.into()),
        namespace: owner.namespace.clone(),
        labels: Some(labels(owner)),
        owner_references: Some(vec![reference]),
        ..ObjectMeta::default()
    }
}

/// Returns the labels of every child of this owner.
pub(super) fn labels(owner: &Resource) -> Labels {
    let mut labels = common_labels(owner);
    labels.insert(MANAGED_BY.into(), "penstock".into());
    labels.insert(GATEWAY_LABEL.into(), owner.gateway.clone());
    labels
}

/// Returns a Gateway's `commonLabels`. One that the API server would refuse is left out, or it
/// would stop the snapshot from being published.
pub(super) fn common_labels(owner: &Resource) -> Labels {
    let mut labels = Labels::new();
    if owner.id.kind != Kind::Gateway {
        return labels;
    }
    let written = owner.written["deployment"]["commonLabels"].as_object();
    for (name, value) in written.into_iter().flatten() {
        if let Some(value) = value.as_str()
            && checks::label(name, value).is_ok()
        {
            labels.insert(name.clone(), value.into());
        }
    }
    labels
}

/// Returns the labels that select one Gateway's proxies.
pub(super) fn proxy_labels(gateway: &str) -> Labels {
    Labels::from([
        (NAME_LABEL.into(), PROXY_NAME.into()),
        (GATEWAY_LABEL.into(), gateway.into()),
    ])
}

/// Returns a selector for the objects that have all of these labels.
pub(super) fn selector(labels: Labels) -> LabelSelector {
    LabelSelector {
        match_labels: Some(labels),
        match_expressions: None,
    }
}

/// Returns the list of strings that Kubernetes' types take.
pub(super) fn strings(texts: &[&str]) -> Vec<String> {
    texts.iter().map(|text| (*text).to_owned()).collect()
}

/// Returns the JSON that is applied for a child.
pub(super) fn to_json(child: &impl Serialize) -> Value {
    let mut object = json!(child);
    // The metadata is not pruned, since its empty `annotations` count in the hash.
    let metadata = object["metadata"].take();
    prune(&mut object);
    object["metadata"] = metadata;
    field_order::arrange("", &mut object);
    object
}

/// Leaves out what is not set, so that server-side apply takes no field from its owner.
pub(super) fn prune(value: &mut Value) {
    match value {
        Value::Array(items) => {
            for item in items {
                prune(item);
            }
        }
        Value::Object(fields) => fields.retain(|_, field| {
            prune(field);
            !field.is_null() && *field != json!([]) && *field != json!({})
        }),
        _ => {}
    }
}

/// Returns a short hash, which changes whenever the value or the order of its fields does.
pub fn hash(value: &Value) -> String {
    hex::encode(&Sha256::digest(value.to_string())[..16])
}
