//! References to Secret values, and the values themselves.

use std::collections::BTreeMap;

use secrecy::SecretString;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// Where a credential comes from: one value of a Secret in the Gateway's namespace.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct SecretKey {
    pub name: String,
    pub key: String,
}

impl SecretKey {
    /// Returns its key in the generated Secret. It follows from the reference alone, so a rotation
    /// changes no ConfigMap.
    pub fn id(&self) -> String {
        hex::encode(&Sha256::digest(format!("{}/{}", self.name, self.key))[..10])
    }
}

/// The values of the credentials that a snapshot refers to, by [`SecretKey::id`].
pub type Credentials = BTreeMap<String, SecretString>;
