//! Applies a snapshot's settings for Redis, the cache, the request log and telemetry.
//!
//! Each of them keeps its connections for as long as its own settings stay the same.

use std::sync::Arc;

use penstock_cache::{CacheSettings, Fingerprint, fingerprint};
use penstock_ledger::{DatabaseAddress, LedgerSettings};
use penstock_redis::RedisSettings;
use penstock_snapshot::{Credentials, Database, Routing, SecretKey, Services, Storage, Store};
use penstock_telemetry::TelemetrySettings;
use secrecy::{ExposeSecret, SecretString};

use crate::config::ActiveConfig;
use crate::proxy::Proxy;

/// The settings that telemetry has now. They own its HTTP clients.
pub(crate) struct AppliedTelemetry {
    /// A hash of what the settings were made from.
    source: Fingerprint,
    settings: Arc<TelemetrySettings>,
}

impl Proxy {
    pub(crate) fn configure_redis_and_cache(&self, routing: &Routing, credentials: &Credentials) {
        let redis = routing.services.redis.as_ref();
        let redis = redis.map(|settings| RedisSettings::new(settings, credentials));
        self.meter.connect(redis.clone());

        // A canary may be the first configuration to have a cache.
        let of_canary = || routing.canary.as_ref()?.routing.policy.cache.as_ref();
        let settings = match routing.policy.cache.as_ref().or_else(of_canary) {
            Some(cache) => CacheSettings {
                memory: cache.memory,
                max_reply_size: cache.max_entry_size,
                redis,
                encryption_key: cache
                    .encryption_key
                    .as_ref()
                    .and_then(|key| credentials.get(&key.id())),
            },
            None => CacheSettings::default(),
        };
        self.cache.configure(settings);
    }

    /// Returns whether there is a log.
    pub(crate) fn configure_log(&self, services: &Services, credentials: &Credentials) -> bool {
        let implied = self.data_dir.always_logs.then(Storage::default);
        let Some(storage) = services.storage.clone().or(implied) else {
            self.ledger.configure(None);
            return false;
        };
        let address = match &storage.store {
            Store::Sqlite => Ok(DatabaseAddress::Sqlite(
                self.data_dir.path.join("log.sqlite"),
            )),
            Store::Postgres(database) => {
                database_address(database, credentials, DatabaseAddress::Postgres)
            }
            Store::ClickHouse(database) => {
                database_address(database, credentials, DatabaseAddress::ClickHouse)
            }
        };
        self.ledger.configure(Some(LedgerSettings {
            address,
            retention: storage.retention,
        }));
        true
    }

    pub(crate) fn configure_telemetry(
        &self,
        services: &Services,
        credentials: &Credentials,
    ) -> Arc<TelemetrySettings> {
        let written = format!("{:?}", services.telemetry);
        let mut parts: Vec<_> = services
            .secret_keys()
            .filter_map(|key| credentials.get(&key.id()))
            .map(|value| value.expose_secret().as_bytes())
            .collect();
        parts.push(written.as_bytes());
        let source = fingerprint(&parts);

        let settings = match &*self.applied_telemetry.load() {
            Some(applied) if applied.source == source => applied.settings.clone(),
            _ => {
                let variable = |name: &str| std::env::var(name).ok();
                Arc::new(TelemetrySettings::new(
                    &services.telemetry,
                    credentials,
                    variable,
                ))
            }
        };
        self.applied_telemetry
            .store(Some(Arc::new(AppliedTelemetry {
                source,
                settings: settings.clone(),
            })));
        self.telemetry.configure(settings.clone());
        settings
    }
}

impl ActiveConfig {
    /// Returns the address of a Postgres database that one of the Gateway's services names.
    pub fn postgres_address(&self, database: &Database) -> Result<DatabaseAddress, String> {
        database_address(
            database,
            &self.service_credentials,
            DatabaseAddress::Postgres,
        )
    }
}

/// Looks up a database's URL and certificates. The error names the Secret that is missing.
fn database_address(
    database: &Database,
    credentials: &Credentials,
    address: fn(SecretString, Option<SecretString>) -> DatabaseAddress,
) -> Result<DatabaseAddress, String> {
    let value = |key: &SecretKey| match credentials.get(&key.id()) {
        Some(value) => Ok(value.clone()),
        None => Err(format!("Secret {} has no {}", key.name, key.key)),
    };
    let url = value(&database.url)?;
    let ca = database.ca.as_ref().map(value).transpose()?;
    Ok(address(url, ca))
}
