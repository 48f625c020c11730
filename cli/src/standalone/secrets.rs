//! Where `penstock run` finds the values that a cluster keeps in Secrets.

use penstock_compiler::{Issued, Resource, Secrets};
use penstock_snapshot::SecretKey;
use secrecy::SecretString;

use super::data::DataDir;
use super::workspace::ConsoleChanges;
use crate::manifests::Manifests;

/// Looks in the Secret documents, then in what the console was given, then in the environment.
pub struct LocalSecrets<'a> {
    pub manifests: &'a Manifests,
    pub namespace: &'a str,
    pub data: &'a DataDir,
    /// The name of the Secret in which a cluster would keep the console's credentials.
    pub console_secret: String,
    pub console_changes: &'a ConsoleChanges,
}

impl<'a> LocalSecrets<'a> {
    /// Splits `namespace/name`. A plain name is in the Gateway's namespace.
    fn split_name(&self, name: &'a str) -> (&'a str, &'a str) {
        name.split_once('/').unwrap_or((self.namespace, name))
    }
}

impl Secrets for LocalSecrets<'_> {
    fn value(&self, reference: &SecretKey) -> Result<SecretString, String> {
        let (namespace, name) = self.split_name(&reference.name);
        let key = &reference.key;

        if let Some(secret) = self.manifests.secret(namespace, name)
            && let Some(value) = secret.values.get(key)
        {
            return Ok(value.clone());
        }
        if reference.name == self.console_secret
            && let Some(value) = self.console_changes.credential(key)
        {
            return Ok(value);
        }
        match std::env::var(key) {
            Ok(value) if !value.is_empty() => Ok(value.into()),
            _ => Err(self.manifests.explain_missing_value(namespace, name, key)),
        }
    }

    fn issued(&self, secret: &str, _key: &Resource) -> Issued {
        let (namespace, name) = self.split_name(secret);
        if self.manifests.secret(namespace, name).is_some() {
            return Issued::Foreign;
        }
        match self.data.tokens(secret) {
            Some(tokens) => Issued::Token(tokens),
            None => Issued::Absent,
        }
    }
}
