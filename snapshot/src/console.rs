//! The console's settings, as a proxy gets them.

use serde::{Deserialize, Serialize};

use crate::{BaseUrl, Database, Role, SecretKey, is_default};

/// How the console looks, and who may sign in to it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Console {
    pub open_signup: bool,
    pub name: Option<String>,
    pub color: Option<String>,
    pub accent_color: Option<String>,
    pub logo: Option<String>,
    pub url: Option<BaseUrl>,
    /// Each is a range in CIDR notation.
    pub trusted_proxies: Vec<String>,
    pub max_projects: Option<u32>,
    pub oidc: Option<Oidc>,
    /// The Postgres for accounts, where ClickHouse has taken the request log from it.
    #[serde(skip_serializing_if = "is_default")]
    pub database: Option<Database>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Oidc {
    pub issuer: String,
    pub client_id: String,
    pub client_secret: SecretKey,
    pub token_url: Option<BaseUrl>,
    pub ca: Option<SecretKey>,
    /// The names, in lower case.
    pub domains: Vec<String>,
    pub role: Role,
    pub trust_email: bool,
}
