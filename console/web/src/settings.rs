//! The console's part of the configuration that the proxy serves.

use std::sync::Arc;

use penstock_ledger::DatabaseAddress;
use penstock_server::{ActiveConfig, LocalStorage};
use penstock_snapshot::{self as snapshot, Header, Store};
use secrecy::SecretString;

use crate::Console;
use crate::failure::Failure;

pub(crate) struct ConsoleConfig(Arc<ActiveConfig>);

impl Console {
    /// Fails while the proxy has no snapshot.
    pub fn config(&self) -> Result<ConsoleConfig, Failure> {
        Ok(ConsoleConfig(self.proxy.config()?))
    }

    /// Returns the console's settings, or the defaults while the proxy has no snapshot.
    pub fn settings_or_default(&self) -> snapshot::Console {
        match self.config() {
            Ok(config) => config.settings().clone(),
            Err(_) => snapshot::Console::default(),
        }
    }

    /// Returns the header that the policy names for keys.
    pub fn key_header(&self) -> Header {
        match self.proxy.config() {
            Ok(config) => config.policy().key_header.clone(),
            Err(_) => Header::GATEWAY_KEY,
        }
    }
}

impl ConsoleConfig {
    pub fn settings(&self) -> &snapshot::Console {
        &self.0.routing.services.console
    }

    pub fn oidc_secret(&self) -> Option<&SecretString> {
        let oidc = self.settings().oidc.as_ref()?;
        self.0.service_credential(&oidc.client_secret)
    }

    pub fn oidc_ca(&self) -> Option<&SecretString> {
        let oidc = self.settings().oidc.as_ref()?;
        self.0.service_credential(oidc.ca.as_ref()?)
    }

    /// Returns where the accounts are kept, or why that cannot be reached.
    /// Without SQLite or Postgres there are no accounts, and it returns `None`.
    pub fn accounts_address(
        &self,
        data_dir: &LocalStorage,
    ) -> Option<Result<DatabaseAddress, String>> {
        let storage = self.0.routing.services.storage.as_ref();
        let store = storage.map(|storage| &storage.store);
        match (store, &self.settings().database) {
            (Some(Store::Postgres(database)), _) | (_, Some(database)) => {
                Some(self.0.postgres_address(database))
            }
            _ if data_dir.always_logs || store == Some(&Store::Sqlite) => Some(Ok(
                DatabaseAddress::Sqlite(data_dir.path.join("accounts.sqlite")),
            )),
            _ => None,
        }
    }
}
