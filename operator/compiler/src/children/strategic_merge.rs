//! Kubernetes' strategic merge patch, for a Deployment and a Service.
//!
//! The compiler applies a patch itself, so that `penstock validate` judges it without a cluster,
//! and so that the result can be checked before anything is written. It differs from `kubectl
//! patch` in one way: new items go to the end of a list.

use serde_json::{Map, Value};

const DIRECTIVE: &str = "$patch";
const RETAIN_KEYS: &str = "$retainKeys";
const MAX_DEPTH: usize = 32;

/// The lists that are merged item by item, each with the field that identifies an item. Any other
/// list is replaced.
pub(super) type MergeKeys = &'static [(&'static str, &'static str)];

pub(super) const DEPLOYMENT: MergeKeys = &[
    ("containers", "name"),
    ("env", "name"),
    ("hostAliases", "ip"),
    ("imagePullSecrets", "name"),
    ("initContainers", "name"),
    ("ports", "containerPort"),
    ("resourceClaims", "name"),
    ("schedulingGates", "name"),
    ("topologySpreadConstraints", "topologyKey"),
    ("volumeDevices", "devicePath"),
    ("volumeMounts", "mountPath"),
    ("volumes", "name"),
];
pub(super) const SERVICE: MergeKeys = &[("ports", "port")];

/// Why a patch does not apply.
#[derive(Debug, PartialEq)]
pub(super) struct Error {
    /// Where in the patch, as in `.spec.ports[0]`.
    pub path: String,
    pub message: String,
}

impl Error {
    fn new(message: impl Into<String>) -> Self {
        Self {
            path: String::new(),
            message: message.into(),
        }
    }

    fn below(self, step: impl std::fmt::Display) -> Self {
        Self {
            path: format!("{step}{}", self.path),
            ..self
        }
    }
}

/// Returns the patched object. It is null if the patch deletes all of it.
pub(super) fn apply(object: Value, patch: &Value, keys: MergeKeys) -> Result<Value, Error> {
    Merger { keys, depth: 0 }.value(object, patch, None)
}

#[derive(Clone, Copy)]
struct Merger {
    keys: MergeKeys,
    depth: usize,
}

impl Merger {
    /// Returns null for a value that is deleted. `merge_key` identifies the items, if the value is
    /// a list that is merged.
    fn value(
        self,
        original: Value,
        patch: &Value,
        merge_key: Option<&str>,
    ) -> Result<Value, Error> {
        if self.depth > MAX_DEPTH {
            return Err(Error::new(format!(
                "is nested more than {MAX_DEPTH} levels deep"
            )));
        }
        let inner = Self {
            depth: self.depth + 1,
            ..self
        };
        match patch {
            Value::Object(fields) => inner.object(original, fields),
            Value::Array(items) => inner.list(original, items, merge_key),
            scalar => Ok(scalar.clone()),
        }
    }

    fn object(self, original: Value, patch: &Map<String, Value>) -> Result<Value, Error> {
        let directive = patch
            .get(DIRECTIVE)
            .map(|directive| directive.as_str().unwrap_or_default());
        let mut merged = match (directive, original) {
            (Some("delete"), _) => return Ok(Value::Null),
            (None | Some("merge"), Value::Object(fields)) => fields,
            (None | Some("merge" | "replace"), _) => Map::new(),
            (Some(_), _) => {
                return Err(
                    Error::new("must be delete, replace or merge").below(format!(".{DIRECTIVE}"))
                );
            }
        };
        if let Some(retained) = patch.get(RETAIN_KEYS) {
            let not_a_list =
                || Error::new("must be a list of fields").below(format!(".{RETAIN_KEYS}"));
            let retained = retained.as_array().ok_or_else(not_a_list)?;
            merged.retain(|name, _| retained.iter().any(|kept| kept == name));
        }
        for (name, change) in patch
            .iter()
            .filter(|(name, _)| *name != DIRECTIVE && *name != RETAIN_KEYS)
        {
            let at_field = |error: Error| error.below(format!(".{name:.128}"));
            if name.starts_with('$') {
                return Err(at_field(Error::new(
                    "is not supported; the directives are $patch and $retainKeys",
                )));
            }
            let merge_key = self
                .keys
                .iter()
                .find(|(list, _)| list == name)
                .map(|(_, key)| *key);
            let before = merged.get_mut(name).map(Value::take).unwrap_or_default();
            match self.value(before, change, merge_key).map_err(at_field)? {
                Value::Null => merged.shift_remove(name),
                after => merged.insert(name.clone(), after),
            };
        }
        Ok(merged.into())
    }

    fn list(
        self,
        original: Value,
        patch: &[Value],
        merge_key: Option<&str>,
    ) -> Result<Value, Error> {
        // An item that has nothing but this directive stands for the whole list.
        let replaces_list = |item: &Value| {
            item[DIRECTIVE] == "replace" && item.as_object().is_some_and(|field| field.len() == 1)
        };
        let mut merged = match original {
            Value::Array(items) if merge_key.is_some() && !patch.iter().any(replaces_list) => items,
            _ => Vec::new(),
        };
        for (index, change) in patch
            .iter()
            .enumerate()
            .filter(|(_, item)| !replaces_list(item))
        {
            let at_item = |error: Error| error.below(format!("[{index}]"));
            let position = match merge_key {
                Some(key) if change[key].is_null() => {
                    return Err(at_item(Error::new(format!(
                        "needs a {key}, which says which item it changes"
                    ))));
                }
                Some(key) => merged.iter().position(|item| item[key] == change[key]),
                None => None,
            };
            let before = position
                .map(|position| merged.remove(position))
                .unwrap_or_default();
            let after = self.value(before, change, None).map_err(at_item)?;
            if !after.is_null() {
                merged.insert(position.unwrap_or(merged.len()), after);
            }
        }
        Ok(merged.into())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn pod() -> Value {
        let proxy = json!({"name": "proxy", "args": ["a"], "env": [{"name": "A", "value": "1"}]});
        json!({"containers": [proxy], "priority": 1})
    }

    fn patched(patch: Value) -> Value {
        apply(pod(), &patch, DEPLOYMENT).unwrap()
    }

    #[test]
    fn a_list_with_a_merge_key_is_merged_and_any_other_is_replaced() {
        let change = json!({"name": "proxy", "args": ["b"], "env": [{"name": "B"}]});
        let patch = json!({"containers": [change, {"name": "agent"}]});
        let env = json!([{"name": "A", "value": "1"}, {"name": "B"}]);
        let proxy = json!({"name": "proxy", "args": ["b"], "env": env});
        assert_eq!(
            patched(patch)["containers"],
            json!([proxy, {"name": "agent"}])
        );
    }

    #[test]
    fn nulls_and_directives_delete_or_replace() {
        assert_eq!(patched(json!({"priority": null})).get("priority"), None);
        assert_eq!(
            patched(json!({"containers": [{"name": "proxy", "$patch": "delete"}]}))["containers"],
            json!([])
        );
        assert_eq!(
            patched(json!({"containers": [{"$patch": "replace"}, {"name": "b"}]}))["containers"],
            json!([{"name": "b"}])
        );
        assert_eq!(
            patched(json!({"$patch": "replace", "hostname": "h"})),
            json!({"hostname": "h"})
        );
        assert_eq!(
            patched(json!({"$retainKeys": ["priority"]})),
            json!({"priority": 1})
        );
    }

    #[test]
    fn an_error_names_its_place_in_the_patch() {
        let path = |patch| apply(pod(), &patch, DEPLOYMENT).unwrap_err().path;
        assert_eq!(
            path(json!({"containers": [{"name": "proxy", "env": [{"value": "1"}]}]})),
            ".containers[0].env[0]"
        );
        assert_eq!(path(json!({"$patch": "remove"})), ".$patch");
        assert_eq!(
            path(json!({"$setElementOrder/containers": []})),
            ".$setElementOrder/containers"
        );
    }

    fn any_patch() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![
            Just(Value::Null),
            "delete|replace|proxy|A".prop_map(Value::from)
        ];
        leaf.prop_recursive(4, 24, 3, |inner| {
            let fields =
                prop::collection::vec((r"containers|env|name|args|\$patch", inner.clone()), 0..3);
            prop_oneof![
                prop::collection::vec(inner, 0..3).prop_map(Value::from),
                fields.prop_map(|fields| Value::Object(fields.into_iter().collect())),
            ]
        })
    }

    proptest! {
        #[test]
        fn no_directive_or_null_reaches_the_result(patch in any_patch()) {
            if let Ok(result @ Value::Object(_)) = apply(pod(), &patch, DEPLOYMENT) {
                let text = result.to_string();
                prop_assert!(!text.contains('$') && !text.contains("null"), "{text}");
            }
        }
    }
}
