//! Where a database is.

use std::path::PathBuf;

use secrecy::{ExposeSecret, SecretString};

/// A database that a Gateway's `storage` names.
#[derive(Clone, Debug)]
pub enum DatabaseAddress {
    Sqlite(PathBuf),
    /// A URL, and the PEM certificates of the authority that signed the server's.
    Postgres(SecretString, Option<SecretString>),
    /// The same for ClickHouse, which only the request log can use.
    ClickHouse(SecretString, Option<SecretString>),
}

impl PartialEq for DatabaseAddress {
    fn eq(&self, other: &Self) -> bool {
        let expose = SecretString::expose_secret;
        match (self, other) {
            (Self::Sqlite(path), Self::Sqlite(other_path)) => path == other_path,
            (Self::Postgres(url, ca), Self::Postgres(other_url, other_ca))
            | (Self::ClickHouse(url, ca), Self::ClickHouse(other_url, other_ca)) => {
                expose(url) == expose(other_url)
                    && ca.as_ref().map(expose) == other_ca.as_ref().map(expose)
            }
            (Self::Sqlite(_) | Self::Postgres(..) | Self::ClickHouse(..), _) => false,
        }
    }
}
