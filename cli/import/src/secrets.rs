//! Where credentials go: one that is written out into a Secret document, and a variable into a
//! reference.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::{Value, json};

use crate::Result;
use crate::names::NameAllocator;
use crate::notes::masked_key;
use crate::source::Field;

/// The Secret that stands for the old gateway's environment. It is the user's to create.
const ENVIRONMENT: &str = "imported-env";

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Credential {
    Variable(String),
    Written(String),
}

impl Credential {
    pub fn variable(name: &str, field: &Field<'_>) -> Result<Self> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
        if !(1..=253).contains(&name.len()) || !name.bytes().all(is_allowed) {
            return Err(field.error(
                "must name an environment variable in letters, digits and underscores; rename it",
            ));
        }
        Ok(Self::Variable(name.to_owned()))
    }

    pub fn written(text: String, field: &Field<'_>) -> Result<Self> {
        let is_allowed = |byte: u8| byte.is_ascii_graphic() || byte == b' ';
        if text.len() > 16 << 10 || !text.bytes().all(is_allowed) {
            return Err(field
                .error("cannot be sent in a header; make it one line of ASCII, at most 16 KiB"));
        }
        Ok(Self::Written(text))
    }
}

pub struct Secrets {
    names: NameAllocator,
    /// The name of the Secret for these credentials, so that one that is used twice is stored once.
    secret_names: HashMap<Vec<(&'static str, Credential)>, String>,
    documents: Vec<Value>,
    needed: BTreeMap<String, BTreeSet<String>>,
}

impl Default for Secrets {
    fn default() -> Self {
        let mut names = NameAllocator::default();
        names.allocate(ENVIRONMENT);
        Self {
            names,
            secret_names: HashMap::new(),
            documents: Vec::new(),
            needed: BTreeMap::new(),
        }
    }
}

impl Secrets {
    /// Returns a `credentialRef` or a `tokenRef`. A Secret that has to be made is named after
    /// `owner`, and holds `key`.
    pub fn reference(&mut self, owner: &str, key: &'static str, credential: Credential) -> Value {
        match credential {
            Credential::Variable(variable) => {
                self.require(ENVIRONMENT, &variable);
                json!({"name": ENVIRONMENT, "key": variable})
            }
            written => json!({"name": self.secret_with(owner, vec![(key, written)]), "key": key}),
        }
    }

    /// Returns the name of a Secret that has these keys, as a sign-in needs.
    pub fn secret_with(&mut self, owner: &str, keys: Vec<(&'static str, Credential)>) -> String {
        let is_variable_of_same_name = |(key, credential): &(&str, Credential)| match credential {
            Credential::Variable(name) => name == key,
            _ => false,
        };
        if keys.iter().all(is_variable_of_same_name) {
            for (key, _) in &keys {
                self.require(ENVIRONMENT, key);
            }
            return ENVIRONMENT.to_owned();
        }
        if let Some(name) = self.secret_names.get(&keys) {
            return name.clone();
        }

        let name = self.names.allocate(&format!("imported-{owner}"));
        let mut values = BTreeMap::new();
        for (key, credential) in &keys {
            match credential {
                Credential::Written(text) => {
                    values.insert(key, text);
                }
                Credential::Variable(_) => self.require(&name, key),
            }
        }
        if !values.is_empty() {
            self.documents.push(json!({
                "apiVersion": "v1",
                "kind": "Secret",
                "metadata": {"name": name},
                "stringData": values,
            }));
        }
        self.secret_names.insert(keys, name.clone());
        name
    }

    pub fn needed(&self) -> BTreeMap<String, BTreeSet<String>> {
        self.needed.clone()
    }

    pub fn into_documents(self) -> Vec<Value> {
        self.documents
    }

    fn require(&mut self, secret: &str, key: &str) {
        self.needed
            .entry(secret.to_owned())
            .or_default()
            .insert(masked_key(key));
    }
}
