//! SQLite and Postgres behind one way to ask. The statements are the same for both.

use std::time::Duration;

use aws_lc_rs::hmac;
use penstock_ledger::{Address, PostgresPool, PostgresServer, sqlite_options};
use sqlx::pool::PoolOptions;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, Executor, Pool, Postgres, Row as _, Sqlite};

use crate::{Error, Result};

const MIGRATIONS: [&str; 1] = [include_str!("../migrations/1.sql")];
const TIMEOUT: Duration = Duration::from_secs(10);
/// Any numbers that other users of the database are unlikely to lock.
const ACCOUNTS_LOCK: i64 = 0x7065_6e73_6163_6374;
const RESOURCES_LOCK: i64 = 0x7065_6e73_7273_7263;

pub(crate) struct Database {
    pool: Connections,
    /// Signs session tokens. The first proxy to open the database makes it.
    pub signing_key: hmac::Key,
}

enum Connections {
    Sqlite(Pool<Sqlite>),
    Postgres(PostgresPool),
}

/// Writing is rare, so transactions take turns, and what one has read still holds when it writes.
pub(crate) enum Transaction {
    Sqlite(sqlx::Transaction<'static, Sqlite>),
    Postgres(sqlx::Transaction<'static, Postgres>),
}

/// One proxy's turn at changing resources.
pub struct Turn {
    _lock: Option<Transaction>,
}

pub(crate) enum Parameter<'a> {
    Int(i64),
    Text(&'a str),
}

/// Numbers are in it as text.
pub(crate) type Row<const N: usize> = [String; N];

/// The parameters of a statement, from strings and numbers.
macro_rules! with {
    ($($value:expr),*) => { &[$($crate::database::Parameter::from($value)),*] };
}
pub(crate) use with;

impl From<i64> for Parameter<'_> {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl<'a, T: AsRef<str> + ?Sized> From<&'a T> for Parameter<'a> {
    fn from(text: &'a T) -> Self {
        Self::Text(text.as_ref())
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        penstock_ledger::Error::from(error).into()
    }
}

impl From<penstock_ledger::Error> for Error {
    fn from(error: penstock_ledger::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

macro_rules! fetch {
    ($executor:expr, $text:expr, $parameters:expr) => {{
        let query =
            $parameters
                .iter()
                .fold(sqlx::query($text), |query, parameter| match parameter {
                    Parameter::Int(number) => query.bind(*number),
                    // Postgres has no NUL in text.
                    Parameter::Text(text) => query.bind(text.replace('\0', "\u{FFFD}")),
                });
        let rows = bounded(query.fetch_all($executor))
            .await?
            .into_iter()
            .map(|row| {
                let cell = |at| {
                    row.try_get::<String, _>(at)
                        .or_else(|_| row.try_get::<i64, _>(at).map(|it| it.to_string()))
                };
                (0..row.len()).map(cell).collect()
            });
        Ok(rows.collect::<sqlx::Result<_>>()?)
    }};
}

async fn bounded<T, E: Into<Error>>(
    work: impl Future<Output = std::result::Result<T, E>>,
) -> Result<T> {
    let late = |_| Error::Unavailable(format!("the database gave no answer within {TIMEOUT:?}"));
    tokio::time::timeout(TIMEOUT, work)
        .await
        .map_err(late)?
        .map_err(Into::into)
}

fn fixed<const N: usize>(rows: Vec<Vec<String>>) -> Result<Vec<Row<N>>> {
    let misfit = |_| Error::Unavailable("a row has other columns than expected".into());
    rows.into_iter()
        .map(|row| row.try_into().map_err(misfit))
        .collect()
}

impl Database {
    pub async fn open(address: Option<&Address>) -> Result<Self> {
        // A database in memory goes with its connection.
        let one = || {
            PoolOptions::new()
                .max_connections(1)
                .idle_timeout(None)
                .max_lifetime(None)
        };
        let pool = match address {
            Some(Address::Postgres(url, ca)) => {
                let server = bounded(PostgresServer::connect(url, ca.as_ref())).await?;
                Connections::Postgres(server.pool(3))
            }
            Some(Address::Sqlite(path)) => {
                Connections::Sqlite(one().connect_lazy_with(sqlite_options(path)?))
            }
            _ => {
                // Without storage there may be no folder for temporary files either.
                let options = SqliteConnectOptions::new()
                    .in_memory(true)
                    .pragma("temp_store", "MEMORY");
                Connections::Sqlite(one().connect_lazy_with(options))
            }
        };
        let mut transaction = pool.begin(ACCOUNTS_LOCK).await?;
        transaction.migrate().await?;
        let insert =
            "INSERT INTO penstock_settings VALUES ('signing key', $1) ON CONFLICT DO NOTHING";
        transaction
            .run(insert, with![&crate::random::<32>()?])
            .await?;
        let key = transaction
            .rows(
                "SELECT value FROM penstock_settings WHERE name = 'signing key'",
                &[],
            )
            .await?
            .pop();
        let [key] = key.ok_or(Error::Unavailable("the database has no signing key".into()))?;
        transaction.commit().await?;
        Ok(Self {
            pool,
            signing_key: hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes()),
        })
    }

    pub async fn begin(&self) -> Result<Transaction> {
        self.pool.begin(ACCOUNTS_LOCK).await
    }

    /// With SQLite there is one proxy.
    pub async fn take_turn(&self) -> Result<Turn> {
        let is_shared = matches!(self.pool, Connections::Postgres(_));
        Ok(Turn {
            _lock: if is_shared {
                Some(self.pool.begin(RESOURCES_LOCK).await?)
            } else {
                None
            },
        })
    }

    pub async fn rows<const N: usize>(
        &self,
        text: &'static str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row<N>>> {
        fixed(self.pool.fetch(text, parameters).await?)
    }

    pub async fn run(&self, text: &'static str, parameters: &[Parameter<'_>]) -> Result<()> {
        self.pool.fetch(text, parameters).await.map(drop)
    }
}

impl Connections {
    async fn begin(&self, lock: i64) -> Result<Transaction> {
        Ok(match self {
            Self::Sqlite(pool) => {
                Transaction::Sqlite(bounded(pool.begin_with("BEGIN IMMEDIATE")).await?)
            }
            Self::Postgres(pool) => {
                // Apart, so that a transaction whose wait is cut short is rolled back.
                let mut transaction = Transaction::Postgres(bounded(pool.begin()).await?);
                transaction
                    .script(format!("SELECT pg_advisory_xact_lock({lock})"))
                    .await?;
                transaction
            }
        })
    }

    async fn fetch(
        &self,
        text: &'static str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Vec<String>>> {
        match self {
            Self::Sqlite(pool) => fetch!(pool, text, parameters),
            Self::Postgres(pool) => {
                let mut transaction = Transaction::Postgres(bounded(pool.begin()).await?);
                let rows = transaction.fetch(text, parameters).await?;
                transaction.commit().await?;
                Ok(rows)
            }
        }
    }
}

impl Transaction {
    async fn migrate(&mut self) -> Result<()> {
        self.script(
            "CREATE TABLE IF NOT EXISTS penstock_accounts_schema (version BIGINT PRIMARY KEY)"
                .into(),
        )
        .await?;
        let applied = self
            .rows::<1>("SELECT version FROM penstock_accounts_schema", &[])
            .await?
            .len();
        if applied > MIGRATIONS.len() {
            let known = MIGRATIONS.len();
            let why = format!(
                "the accounts have version {applied}, and this Penstock knows {known}; upgrade it"
            );
            return Err(Error::Unavailable(why));
        }
        for (number, statements) in (1..).zip(MIGRATIONS).skip(applied) {
            self.script(format!(
                "{statements}; INSERT INTO penstock_accounts_schema VALUES ({number})"
            ))
            .await?;
        }
        Ok(())
    }

    async fn script(&mut self, text: String) -> Result<()> {
        match self {
            Self::Sqlite(transaction) => bounded(transaction.execute(AssertSqlSafe(text)))
                .await
                .map(drop),
            Self::Postgres(transaction) => bounded(transaction.execute(AssertSqlSafe(text)))
                .await
                .map(drop),
        }
    }

    async fn fetch(
        &mut self,
        text: &'static str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Vec<String>>> {
        match self {
            Self::Sqlite(transaction) => fetch!(&mut **transaction, text, parameters),
            Self::Postgres(transaction) => fetch!(&mut **transaction, text, parameters),
        }
    }

    pub async fn rows<const N: usize>(
        &mut self,
        text: &'static str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row<N>>> {
        fixed(self.fetch(text, parameters).await?)
    }

    pub async fn run(&mut self, text: &'static str, parameters: &[Parameter<'_>]) -> Result<()> {
        self.fetch(text, parameters).await.map(drop)
    }

    /// Whether the statement gives a row.
    pub async fn any(&mut self, text: &'static str, parameters: &[Parameter<'_>]) -> Result<bool> {
        Ok(!self.fetch(text, parameters).await?.is_empty())
    }

    pub async fn commit(self) -> Result<()> {
        match self {
            Self::Sqlite(transaction) => bounded(transaction.commit()).await,
            Self::Postgres(transaction) => bounded(transaction.commit()).await,
        }
    }
}
