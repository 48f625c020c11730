//! The three stores, behind one way to write and one way to ask.

mod clickhouse;
mod postgres;
mod sql;
mod sqlite;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use clickhouse::ClickHouse;
pub use postgres::{PostgresPool, PostgresServer};
use secrecy::{ExposeSecret, SecretString};
use sql::Database;
pub use sqlite::sqlite_options;
use tokio::sync::OnceCell;

use crate::Record;
use crate::filter::Sql;
use crate::row::Cell;

/// The version of the tables that this code writes. There is a migration for each, in each dialect.
const SCHEMA: i64 = 1;
/// For any one statement.
const TIMEOUT: Duration = Duration::from_secs(30);
const SPLIT_WARNING: &str = "its URL leads to several ClickHouse servers whose tables are not replicated, so each has \
    only some of the records; give the URL of one server";

/// Where the log is kept.
#[derive(Clone, Debug)]
pub enum Address {
    Sqlite(PathBuf),
    /// A URL, and the certificates of the authority that signed the server's.
    Postgres(SecretString, Option<SecretString>),
    ClickHouse(SecretString, Option<SecretString>),
}

impl PartialEq for Address {
    fn eq(&self, other: &Self) -> bool {
        let open = SecretString::expose_secret;
        match (self, other) {
            (Self::Sqlite(own), Self::Sqlite(others)) => own == others,
            (Self::Postgres(url, ca), Self::Postgres(other_url, other_ca))
            | (Self::ClickHouse(url, ca), Self::ClickHouse(other_url, other_ca)) => {
                (open(url), ca.as_ref().map(open)) == (open(other_url), other_ca.as_ref().map(open))
            }
            _ => false,
        }
    }
}

/// Neither holds a credential, or anything from a record.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The same may work later.
    #[error("{0:.300}")]
    Unavailable(String),
    /// It is the data's fault.
    #[error("{0:.300}")]
    Rejected(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Dialect {
    Sqlite,
    Postgres,
    ClickHouse,
}

/// A store that connects, and brings its tables up to date, when it is first used.
pub struct Store {
    address: Address,
    backend: OnceCell<Backend>,
    warning: ArcSwapOption<String>,
}

enum Backend {
    Sql(Database),
    ClickHouse(ClickHouse),
}

pub(crate) type Rows = Vec<Vec<Cell<'static>>>;

impl Backend {
    async fn migrate(&self) -> Result<(), Error> {
        match self {
            Self::Sql(database) => database.migrate().await,
            Self::ClickHouse(server) => server.migrate().await,
        }
    }
}

impl Store {
    pub fn new(address: Address) -> Self {
        Self {
            address,
            backend: OnceCell::new(),
            warning: ArcSwapOption::empty(),
        }
    }

    /// `sqlite`, `postgres` or `clickhouse`.
    pub fn driver(&self) -> &'static str {
        match self.address {
            Address::Sqlite(_) => "sqlite",
            Address::Postgres(..) => "postgres",
            Address::ClickHouse(..) => "clickhouse",
        }
    }

    /// Whether each insert is costly. ClickHouse writes a part for each, and asks for no more than one a second.
    pub(crate) fn wants_few_inserts(&self) -> bool {
        matches!(self.address, Address::ClickHouse(..))
    }

    /// The size of SQLite's file.
    pub fn size(&self) -> Option<u64> {
        if let Address::Sqlite(path) = &self.address {
            Some(path.metadata().ok()?.len())
        } else {
            None
        }
    }

    pub(crate) fn sql(&self) -> Sql {
        Sql::new(match self.address {
            Address::Sqlite(_) => Dialect::Sqlite,
            Address::Postgres(..) => Dialect::Postgres,
            Address::ClickHouse(..) => Dialect::ClickHouse,
        })
    }

    async fn backend(&self) -> Result<&Backend, Error> {
        let open = async {
            let backend = match &self.address {
                Address::Sqlite(path) => Backend::Sql(Database::sqlite(path)?),
                Address::Postgres(url, ca) => {
                    Backend::Sql(Database::postgres(url, ca.as_ref()).await?)
                }
                Address::ClickHouse(url, ca) => {
                    Backend::ClickHouse(ClickHouse::open(url, ca.as_ref())?)
                }
            };
            backend.migrate().await.map(|()| backend)
        };
        // Whatever stops it from opening, no record is to blame.
        self.backend
            .get_or_try_init(|| bounded(Box::pin(open)))
            .await
            .map_err(|error| Error::Unavailable(error.to_string()))
    }

    pub(crate) async fn query(&self, sql: Sql, text: &str) -> Result<Rows, Error> {
        bounded(async {
            match self.backend().await? {
                Backend::Sql(database) => database.query(text, &sql.parameters).await,
                Backend::ClickHouse(server) => server.query(text, &sql.parameters).await,
            }
        })
        .await
    }

    /// Resolves when the store answers, and has its tables. It may have come back without them.
    pub async fn check(&self) -> Result<(), Error> {
        match self.backend.get() {
            Some(backend) => bounded(backend.migrate()).await,
            None => self.backend().await.map(drop),
        }
    }

    /// Adds records that are known to be new, with their rollups, all or none.
    pub async fn insert(&self, records: &[&Record]) -> Result<(), Error> {
        bounded(async {
            match self.backend().await? {
                _ if records.is_empty() => Ok(()),
                Backend::Sql(database) => database.insert(records).await,
                Backend::ClickHouse(server) => server.insert(records).await,
            }
        })
        .await
    }

    /// Those of the records that the store does not have yet, each once.
    pub async fn missing<'a>(&self, records: &'a [Record]) -> Result<Vec<&'a Record>, Error> {
        let mut known = HashSet::new();
        for chunk in records.chunks(2000) {
            let ids = chunk
                .iter()
                .filter(|record| Record::is_id(&record.id))
                .map(|record| format!("'{}', ", record.id));
            let text = format!(
                "SELECT id FROM penstock_records WHERE id IN ({}'')",
                ids.collect::<String>()
            );
            known.extend(
                self.query(self.sql(), &text)
                    .await?
                    .into_iter()
                    .flatten()
                    .map(Cell::into_text),
            );
        }
        Ok(records
            .iter()
            .filter(|record| known.insert(record.id.clone()))
            .collect())
    }

    /// Writes a record's next version; false if another has been written meanwhile.
    pub(crate) async fn replace(&self, record: &Record) -> Result<bool, Error> {
        bounded(async {
            match self.backend().await? {
                Backend::Sql(database) => database.replace(record).await,
                Backend::ClickHouse(server) => server.replace(record).await,
            }
        })
        .await
    }

    /// Returns true to one of the proxies that call it with this name.
    pub async fn claim(&self, name: &str) -> Result<bool, Error> {
        bounded(async {
            match self.backend().await? {
                Backend::Sql(database) => database.claim(name).await,
                Backend::ClickHouse(server) => server.claim(name).await,
            }
        })
        .await
    }

    /// Why the store gives wrong answers although it takes every record, as of the last [`Self::inspect`].
    pub(crate) fn warning(&self) -> Option<Arc<String>> {
        self.warning.load_full()
    }

    /// Brings [`Self::warning`] up to date. While the store is away, it stays as it is.
    pub(crate) async fn inspect(&self) {
        let Some(Backend::ClickHouse(server)) = self.backend.get() else {
            return;
        };
        let Ok(is_split) = bounded(server.is_split()).await else {
            return;
        };
        let previous = self
            .warning
            .swap(is_split.then(|| Arc::new(SPLIT_WARNING.to_owned())));
        if is_split && previous.is_none() {
            tracing::warn!(
                cause = SPLIT_WARNING,
                "the request log's answers are incomplete"
            );
        }
    }

    /// Leaves all that was written in SQLite's one file, so that a copy of it is whole.
    pub(crate) async fn checkpoint(&self) -> Result<(), Error> {
        match self.backend.get() {
            Some(Backend::Sql(database)) => database.checkpoint().await,
            _ => Ok(()),
        }
    }

    /// Deletes the days that ended before this time. Several proxies may do it at once.
    pub async fn expire(&self, before: i64) -> Result<(), Error> {
        let before = before - before.rem_euclid(crate::DAY);
        match self.backend().await? {
            Backend::Sql(database) => database.expire(before).await,
            Backend::ClickHouse(server) => server.expire(before).await,
        }
    }
}

async fn bounded<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let late = |_| Error::Unavailable(format!("the store gave no answer within {TIMEOUT:?}"));
    tokio::time::timeout(TIMEOUT, work).await.map_err(late)?
}

/// The migrations that a store at this version lacks, each with its number.
fn pending<const N: usize>(
    version: i64,
    migrations: [&'static str; N],
) -> Result<impl Iterator<Item = (i64, &'static str)>, Error> {
    const { assert!(N as i64 == SCHEMA) };
    if version > SCHEMA {
        return Err(Error::Unavailable(format!(
            "its tables have version {version}, and this Penstock knows {SCHEMA}; upgrade it"
        )));
    }
    Ok((1..)
        .zip(migrations)
        .filter(move |(number, _)| *number > version))
}
