//! Fixes the order of a child's fields.
//!
//! A pod template carries a hash of its own JSON text, and a new hash rolls the pods. So the order
//! is a stored format, and must not depend on how k8s-openapi happens to write its types. A field
//! that is not listed here follows those that are, so a new field needs no entry.

use serde_json::Value;

use super::{GATEWAY_LABEL, MANAGED_BY};

/// Returns the fields that come first in the object, or list of objects, under this name.
/// The name of the child as a whole is empty.
fn leading_fields(parent: &str) -> &'static [&'static str] {
    match parent {
        "" => &[
            "immutable",
            "binaryData",
            "data",
            "roleRef",
            "subjects",
            "rules",
            "spec",
        ],
        "template" => &["metadata"],
        "metadata" => &["name", "namespace", "labels", "ownerReferences"],
        "labels" => &[MANAGED_BY, GATEWAY_LABEL],
        "ownerReferences" => &["apiVersion", "kind", "name", "uid"],
        "spec" => &[
            // Of a Deployment, a Service or a PodDisruptionBudget.
            "replicas",
            "type",
            "maxUnavailable",
            "selector",
            // Of a PersistentVolumeClaim.
            "accessModes",
            "storageClassName",
            // Of a Pod.
            "serviceAccountName",
            "enableServiceLinks",
            "terminationGracePeriodSeconds",
            "imagePullSecrets",
            "priorityClassName",
            "nodeSelector",
            "tolerations",
            "topologySpreadConstraints",
            "securityContext",
        ],
        "rules" => &["apiGroups", "resources"],
        "strategy" => &["type"],
        "rollingUpdate" => &["maxUnavailable"],
        "ports" => &["name", "containerPort", "port", "targetPort"],
        "tolerations" => &["key", "operator", "value"],
        "topologySpreadConstraints" => &["maxSkew", "topologyKey", "whenUnsatisfiable"],
        "preferredDuringSchedulingIgnoredDuringExecution" => &["weight"],
        "podAffinityTerm" => &["topologyKey"],
        "securityContext" => &[
            "runAsNonRoot",
            "runAsUser",
            "runAsGroup",
            "allowPrivilegeEscalation",
            "readOnlyRootFilesystem",
        ],
        "containers" => &[
            "name",
            "image",
            "imagePullPolicy",
            "command",
            "args",
            "env",
            "ports",
            "volumeMounts",
            "readinessProbe",
            "livenessProbe",
            "resources",
        ],
        "readinessProbe" | "livenessProbe" => &["httpGet", "periodSeconds", "timeoutSeconds"],
        "volumes" | "volumeMounts" => &["name"],
        _ => &[],
    }
}

/// Orders the fields of a value that stands under the name `parent`, and of all that is in it.
pub(super) fn arrange(parent: &str, value: &mut Value) {
    match value {
        Value::Array(items) => {
            for item in items {
                arrange(parent, item);
            }
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                arrange(name, field);
            }
            move_to_front(value, leading_fields(parent));
        }
        _ => {}
    }
}

/// Puts these fields of an object first, in this order. The others keep their order.
pub(super) fn move_to_front(object: &mut Value, names: &[&str]) {
    let Value::Object(fields) = object else {
        return;
    };
    let mut others = std::mem::take(fields);
    for name in names {
        if let Some((name, field)) = others.shift_remove_entry(*name) {
            fields.insert(name, field);
        }
    }
    fields.extend(others);
}
