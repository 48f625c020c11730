//! A resource as it was written, checked against its schema.

use std::fmt;
use std::sync::Arc;

use penstock_crds::{DEFAULT_GATEWAY, Kind, NAME_PATTERN, Spec};
use serde_json::{Map, Value, json};

use crate::digest::canonical;
use crate::problem::{Problem, suggest};
use crate::schema;

const TOP_LEVEL: [&str; 5] = ["apiVersion", "kind", "metadata", "spec", "status"];
const METADATA: [&str; 15] = [
    "name",
    "namespace",
    "labels",
    "annotations",
    "uid",
    "generation",
    "resourceVersion",
    "creationTimestamp",
    "deletionTimestamp",
    "deletionGracePeriodSeconds",
    "finalizers",
    "ownerReferences",
    "managedFields",
    "generateName",
    "selfLink",
];

/// Names a resource among its Gateway's. A GatewayKey from another namespace is `NAMESPACE/NAME`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ResourceId {
    pub kind: Kind,
    pub name: String,
}

impl fmt::Display for ResourceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.kind, self.name)
    }
}

/// A resource as it was written, from a file or from the API server. One that is invalid is still a
/// resource.
#[derive(Clone, Debug)]
pub struct Resource {
    pub id: ResourceId,
    pub namespace: Option<String>,
    /// The uid, which is empty in a file that was written by hand.
    pub uid: String,
    pub generation: i64,
    /// The time of creation in RFC 3339, which sorts by time. It is empty in a file that was
    /// written by hand.
    pub created: String,
    /// The Gateway that it belongs to, or is.
    pub gateway: String,
    /// That Gateway's namespace.
    pub gateway_namespace: Option<String>,
    /// The spec as JSON. Its last good version is kept in the state.
    pub written: Arc<Value>,
    /// Its `labels` and `annotations`, where it has any. They play no part in compiling.
    pub labels_and_annotations: Map<String, Value>,
    pub spec: Result<Spec, Vec<Problem>>,
}

impl Resource {
    /// Reads an object of this kind, whatever is in it.
    pub fn read(kind: Kind, object: &Value) -> Self {
        let metadata = &object["metadata"];
        let text = |field: &str| metadata[field].as_str().unwrap_or_default().to_owned();
        let name = text("name");
        let spec = if object["spec"].is_null() {
            json!({})
        } else {
            object["spec"].clone()
        };
        let mut checked = json!({"metadata": {"name": name}, "spec": spec});

        let mut problems = check_envelope(object);
        problems.extend(schema::check(kind, &mut checked));
        let written = checked["spec"].take();
        let gateway = match kind {
            Kind::Gateway => &name,
            _ => written["gatewayRef"]["name"]
                .as_str()
                .unwrap_or(DEFAULT_GATEWAY),
        };
        let unreadable = |error| vec![Problem::invalid("spec", error)];
        let namespace = Some(text("namespace")).filter(|namespace| !namespace.is_empty());
        let gateway_namespace = written["gatewayRef"]["namespace"]
            .as_str()
            .filter(|_| kind == Kind::GatewayKey);
        let guest = namespace.as_ref().filter(|own| {
            gateway_namespace.is_some_and(|gateway_namespace| gateway_namespace != *own)
        });
        Self {
            gateway: gateway.to_owned(),
            gateway_namespace: gateway_namespace.map(str::to_owned).or(namespace.clone()),
            id: ResourceId {
                kind,
                name: guest.map_or(name.clone(), |own| format!("{own}/{name}")),
            },
            namespace,
            uid: text("uid"),
            labels_and_annotations: labels_and_annotations(metadata),
            generation: metadata["generation"].as_i64().unwrap_or(0),
            created: text("creationTimestamp"),
            spec: if problems.is_empty() {
                Spec::parse(kind, &written).map_err(unreadable)
            } else {
                Err(problems)
            },
            written: written.into(),
        }
    }

    /// Returns this resource as it will be once it is applied over `old`, with the uid and the age
    /// that order a Release among the others. One that is new is younger than all.
    pub fn as_applied_over(&self, old: Option<&Self>) -> Self {
        const AFTER_EVERY_TIME: &str = "9999";
        Self {
            uid: old.map(|old| old.uid.clone()).unwrap_or_default(),
            created: old.map_or(AFTER_EVERY_TIME.into(), |old| old.created.clone()),
            ..self.clone()
        }
    }

    /// Returns whether the two specs are the same once they are in a cluster.
    pub fn has_spec_of(&self, other: &Self) -> bool {
        canonical(&self.written) == canonical(&other.written)
    }

    pub fn name(&self) -> &str {
        &self.id.name
    }

    /// Returns the name in its metadata.
    pub fn own_name(&self) -> &str {
        self.name().rsplit('/').next().unwrap_or_default()
    }

    /// Returns its namespace, if that is not its Gateway's.
    pub fn guest_from(&self) -> Option<&str> {
        self.namespace
            .as_deref()
            .filter(|own| self.gateway_namespace.as_deref() != Some(own))
    }

    /// Returns what its Gateway calls a Secret of this resource's namespace.
    pub fn qualify(&self, secret: &str) -> String {
        self.guest_from().map_or(secret.to_owned(), |namespace| {
            format!("{namespace}/{secret}")
        })
    }
}

fn labels_and_annotations(metadata: &Value) -> Map<String, Value> {
    let sets = ["labels", "annotations"].into_iter().filter_map(|field| {
        let mut entries = metadata[field].as_object()?.clone();
        // kubectl's copy of the whole object.
        entries.shift_remove("kubectl.kubernetes.io/last-applied-configuration");
        (!entries.is_empty()).then(|| (field.to_owned(), entries.into()))
    });
    sets.collect()
}

fn check_envelope(object: &Value) -> Vec<Problem> {
    let unknown =
        |object: &Value, prefix: &str, known: &[&'static str], advice: &str| -> Vec<Problem> {
            let names = object
                .as_object()
                .into_iter()
                .flat_map(|fields| fields.keys());
            let problem = |name: &String| {
                let hint = suggest(name, known.iter().copied(), advice);
                Problem::invalid(
                    format!("{prefix}{name:.128}"),
                    format!("unknown field; {hint}"),
                )
            };
            names
                .filter(|name| !known.contains(&name.as_str()))
                .take(32)
                .map(problem)
                .collect()
        };
    let mut problems = unknown(object, "", &TOP_LEVEL, "settings go under spec");
    problems.extend(unknown(
        &object["metadata"],
        "metadata.",
        &METADATA,
        "settings go under spec",
    ));
    let name = match &object["metadata"]["name"] {
        Value::Null => Err("is required; add it".to_owned()),
        Value::String(name) if name.len() > 253 => Err("must be at most 253 characters".to_owned()),
        Value::String(name) => schema::check_pattern(NAME_PATTERN, name),
        _ => Err("must be a string; put it in quotes".to_owned()),
    };
    problems.extend(name.err().map(|why| Problem::invalid("metadata.name", why)));
    problems
}
