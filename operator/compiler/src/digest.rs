//! A configuration as its author wrote it, and the hash that a Release pins it by.

use std::collections::BTreeMap;
use std::sync::Arc;

use penstock_crds::Kind;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::Resource;
use crate::configuration::Configuration;

/// The policy's name among the resources.
const POLICY: &str = "policy";

/// The canonical specs by `Kind/name`, and the Gateway's policy unless it is empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Specs(pub(crate) BTreeMap<String, Arc<Value>>);

impl Specs {
    /// Returns the specs of a Gateway and the resources that belong to it, valid or not.
    pub fn written(gateway: &Resource, resources: &[Arc<Resource>]) -> Self {
        let gated = resources
            .iter()
            .filter(|resource| resource.id.kind.is_gated());
        Self::new(
            &gateway.written["policy"],
            gated.map(|resource| (resource.id.to_string(), &resource.written)),
        )
    }

    /// Returns the specs that a configuration was compiled from.
    pub(crate) fn served(configuration: &Configuration) -> Self {
        let specs = configuration
            .gated_resources()
            .flat_map(|(kind, resources)| {
                let named = resources.specs().into_iter();
                named.map(move |(name, spec)| (format!("{kind}/{name}"), spec))
            });
        Self::new(&configuration.policy.spec, specs)
    }

    fn new<'a>(policy: &Value, specs: impl Iterator<Item = (String, &'a Arc<Value>)>) -> Self {
        let mut specs: BTreeMap<_, _> = specs.map(|(id, spec)| (id, normalized(spec))).collect();
        let policy = canonical(policy);
        if !policy.is_null() && policy != json!({}) {
            specs.insert(POLICY.to_owned(), policy.into());
        }
        Self(specs)
    }

    /// Returns each `Kind/name`, and `policy`.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// Returns a spec, or null for one that is not there.
    pub fn get(&self, id: &str) -> &Value {
        self.0.get(id).map_or(&Value::Null, Arc::as_ref)
    }

    /// Returns the digest. People commit it, so it must never change for the same specs.
    pub fn digest(&self) -> String {
        let json = serde_json::to_vec(&self.0).expect("JSON values can be written");
        format!("sha256:{}", hex::encode(Sha256::digest(json)))
    }

    /// Returns the Gateway and the other resources that these specs stand for.
    pub(crate) fn resources(&self, gateway: &str) -> (Resource, Vec<Arc<Resource>>) {
        let read = |kind, name: &str, spec: &Value| {
            Resource::read(kind, &json!({"metadata": {"name": name}, "spec": spec}))
        };
        let others = self.0.iter().filter_map(|(id, spec)| {
            let (kind, name) = id.split_once('/')?;
            Some(Arc::new(read(Kind::named(kind)?, name, spec)))
        });
        (
            read(
                Kind::Gateway,
                gateway,
                &json!({"policy": self.0.get(POLICY)}),
            ),
            others.collect(),
        )
    }

    /// Returns what to overwrite in order to get `other`. Null stands for a removal.
    pub(crate) fn changes_to(&self, other: &Self) -> BTreeMap<String, Value> {
        let differing = self
            .0
            .keys()
            .chain(other.0.keys())
            .filter(|id| self.0.get(*id) != other.0.get(*id));
        differing
            .map(|id| (id.clone(), other.get(id).clone()))
            .collect()
    }

    pub(crate) fn apply(&mut self, changes: &BTreeMap<String, Value>) {
        self.0.extend(
            changes
                .iter()
                .map(|(id, spec)| (id.clone(), spec.clone().into())),
        );
        self.0.retain(|_, spec| !spec.is_null());
    }
}

/// Returns a spec in canonical form and without its `gatewayRef`. Like the namespace, that says
/// where a resource is and not what it does.
fn normalized(spec: &Arc<Value>) -> Arc<Value> {
    if is_canonical(spec) && spec.get("gatewayRef").is_none() {
        return spec.clone();
    }
    let mut spec = canonical(spec);
    if let Some(fields) = spec.as_object_mut() {
        fields.shift_remove("gatewayRef");
    }
    spec.into()
}

/// Returns the value with sorted keys, no nulls and 1 for 1.0, as it is after a trip through
/// kubectl and the API server.
pub(crate) fn canonical(value: &Value) -> Value {
    match value {
        Value::Object(fields) => {
            let sorted: BTreeMap<_, _> = fields
                .iter()
                .filter(|(_, field)| !field.is_null())
                .collect();
            sorted
                .into_iter()
                .map(|(name, field)| (name.as_str(), canonical(field)))
                .collect()
        }
        Value::Array(items) => items.iter().map(canonical).collect(),
        Value::Number(number) => match number.as_f64() {
            Some(float) if float.fract() == 0.0 && float.abs() < 1e15 => (float as i64).into(),
            _ => value.clone(),
        },
        _ => value.clone(),
    }
}

/// Returns whether [`canonical`] would only copy it, as it would most of what comes from the API
/// server.
fn is_canonical(value: &Value) -> bool {
    match value {
        Value::Object(fields) => {
            fields.keys().is_sorted()
                && fields
                    .values()
                    .all(|field| !field.is_null() && is_canonical(field))
        }
        Value::Array(items) => items.iter().all(is_canonical),
        Value::Number(_) => canonical(value) == *value,
        _ => true,
    }
}
