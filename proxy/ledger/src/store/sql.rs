//! SQLite and Postgres. A batch and its rollups are one transaction.

use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use secrecy::{ExposeSecret, SecretString};
use sqlx::pool::PoolOptions;
use sqlx::postgres::PgConnectOptions;
use sqlx::sqlite::{SqliteJournalMode, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Executor, Pool, Postgres, Row, Sqlite};

use super::{Error, Rows, TIMEOUT, pending, sqlite_options};
use crate::row::{self, COLUMNS, Cell, WIDTH};
use crate::{Record, rollup};

/// Rows in one statement. Smaller ones halve this, so that there are few statements to prepare.
const AT_ONCE: usize = 256;
/// Any number that other users of the database are unlikely to lock.
const MIGRATION_LOCK: i64 = 0x7065_6e73_746f_636b;

/// Reading has a pool of its own, so that slow questions cannot hold up the log.
pub(super) enum Database {
    Sqlite { read: Pool<Sqlite>, write: Pool<Sqlite> },
    Postgres { read: Pool<Postgres>, write: Pool<Postgres> },
}

/// The same code for either kind of pool.
macro_rules! with {
    ($database:expr, $pool:ident => $body:expr) => {
        match $database {
            Database::Sqlite { $pool, .. } => $body,
            Database::Postgres { $pool, .. } => $body,
        }
    };
}

/// Runs a statement with these cells bound.
macro_rules! execute {
    ($executor:expr, $text:expr, $cells:expr) => {{
        let query = $cells.into_iter().fold(sqlx::query(AssertSqlSafe($text)), |query, cell| match cell {
            Cell::Int(number) => query.bind(number),
            Cell::Text(text) => query.bind(text.into_owned()),
        });
        query.execute($executor).await?.rows_affected()
    }};
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        let Some(database) = error.as_database_error() else {
            return match error {
                // It may quote the URL.
                sqlx::Error::Configuration(_) => Self::Unavailable("its URL is not one that can be used".into()),
                sqlx::Error::PoolTimedOut => Self::Unavailable("the database cannot be reached".into()),
                error => Self::Unavailable(error.to_string()),
            };
        };
        let code = database.code().unwrap_or_default();
        let is_bad_data = match database.try_downcast_ref::<sqlx::postgres::PgDatabaseError>() {
            Some(_) => ["22", "23", "54"].iter().any(|class| code.starts_with(class)),
            None => code.parse::<u32>().is_ok_and(|code| matches!(code & 0xff, 18..=20)),
        };
        // A record that is there already is no bad one, and the replay will leave it out.
        match is_bad_data && !database.is_unique_violation() {
            true => Self::Rejected(format!("the database refused it with the code {code}")),
            false => Self::Unavailable(database.message().to_owned()),
        }
    }
}

fn pool<DB: sqlx::Database>(connections: u32) -> PoolOptions<DB> {
    PoolOptions::new()
        .max_connections(connections)
        .acquire_timeout(Duration::from_secs(5))
        .idle_timeout(Duration::from_secs(60))
}

/// How to connect to a Postgres, once that has worked.
pub async fn postgres_options(url: &SecretString, ca: Option<&SecretString>) -> Result<PgConnectOptions, Error> {
    let mut options = url.expose_secret().parse::<PgConnectOptions>()?.disable_statement_logging();
    if let Some(pem) = ca {
        options =
            options.ssl_mode(sqlx::postgres::PgSslMode::VerifyFull).ssl_root_cert_from_pem(pem.expose_secret().into());
    }
    // A pool keeps trying, and then does not say what was wrong.
    sqlx::Connection::close(options.connect().await?).await?;
    Ok(options)
}

impl Database {
    pub fn sqlite(path: &Path) -> Result<Self, Error> {
        let options = sqlite_options(path)?;
        let writing = options.clone().journal_mode(SqliteJournalMode::Wal).synchronous(SqliteSynchronous::Normal);
        let write = pool(1).connect_lazy_with(writing.pragma("journal_size_limit", "67108864"));
        Ok(Self::Sqlite { read: pool(4).connect_lazy_with(options.read_only(true)), write })
    }

    pub async fn postgres(url: &SecretString, ca: Option<&SecretString>) -> Result<Self, Error> {
        let options = postgres_options(url, ca).await?;
        let read = pool(4).after_connect(|connection: &mut sqlx::PgConnection, _| {
            let settings = format!("SET statement_timeout = {}; SET jit = off", TIMEOUT.as_millis());
            Box::pin(async move { connection.execute(AssertSqlSafe(settings)).await.map(drop) })
        });
        Ok(Self::Postgres { read: read.connect_lazy_with(options.clone()), write: pool(3).connect_lazy_with(options) })
    }

    pub async fn migrate(&self) -> Result<(), Error> {
        // Each way to begin keeps other proxies out until this one is done.
        let (begin, migrations) = match self {
            Self::Sqlite { .. } => ("BEGIN IMMEDIATE".into(), [include_str!("../../migrations/sqlite/1.sql")]),
            Self::Postgres { .. } => (
                format!("BEGIN; SELECT pg_advisory_xact_lock({MIGRATION_LOCK})"),
                [include_str!("../../migrations/postgres/1.sql")],
            ),
        };
        with!(self, write => {
            let mut transaction = write.begin_with(AssertSqlSafe(begin)).await?;
            transaction.execute("CREATE TABLE IF NOT EXISTS penstock_schema (version BIGINT PRIMARY KEY)").await?;
            let version = transaction.fetch_one("SELECT COALESCE(MAX(version), 0) FROM penstock_schema").await?.try_get(0)?;
            for (number, statements) in pending(version, migrations)? {
                transaction.execute(AssertSqlSafe(format!("{statements}; INSERT INTO penstock_schema VALUES ({number})"))).await?;
            }
            transaction.commit().await?;
        });
        Ok(())
    }

    pub async fn query(&self, text: &str, parameters: &[String]) -> Result<Rows, Error> {
        macro_rules! fetch {
            ($executor:expr) => {{
                // Not kept prepared, so that each is planned for its own values.
                let query = parameters
                    .iter()
                    .fold(sqlx::query(AssertSqlSafe(text)).persistent(false), |query, it| query.bind(it));
                let rows = query.fetch_all($executor).await?.into_iter().map(|row| {
                    let text = |at| row.try_get::<String, _>(at).map(|text| Cell::Text(text.into()));
                    (0..row.len()).map(|at| row.try_get(at).map(Cell::Int).or_else(|_| text(at))).collect()
                });
                Ok(rows.collect::<Result<_, sqlx::Error>>()?)
            }};
        }
        match self {
            Self::Postgres { read, .. } => fetch!(read),
            Self::Sqlite { read, .. } => {
                let (mut connection, started) = (read.acquire().await?, Instant::now());
                connection.lock_handle().await?.set_progress_handler(100_000, move || started.elapsed() < TIMEOUT);
                fetch!(&mut *connection)
            }
        }
    }

    pub async fn insert(&self, records: &[&Record]) -> Result<(), Error> {
        static MERGE: LazyLock<String> = LazyLock::new(|| {
            let merged = rollup::measures().map(|name| match name.as_str() {
                "first_ms" => {
                    "first_ms = CASE WHEN excluded.first_ms < r.first_ms THEN excluded.first_ms ELSE r.first_ms END"
                        .into()
                }
                "last_ms" => {
                    "last_ms = CASE WHEN excluded.last_ms > r.last_ms THEN excluded.last_ms ELSE r.last_ms END".into()
                }
                _ => format!("{name} = r.{name} + excluded.{name}"),
            });
            format!("ON CONFLICT ({}) DO UPDATE SET {}", rollup::KEY, merged.collect::<Vec<_>>().join(", "))
        });
        let (sums, measures) = (rollup::rows(records), rollup::measures().collect::<Vec<_>>().join(", "));
        with!(self, write => {
            let mut transaction = write.begin().await?;
            for chunk in halves(records) {
                let text = format!("INSERT INTO penstock_records ({COLUMNS}) VALUES {}", self.values(chunk.len(), WIDTH));
                execute!(&mut *transaction, text, chunk.iter().flat_map(|record| row::write(record)));
            }
            for chunk in halves(&sums) {
                let values = self.values(chunk.len(), chunk[0].len());
                let text = format!("INSERT INTO penstock_rollups AS r ({}, {measures}) VALUES {values} {}", rollup::KEY, *MERGE);
                execute!(&mut *transaction, text, chunk.concat());
            }
            Ok(transaction.commit().await?)
        })
    }

    pub async fn replace(&self, record: &Record) -> Result<bool, Error> {
        let values: Vec<_> = (1..=WIDTH).map(|number| format!("${number}")).collect();
        let (values, before) = (values.join(", "), record.version - 1);
        let text = format!("UPDATE penstock_records SET ({COLUMNS}) = ({values}) WHERE id = $1 AND version = {before}");
        Ok(with!(self, write => execute!(write, text, row::write(record))) == 1)
    }

    pub async fn claim(&self, name: &str) -> Result<bool, Error> {
        let text = "INSERT INTO penstock_claims VALUES ($1, $2) ON CONFLICT DO NOTHING";
        Ok(with!(self, write => execute!(write, text, [Cell::text(name), Cell::Int(crate::now())])) == 1)
    }

    /// A little at a time, so that writing goes on.
    pub async fn expire(&self, before: i64) -> Result<(), Error> {
        let oldest = format!(
            "SELECT id FROM penstock_records WHERE id < '{}' ORDER BY id LIMIT 2000",
            Record::id_at(before, [0; 10])
        );
        let records = format!("DELETE FROM penstock_records WHERE id IN ({oldest})");
        with!(self, write => {
            write.execute(AssertSqlSafe(format!("DELETE FROM penstock_rollups WHERE at_ms < {before}"))).await?;
            write.execute(AssertSqlSafe(format!("DELETE FROM penstock_claims WHERE at_ms < {before}"))).await?;
            while write.execute(AssertSqlSafe(records.as_str())).await?.rows_affected() > 0 {}
        });
        Ok(())
    }

    /// The placeholders of this many rows.
    fn values(&self, rows: usize, width: usize) -> String {
        let row = |at: usize| match self {
            Self::Sqlite { .. } => format!("({}?)", "?,".repeat(width - 1)),
            Self::Postgres { .. } => {
                format!("({})", (1..=width).map(|it| format!("${}", at * width + it)).collect::<Vec<_>>().join(","))
            }
        };
        (0..rows).map(row).collect::<Vec<_>>().join(",")
    }
}

/// In chunks whose lengths are powers of two.
fn halves<T>(mut rest: &[T]) -> Vec<&[T]> {
    std::iter::from_fn(|| rest.split_off(..AT_ONCE.min(1 << rest.len().checked_ilog2()?))).collect()
}
