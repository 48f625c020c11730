//! The GatewayKey kind: a caller's token, and what it allows.

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Duration, Limits, NAME_PATTERN, SHA256_PATTERN, SecretRef, Status};

/// A token that callers present to the gateway. Keys are never held by the release gate.
#[derive(Clone, Debug, Default, Deserialize, Serialize, CustomResource, KubeSchema)]
#[kube(
    group = "penstock.dev",
    version = "v1alpha1",
    kind = "GatewayKey",
    namespaced,
    status = "Status"
)]
#[kube(shortname = "pkey")]
#[x_kube(validation = Rule::new("!has(self.project) || !has(self.defaultProject)")
    .message("project locks the key, so a default has no use; remove one of the two")
    .field_path(".defaultProject"))]
#[x_kube(validation = Rule::new("!has(self.rotation) || !(has(self.tokenRef) || \
                                 has(self.tokenSha256)) || !(has(self.rotation.every) || \
                                 has(self.rotation.overlap))")
    .message("only an issued token is rotated; to replace your own, add a second key and then \
              delete this one").field_path(".rotation"))]
#[x_kube(validation = Rule::new("[has(self.secretName), has(self.tokenRef), \
                                 has(self.tokenSha256)].filter(x, x).size() <= 1")
    .message("set at most one of secretName, tokenRef and tokenSha256"))]
#[x_kube(validation = Rule::new("!has(self.retiredTokens) || has(self.tokenSha256)")
    .message("goes with tokenSha256; for an issued token use rotation")
    .field_path(".retiredTokens"))]
#[serde(rename_all = "camelCase")]
pub struct GatewayKeySpec {
    /// The Gateway that accepts this key. Default: the one named penstock.
    pub gateway_ref: Option<KeyGatewayRef>,
    /// The Secret that the operator issues a token into, with the variables that SDKs read.
    /// Default: this key's name.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub secret_name: Option<String>,
    /// A token of your own, of at least 16 characters, in place of an issued one. The key defaults
    /// to token.
    pub token_ref: Option<SecretRef>,
    /// The SHA-256 of a token of your own, as 64 hex digits, in place of an issued one.
    #[schemars(pattern(SHA256_PATTERN))]
    pub token_sha256: Option<String>,
    /// Earlier tokens that go on working for a time beside tokenSha256. The console writes these
    /// when it rotates a key.
    #[serde(default)]
    #[schemars(length(max = 8))]
    pub retired_tokens: Vec<RetiredToken>,
    /// What the key may call: `*`, `provider:<name>`, `model:<name>` (a * stands for any text) and
    /// `function:<name>`. Scopes of one kind are alternatives; provider and model scopes must both
    /// hold for every target. Default: `*`.
    #[schemars(length(min = 1, max = 256), inner(length(min = 1, max = 300)))]
    pub scopes: Option<Vec<String>>,
    /// A Route that takes this key's calls to its endpoint, whatever model they name.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub route: Option<String>,
    /// Refuse the token, but keep it. Default: false.
    #[serde(default)]
    pub suspended: bool,
    /// When the token stops working, as in 2030-01-01T00:00:00Z. Default: never.
    #[schemars(length(max = 64), extend("format" = "date-time"))]
    pub expires_at: Option<String>,
    /// The Project that all its traffic counts against. A request that names another gets 403.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub project: Option<String>,
    /// The Project for requests that name none in x-penstock-project-id.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub default_project: Option<String>,
    /// Its organisation. Default: its Project's, or else the Gateway's own, which is named default.
    #[schemars(length(max = 63), pattern(NAME_PATTERN))]
    pub org: Option<String>,
    /// Such as production. The Gateway's policy.limits.environments binds the keys of one
    /// environment together.
    #[schemars(length(max = 63), pattern(NAME_PATTERN))]
    pub environment: Option<String>,
    /// A Viewer cannot call models. Default: Developer, which is also the most for a key from
    /// another namespace.
    pub role: Option<Role>,
    /// What it may do beside what its role may.
    #[serde(default)]
    #[schemars(length(max = 8))]
    pub permissions: Vec<Permission>,
    /// For this key alone. Those of its Project and its environment hold too.
    pub limits: Option<Limits>,
    /// When an issued token is replaced.
    pub rotation: Option<Rotation>,
}

/// A token that has been replaced.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct RetiredToken {
    /// Its SHA-256, as 64 hex digits.
    #[schemars(pattern(SHA256_PATTERN))]
    pub sha256: String,
    /// When it stops working, as in 2030-01-01T00:00:00Z.
    #[schemars(length(max = 64), extend("format" = "date-time"))]
    pub until: String,
}

/// The Gateway that a key belongs to.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct KeyGatewayRef {
    /// The Gateway's name. Default: penstock.
    #[schemars(length(max = 63), pattern(NAME_PATTERN))]
    pub name: Option<String>,
    /// The Gateway's namespace. From another, the key must name a Project that lists the key's.
    /// Default: the key's.
    #[schemars(length(max = 63), pattern(NAME_PATTERN))]
    pub namespace: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
pub enum Role {
    Owner,
    Admin,
    Manager,
    Developer,
    Member,
    Viewer,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
pub enum Permission {
    #[serde(rename = "proxy:write")]
    Proxy,
    #[serde(rename = "analytics:read")]
    ReadAnalytics,
    #[serde(rename = "keys:manage")]
    ManageKeys,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
pub struct Rotation {
    /// Raise it to rotate now. That also reinstates a key that a spent budget has revoked. Default:
    /// 1.
    #[schemars(range(min = 0, max = 1_000_000_000))]
    pub revision: Option<u32>,
    /// How long a replaced token goes on working. Default: 24h.
    pub overlap: Option<Duration>,
    /// Rotate when the token is this old, as in 2160h. Default: never.
    pub every: Option<Duration>,
}
