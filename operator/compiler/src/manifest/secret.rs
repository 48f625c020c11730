//! Reads a Secret from a manifest.

use std::collections::{BTreeMap, BTreeSet};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use secrecy::SecretString;
use serde_json::Value;

use super::sops::is_ciphertext;
use crate::Problem;
use crate::problem::nearest;

/// A `kind: Secret` document.
#[derive(Clone, Debug)]
pub struct Secret {
    /// The name, which is empty if it is missing or encrypted.
    pub name: String,
    pub namespace: Option<String>,
    pub values: BTreeMap<String, SecretString>,
    /// The keys whose values SOPS has encrypted. They are not in `values`, and only matter to
    /// whoever needs them.
    pub encrypted: BTreeSet<String>,
    /// What is wrong with the values that could not be read.
    pub problems: Vec<Problem>,
}

impl Secret {
    pub(super) fn read(object: &Value) -> Self {
        let metadata = &object["metadata"];
        let text = |field: &str| {
            metadata[field]
                .as_str()
                .filter(|_| !is_ciphertext(&metadata[field]))
                .map(str::to_owned)
        };
        let mut values = BTreeMap::new();
        let mut encrypted = BTreeSet::new();
        let mut problems = Vec::new();
        // In this order, since stringData overrides data.
        for section in ["data", "stringData"] {
            for (key, value) in object[section].as_object().into_iter().flatten() {
                if is_ciphertext(value) {
                    values.remove(key);
                    encrypted.insert(key.clone());
                    continue;
                }
                encrypted.remove(key);
                let value = value.as_str().ok_or("must be a string; put it in quotes");
                match value.and_then(|value| {
                    if section == "data" {
                        decode(value)
                    } else {
                        Ok(value.to_owned())
                    }
                }) {
                    Ok(value) => {
                        values.insert(key.clone(), value.into());
                    }
                    Err(why) => {
                        problems.push(Problem::invalid(format!("{section}.{key:.128}"), why))
                    }
                }
            }
        }
        for name in object
            .as_object()
            .into_iter()
            .flat_map(|fields| fields.keys())
        {
            if let Some(meant) = nearest(name, ["data", "stringData"]).filter(|meant| meant != name)
            {
                problems.push(Problem::invalid(
                    name,
                    format!("unknown field; did you mean {meant}?"),
                ));
            }
        }
        if !metadata["name"].is_string() {
            problems.push(Problem::invalid("metadata.name", "is required; add it"));
        }
        Self {
            name: text("name").unwrap_or_default(),
            namespace: text("namespace"),
            values,
            encrypted,
            problems,
        }
    }
}

fn decode(value: &str) -> Result<String, &'static str> {
    let bytes = BASE64_STANDARD.decode(value.replace(char::is_whitespace, ""));
    Ok(String::from_utf8_lossy(
        &bytes.map_err(|_| "is not base64; put plain text under stringData")?,
    )
    .into_owned())
}
