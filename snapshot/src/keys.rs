//! The keys that callers present, and what each allows.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{Invalid, Limits, ModelPattern, is_default};

/// How every issued token starts.
pub const TOKEN_PREFIX: &str = "sk-pst-";

/// A key that callers may present.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Key {
    /// The GatewayKey's name, which is `NAMESPACE/NAME` for a key from another namespace.
    pub name: String,
    pub hash: TokenHash,
    /// What the key may call. `None` admits everything.
    #[serde(default, skip_serializing_if = "is_default")]
    pub scopes: Option<Scopes>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub route: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub suspended: bool,
    /// Whether its project's budget has been breached.
    #[serde(default, skip_serializing_if = "is_default")]
    pub revoked: bool,
    /// When the key stops working, in milliseconds since 1970.
    #[serde(default, skip_serializing_if = "is_default")]
    pub expires: Option<i64>,
    /// The tokens that also work while it is being rotated.
    #[serde(default, skip_serializing_if = "is_default")]
    pub other_tokens: Vec<OtherToken>,
    /// The key's organisation. `None` means its project's, or else the Gateway's own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub org: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub project: Option<String>,
    /// Whether a header cannot choose another project.
    #[serde(default, skip_serializing_if = "is_default")]
    pub locked: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub environment: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub role: Role,
    /// The permissions that it has beside its role's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub permissions: BTreeSet<Permission>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub limits: Limits,
}

impl Key {
    /// Returns the namespace that it comes from, if that is not the Gateway's.
    pub fn namespace(&self) -> Option<&str> {
        self.name.split_once('/').map(|(namespace, _)| namespace)
    }

    pub fn may(&self, permission: Permission) -> bool {
        self.role.grants(permission) || self.permissions.contains(&permission)
    }
}

/// A token that has been replaced, or is about to take over.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct OtherToken {
    pub hash: TokenHash,
    /// When the token stops working, in milliseconds since 1970.
    pub until: Option<i64>,
}

/// A role, from the least trusted to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub enum Role {
    Viewer,
    Member,
    #[default]
    Developer,
    Manager,
    Admin,
    Owner,
}

impl Role {
    pub const ALL: [Self; 6] = [
        Self::Viewer,
        Self::Member,
        Self::Developer,
        Self::Manager,
        Self::Admin,
        Self::Owner,
    ];

    /// Returns the name as a resource has it.
    pub fn name(self) -> &'static str {
        ["Viewer", "Member", "Developer", "Manager", "Admin", "Owner"][self as usize]
    }

    pub fn grants(self, permission: Permission) -> bool {
        match permission {
            Permission::ReadAnalytics => true,
            Permission::Proxy => self != Self::Viewer,
            Permission::ManageKeys => self > Self::Developer,
        }
    }

    /// Returns the role with this name, in upper or lower case.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|role| role.name().eq_ignore_ascii_case(name))
    }
}

impl Permission {
    pub const ALL: [Self; 3] = [Self::Proxy, Self::ReadAnalytics, Self::ManageKeys];

    pub fn name(self) -> &'static str {
        ["proxy:write", "analytics:read", "keys:manage"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub enum Permission {
    #[serde(rename = "proxy:write")]
    Proxy,
    #[serde(rename = "analytics:read")]
    ReadAnalytics,
    #[serde(rename = "keys:manage")]
    ManageKeys,
}

/// What a key is confined to.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Scopes {
    pub providers: Vec<String>,
    pub models: Vec<ModelPattern>,
    pub functions: Vec<String>,
}

impl Scopes {
    /// Returns whether a call may go to this Provider. A call whose model is not known passes no
    /// model scope.
    pub fn admit_target(&self, provider: &str, model: Option<&str>) -> bool {
        let provider_holds = self.providers.iter().any(|name| name == provider);
        let model_holds =
            model.is_some_and(|model| self.models.iter().any(|pattern| pattern.matches(model)));
        match (self.providers.is_empty(), self.models.is_empty()) {
            (true, true) => false,
            (false, true) => provider_holds,
            (true, false) => model_holds,
            (false, false) => provider_holds && model_holds,
        }
    }

    /// Returns the scopes as they are written.
    pub fn list(&self) -> Vec<String> {
        let providers = self.providers.iter().map(|name| format!("provider:{name}"));
        let functions = self.functions.iter().map(|name| format!("function:{name}"));
        providers
            .chain(self.models.iter().map(|pattern| format!("model:{pattern}")))
            .chain(functions)
            .collect()
    }

    /// Returns whether they admit nothing that the others do not.
    pub fn are_within(&self, others: &Self) -> bool {
        let mut functions = self.functions.iter();
        if !functions.all(|name| others.admit_function(name)) {
            return false;
        }
        if !self.name_targets() {
            return true;
        }
        others.name_targets() && self.providers_are_within(others) && self.models_are_within(others)
    }

    fn name_targets(&self) -> bool {
        !self.providers.is_empty() || !self.models.is_empty()
    }

    /// An empty list admits every Provider.
    fn providers_are_within(&self, others: &Self) -> bool {
        let is_covered = |name| others.providers.contains(name);
        others.providers.is_empty()
            || (!self.providers.is_empty() && self.providers.iter().all(is_covered))
    }

    /// An empty list admits every model.
    fn models_are_within(&self, others: &Self) -> bool {
        // A pattern is taken as a name here, so only a star of theirs can match a star in it.
        let is_covered = |own: &ModelPattern| {
            let own = own.to_string();
            others.models.iter().any(|theirs| theirs.matches(&own))
        };
        others.models.is_empty() || (!self.models.is_empty() && self.models.iter().all(is_covered))
    }

    /// Returns whether this Function may be called whatever its targets.
    pub fn admit_function(&self, function: &str) -> bool {
        self.functions.iter().any(|name| name == function)
    }
}

/// The SHA-256 of a token, which is all that is kept of it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, Serialize,
)]
#[serde(try_from = "String", into = "String")]
pub struct TokenHash([u8; 32]);

impl TokenHash {
    pub fn of(token: &[u8]) -> Self {
        Self(Sha256::digest(token).into())
    }
}

impl FromStr for TokenHash {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let mut hash = [0; 32];
        hex::decode_to_slice(text, &mut hash).map_err(|_| Invalid("must be 64 hex digits"))?;
        Ok(Self(hash))
    }
}

impl fmt::Display for TokenHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}
