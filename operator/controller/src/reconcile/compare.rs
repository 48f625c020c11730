//! Compares an object in the cluster with the one that is wanted. It does no I/O.

use kube::ResourceExt;
use kube::api::DynamicObject;
use penstock_compiler::children::{GATEWAY_LABEL, MANAGED_BY};
use penstock_crds::{API_VERSION, Kind};
use serde_json::Value;

/// Returns whether the operator may write to a live object. One that merely has the same name is
/// never taken over. One that has lost its owner, as in a restore, is.
pub(super) fn is_ours(live: &DynamicObject, wanted: &Value) -> bool {
    let wanted_labels = &wanted["metadata"]["labels"];
    let has_label = |name| {
        let value = live.labels().get(name);
        value.is_some_and(|value| wanted_labels[name] == *value)
    };
    match live.owner_references() {
        [] => has_label(MANAGED_BY) && has_label(GATEWAY_LABEL),
        owners => owners.iter().any(|owner| {
            owner.api_version == API_VERSION
                && owner.kind == Kind::Gateway.name()
                && wanted_labels[GATEWAY_LABEL] == owner.name
        }),
    }
}

/// Returns whether everything that is wanted is there. The API server and other controllers may
/// have added fields.
pub(super) fn contains(live: &Value, wanted: &Value) -> bool {
    match (live, wanted) {
        (_, Value::Object(fields)) => fields
            .iter()
            .all(|(name, field)| contains_field(name, &live[name], field)),
        // The server drops a field that is empty.
        (Value::Null, Value::String(text)) => text.is_empty(),
        (Value::Array(live), Value::Array(wanted)) => {
            let mut pairs = live.iter().zip(wanted);
            live.len() == wanted.len() && pairs.all(|(live, wanted)| contains(live, wanted))
        }
        _ => live == wanted,
    }
}

fn contains_field(name: &str, live: &Value, wanted: &Value) -> bool {
    match (name, wanted) {
        // One label more selects other pods.
        ("selector", _) => live == wanted,
        ("requests" | "limits", Value::Object(amounts)) => amounts
            .iter()
            .all(|(resource, amount)| thousandths(&live[resource]) == thousandths(amount)),
        _ => contains(live, wanted),
    }
}

/// Returns the value of a quantity, in thousandths. The server stores 0.5 as 500m, and 1024Mi as
/// 1Gi.
fn thousandths(quantity: &Value) -> Option<f64> {
    let text = match quantity {
        Value::String(text) => text.clone(),
        number => number.to_string(),
    };
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let scale = match unit {
        "m" => 1.0,
        "" => 1e3,
        "k" => 1e6,
        "M" => 1e9,
        "G" => 1e12,
        "T" => 1e15,
        "Ki" => 1e3 * 1024.0,
        "Mi" => 1e3 * 1024_f64.powi(2),
        "Gi" => 1e3 * 1024_f64.powi(3),
        "Ti" => 1e3 * 1024_f64.powi(4),
        _ => return None,
    };
    Some((number.parse::<f64>().ok()? * scale).round())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn added_fields_are_no_difference_but_added_items_and_selector_labels_are() {
        assert!(contains(
            &json!({"a": 1, "added": 2}),
            &json!({"a": 1, "empty": ""})
        ));
        assert!(!contains(&json!({"a": [1, 2]}), &json!({"a": [1]})));
        let wanted = json!({"selector": {"a": "b"}});
        assert!(!contains(
            &json!({"selector": {"a": "b", "c": "d"}}),
            &wanted
        ));
    }

    #[test]
    fn quantities_are_compared_by_value() {
        let wanted = json!({"limits": {"cpu": "0.5", "memory": "1024Mi", "gpu": 1000}});
        let live = |memory| json!({"limits": {"cpu": "500m", "memory": memory, "gpu": "1k"}});
        assert!(contains(&live("1Gi"), &wanted));
        assert!(!contains(&live("1G"), &wanted));
    }

    #[test]
    fn only_a_child_of_the_same_gateway_or_an_orphan_with_its_labels_is_ours() {
        let labels = json!({MANAGED_BY: "penstock", GATEWAY_LABEL: "llm"});
        let wanted = json!({"metadata": {"labels": labels}});
        let is_taken_over = |metadata: Value| {
            let live = serde_json::from_value(json!({"metadata": metadata})).unwrap();
            is_ours(&live, &wanted)
        };
        let owned_by = |name: &str| {
            let owner =
                json!({"apiVersion": API_VERSION, "kind": "Gateway", "name": name, "uid": "1"});
            json!({"labels": labels, "ownerReferences": [owner]})
        };

        assert!(is_taken_over(owned_by("llm")));
        assert!(is_taken_over(json!({"labels": labels})));
        assert!(!is_taken_over(owned_by("another")));
        assert!(!is_taken_over(json!({"labels": {GATEWAY_LABEL: "llm"}})));
    }
}
