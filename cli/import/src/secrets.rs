//! Where credentials go: one that is written out into a Secret document, and a variable into a reference.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::{Value, json};

use crate::Result;
use crate::names::Names;
use crate::notes::shown;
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
        let is_key = (1..=253).contains(&name.len())
            && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
        let why = "must name an environment variable in letters, digits and underscores; rename it";
        is_key
            .then(|| Self::Variable(name.to_owned()))
            .ok_or_else(|| field.error(why))
    }

    pub fn written(text: String, field: &Field<'_>) -> Result<Self> {
        let fits = text.len() <= 16 << 10
            && text
                .bytes()
                .all(|byte| byte.is_ascii_graphic() || byte == b' ');
        let why = "cannot be sent in a header; make it one line of ASCII, at most 16 KiB";
        fits.then_some(Self::Written(text))
            .ok_or_else(|| field.error(why))
    }
}

pub struct Secrets {
    names: Names,
    /// The name of the Secret for these credentials, so that one that is used twice is stored once.
    holders: HashMap<Vec<(&'static str, Credential)>, String>,
    documents: Vec<Value>,
    needed: BTreeMap<String, BTreeSet<String>>,
}

impl Default for Secrets {
    fn default() -> Self {
        let mut names = Names::default();
        names.give(ENVIRONMENT);
        Self {
            names,
            holders: HashMap::new(),
            documents: Vec::new(),
            needed: BTreeMap::new(),
        }
    }
}

impl Secrets {
    /// A `credentialRef` or `tokenRef`. A Secret that has to be made is named after `owner`, and holds `key`.
    pub fn reference(&mut self, owner: &str, key: &'static str, credential: Credential) -> Value {
        match credential {
            Credential::Variable(variable) => {
                self.require(ENVIRONMENT, &variable);
                json!({"name": ENVIRONMENT, "key": variable})
            }
            written => json!({"name": self.holding(owner, vec![(key, written)]), "key": key}),
        }
    }

    /// The name of a Secret that has these keys, as a sign-in needs.
    pub fn holding(&mut self, owner: &str, keys: Vec<(&'static str, Credential)>) -> String {
        if keys.iter().all(
            |(key, credential)| matches!(credential, Credential::Variable(name) if name == key),
        ) {
            keys.iter()
                .for_each(|(key, _)| self.require(ENVIRONMENT, key));
            return ENVIRONMENT.to_owned();
        }
        if let Some(name) = self.holders.get(&keys) {
            return name.clone();
        }
        let name = self.names.give(&format!("imported-{owner}"));
        let mut values = BTreeMap::new();
        for (key, credential) in &keys {
            match credential {
                Credential::Written(text) => drop(values.insert(key, text)),
                Credential::Variable(_) => self.require(&name, key),
            }
        }
        if !values.is_empty() {
            let metadata = json!({"name": name});
            self.documents
                .push(json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": values}));
        }
        self.holders.insert(keys, name.clone());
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
            .insert(shown(key));
    }
}
