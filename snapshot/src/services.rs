//! The servers that a proxy uses besides providers. No Release holds a change to them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Console, SecretKey, Telemetry, is_default};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Services {
    #[serde(default, skip_serializing_if = "is_default")]
    pub redis: Option<Redis>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub webhook: Option<Webhook>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub storage: Option<Storage>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub telemetry: Telemetry,
    #[serde(default, skip_serializing_if = "is_default")]
    pub console: Console,
    #[serde(default, skip_serializing_if = "is_default")]
    pub tls: Option<Tls>,
}

/// The certificate chain that the listeners present, and its private key.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub certificate: SecretKey,
    pub key: SecretKey,
}

/// Where the request log is, and for how long.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Storage {
    pub store: Store,
    pub retention: Duration,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Store {
    /// A file in the proxy's data directory.
    Sqlite,
    Postgres(Database),
    ClickHouse(Database),
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Database {
    pub url: SecretKey,
    pub ca: Option<SecretKey>,
}

impl Default for Storage {
    fn default() -> Self {
        Self {
            store: Store::Sqlite,
            retention: Duration::from_secs(30 * 86_400),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Redis {
    pub url: SecretKey,
    pub ca: Option<SecretKey>,
    pub cluster: bool,
    pub fail_closed: bool,
    /// Sets this Gateway's counts apart from those of others that use the server.
    pub prefix: String,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Webhook {
    pub url: SecretKey,
    pub signing_key: Option<SecretKey>,
    /// The Gateway, as alerts name it.
    pub sender: String,
}

impl Services {
    /// Returns every Secret value that they refer to, apart from those of [`Tls`], which are of use
    /// only as a pair.
    pub fn secret_keys(&self) -> impl Iterator<Item = &SecretKey> {
        let Self {
            redis,
            webhook,
            storage: _,
            telemetry,
            console,
            tls: _,
        } = self;
        let urls = redis
            .iter()
            .map(|service| &service.url)
            .chain(self.databases().map(|service| &service.url));
        urls.chain(telemetry.tokens())
            .chain(console.oidc.iter().map(|oidc| &oidc.client_secret))
            .chain(self.authorities())
            .chain(
                webhook
                    .iter()
                    .flat_map(|webhook| webhook.signing_key.iter().chain([&webhook.url])),
            )
    }

    /// Returns those of the values that hold certificates.
    pub fn authorities(&self) -> impl Iterator<Item = &SecretKey> {
        self.redis
            .iter()
            .flat_map(|service| &service.ca)
            .chain(self.telemetry.sinks().flat_map(|service| &service.ca))
            .chain(self.databases().flat_map(|service| &service.ca))
            .chain(self.console.oidc.iter().flat_map(|service| &service.ca))
    }

    fn databases(&self) -> impl Iterator<Item = &Database> {
        let of_log = self
            .storage
            .iter()
            .filter_map(|storage| match &storage.store {
                Store::Sqlite => None,
                Store::Postgres(database) | Store::ClickHouse(database) => Some(database),
            });
        of_log.chain(&self.console.database)
    }
}
