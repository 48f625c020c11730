//! The snapshot as the console reads it.

use penstock_ledger::Address;
use penstock_snapshot::{Console, Credentials, Database, Routing, SecretKey, Snapshot, Store};
use secrecy::SecretString;

use crate::Home;

/// What a proxy serves, with those of the credentials that are the console's.
pub struct Served {
    pub revision: u64,
    pub routing: Routing,
    /// Where the accounts are, or why they cannot be reached; `None` without SQLite or Postgres.
    pub accounts: Option<Result<Address, String>>,
    pub oidc_secret: Option<SecretString>,
    pub oidc_ca: Option<SecretString>,
}

impl Served {
    pub(crate) fn new(snapshot: &Snapshot, credentials: &Credentials, home: &Home) -> Self {
        let services = &snapshot.routing.services;
        let store = services.storage.as_ref().map(|storage| &storage.store);
        let accounts = match (store, &services.console.database) {
            (Some(Store::Postgres(postgres)), _) | (_, Some(postgres)) => {
                Some(database(postgres, credentials).map(|(url, ca)| Address::Postgres(url, ca)))
            }
            _ if home.always_logs || store == Some(&Store::Sqlite) => {
                Some(Ok(Address::Sqlite(home.folder.join("accounts.sqlite"))))
            }
            _ => None,
        };
        let (oidc, value) = (services.console.oidc.as_ref(), |key: &SecretKey| {
            credentials.get(&key.id()).cloned()
        });
        Self {
            revision: snapshot.revision,
            routing: snapshot.routing.clone(),
            accounts,
            oidc_secret: oidc.and_then(|oidc| value(&oidc.client_secret)),
            oidc_ca: oidc.and_then(|oidc| value(oidc.ca.as_ref()?)),
        }
    }

    pub fn console(&self) -> &Console {
        &self.routing.services.console
    }
}

/// A database's URL and certificates.
pub(crate) fn database(
    Database { url, ca }: &Database,
    credentials: &Credentials,
) -> Result<(SecretString, Option<SecretString>), String> {
    let value = |key: &SecretKey| {
        credentials
            .get(&key.id())
            .cloned()
            .ok_or(format!("Secret {} has no {}", key.name, key.key))
    };
    Ok((value(url)?, ca.as_ref().map(value).transpose()?))
}
