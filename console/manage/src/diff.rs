//! Compares two configurations, field by field. A configuration names its Secrets and holds none of
//! their values.

use std::collections::BTreeSet;
use std::fmt;

use penstock_compiler::Specs;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
pub struct Change {
    /// `Kind/name`, or `policy`.
    pub resource: String,
    /// Empty when the whole resource comes or goes.
    pub field: String,
    pub from: Value,
    pub to: Value,
}

pub fn between(from: &Specs, to: &Specs) -> Vec<Change> {
    let mut changes = Vec::new();
    for resource in from.ids().chain(to.ids()).collect::<BTreeSet<_>>() {
        compare(
            resource,
            String::new(),
            from.get(resource),
            to.get(resource),
            &mut changes,
        );
    }
    changes
}

fn compare(resource: &str, field: String, from: &Value, to: &Value, changes: &mut Vec<Change>) {
    match (from, to) {
        _ if from == to => {}
        (Value::Object(old), Value::Object(new)) => {
            for name in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
                let field = if field.is_empty() {
                    name.clone()
                } else {
                    format!("{field}.{name}")
                };
                compare(resource, field, &from[name], &to[name], changes);
            }
        }
        (Value::Array(old), Value::Array(new)) => {
            for index in 0..old.len().max(new.len()) {
                let field = format!("{field}[{index}]");
                compare(resource, field, &from[index], &to[index], changes);
            }
        }
        _ => changes.push(Change {
            resource: resource.into(),
            field,
            from: from.clone(),
            to: to.clone(),
        }),
    }
}

impl Change {
    pub fn place(&self) -> String {
        format!("{} {}", self.resource, self.field)
            .trim_end()
            .to_owned()
    }

    /// Returns what it was and what it is, each as lines of YAML; none for a side that is absent.
    pub fn lines(&self) -> [Vec<String>; 2] {
        [&self.from, &self.to].map(|side| {
            let text = if side.is_null() {
                String::new()
            } else {
                crate::yaml::document(side)
            };
            text.trim_start_matches('-')
                .get(1..)
                .unwrap_or_default()
                .lines()
                .map(str::to_owned)
                .collect()
        })
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.from, &self.to) {
            (Value::Null, added) => write!(f, "+ {}: {added}", self.place()),
            (removed, Value::Null) => write!(f, "- {}: {removed}", self.place()),
            (from, to) => write!(f, "~ {}: {from} -> {to}", self.place()),
        }
    }
}
