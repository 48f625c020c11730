//! Reads a Secret from a manifest.

use std::collections::{BTreeMap, BTreeSet};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use secrecy::SecretString;
use serde_json::Value;

use super::sops::is_ciphertext;
use crate::Problem;
use crate::problem::nearest;

/// The fields that hold values. The second overrides the first.
const SECTIONS: [&str; 2] = ["data", "stringData"];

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
        let mut secret = Self {
            name: plain_text(&metadata["name"]).unwrap_or_default(),
            namespace: plain_text(&metadata["namespace"]),
            values: BTreeMap::new(),
            encrypted: BTreeSet::new(),
            problems: Vec::new(),
        };
        for section in SECTIONS {
            for (key, value) in object[section].as_object().into_iter().flatten() {
                secret.add_value(section, key, value);
            }
        }

        for (name, _) in object.as_object().into_iter().flatten() {
            if let Some(meant) = nearest(name, SECTIONS)
                && meant != name
            {
                let message = format!("unknown field; did you mean {meant}?");
                secret.problems.push(Problem::invalid(name, message));
            }
        }
        if !metadata["name"].is_string() {
            let problem = Problem::invalid("metadata.name", "is required; add it");
            secret.problems.push(problem);
        }
        secret
    }

    fn add_value(&mut self, section: &str, key: &str, value: &Value) {
        if is_ciphertext(value) {
            self.values.remove(key);
            self.encrypted.insert(key.to_owned());
            return;
        }
        self.encrypted.remove(key);

        let text = match value.as_str() {
            Some(encoded) if section == "data" => decode(encoded),
            Some(text) => Ok(text.to_owned()),
            None => Err("must be a string; put it in quotes"),
        };
        match text {
            Ok(text) => {
                self.values.insert(key.to_owned(), text.into());
            }
            Err(why) => {
                let field = format!("{section}.{key:.128}");
                self.problems.push(Problem::invalid(field, why));
            }
        }
    }
}

/// Returns a string that is not encrypted.
fn plain_text(value: &Value) -> Option<String> {
    if is_ciphertext(value) {
        return None;
    }
    value.as_str().map(str::to_owned)
}

fn decode(value: &str) -> Result<String, &'static str> {
    let bytes = BASE64_STANDARD
        .decode(value.replace(char::is_whitespace, ""))
        .map_err(|_| "is not base64; put plain text under stringData")?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
