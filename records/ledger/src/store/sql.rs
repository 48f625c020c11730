//! SQLite and Postgres. A batch and its rollups are one transaction.

use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use secrecy::SecretString;
use sqlx::pool::PoolOptions;
use sqlx::sqlite::{SqliteJournalMode, SqliteSynchronous};
use sqlx::{AssertSqlSafe, Executor, PgConnection, Pool, Row, Sqlite, SqliteConnection};

use super::{Error, PostgresPool, PostgresServer, Rows, TIMEOUT, pending, sqlite_options};
use crate::row::{self, COLUMNS, Cell, WIDTH};
use crate::{Record, rollup};

/// Rows in one of SQLite's statements. Smaller ones halve this, so that there are few statements to prepare.
const AT_ONCE: usize = 256;
/// Any number that other users of the database are unlikely to lock.
const MIGRATION_LOCK: i64 = 0x7065_6e73_746f_636b;

/// Reading has a pool of its own, so that slow questions cannot hold up the log.
pub(super) enum Database {
    Sqlite {
        read: Pool<Sqlite>,
        write: Pool<Sqlite>,
    },
    Postgres {
        read: PostgresPool,
        write: PostgresPool,
    },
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
        let query =
            $cells.into_iter().fold(
                sqlx::query(AssertSqlSafe($text)),
                |query, cell| match cell {
                    Cell::Int(number) => query.bind(number),
                    Cell::Text(text) => query.bind(text.into_owned()),
                },
            );
        query.execute($executor).await?.rows_affected()
    }};
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        let Some(database) = error.as_database_error() else {
            return match error {
                // It may quote the URL.
                sqlx::Error::Configuration(_) => {
                    Self::Unavailable("its URL is not one that can be used".into())
                }
                sqlx::Error::PoolTimedOut => {
                    Self::Unavailable("the database cannot be reached".into())
                }
                error => Self::Unavailable(error.to_string()),
            };
        };
        if database.message().contains("statement pooling mode") {
            let why = "its PgBouncer allows no transactions; set pool_mode to transaction or session for this database";
            return Self::Unavailable(why.into());
        }
        let code = database.code().unwrap_or_default();
        let is_bad_data = match database.try_downcast_ref::<sqlx::postgres::PgDatabaseError>() {
            Some(_) => ["22", "23", "54"]
                .iter()
                .any(|class| code.starts_with(class)),
            None => code
                .parse::<u32>()
                .is_ok_and(|code| matches!(code & 0xff, 18..=20)),
        };
        // A record that is there already is no bad one, and the replay will leave it out.
        match is_bad_data && !database.is_unique_violation() {
            true => Self::Rejected(format!("the database refused it with the code {code}")),
            false => Self::Unavailable(database.message().to_owned()),
        }
    }
}

fn pool(connections: u32) -> PoolOptions<Sqlite> {
    PoolOptions::new()
        .max_connections(connections)
        .acquire_timeout(Duration::from_secs(5))
        .idle_timeout(Duration::from_secs(60))
}

impl Database {
    pub fn sqlite(path: &Path) -> Result<Self, Error> {
        let options = sqlite_options(path)?;
        let writing = options
            .clone()
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Normal);
        let write = pool(1).connect_lazy_with(writing.pragma("journal_size_limit", "67108864"));
        Ok(Self::Sqlite {
            read: pool(4).connect_lazy_with(options.read_only(true)),
            write,
        })
    }

    pub async fn postgres(url: &SecretString, ca: Option<&SecretString>) -> Result<Self, Error> {
        let server = PostgresServer::connect(url, ca).await?;
        Ok(Self::Postgres {
            read: server.pool(4),
            write: server.pool(3),
        })
    }

    pub async fn migrate(&self) -> Result<(), Error> {
        // Each way to begin keeps other proxies out until this one is done.
        let (begin, migrations) = match self {
            Self::Sqlite { .. } => (
                "BEGIN IMMEDIATE".into(),
                [include_str!("../../migrations/sqlite/1.sql")],
            ),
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
                let query = parameters.iter().fold(
                    sqlx::query(AssertSqlSafe(text)).persistent(false),
                    |query, it| query.bind(it),
                );
                let rows = query.fetch_all($executor).await?.into_iter().map(|row| {
                    let text = |at| {
                        row.try_get::<String, _>(at)
                            .map(|text| Cell::Text(text.into()))
                    };
                    (0..row.len())
                        .map(|at| row.try_get(at).map(Cell::Int).or_else(|_| text(at)))
                        .collect()
                });
                rows.collect::<Result<Rows, sqlx::Error>>()?
            }};
        }
        match self {
            Self::Postgres { read, .. } => {
                let timeout = TIMEOUT.as_millis();
                let begin = format!(
                    "BEGIN READ ONLY; SET LOCAL statement_timeout = {timeout}; SET LOCAL jit = off"
                );
                let mut transaction = read.begin_with(AssertSqlSafe(begin)).await?;
                let rows = fetch!(&mut *transaction);
                transaction.commit().await?;
                Ok(rows)
            }
            Self::Sqlite { read, .. } => {
                let (mut connection, started) = (read.acquire().await?, Instant::now());
                connection
                    .lock_handle()
                    .await?
                    .set_progress_handler(100_000, move || started.elapsed() < TIMEOUT);
                Ok(fetch!(&mut *connection))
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
            format!(
                "ON CONFLICT ({}) DO UPDATE SET {}",
                rollup::KEY,
                merged.collect::<Vec<_>>().join(", ")
            )
        });
        let record_rows: Vec<Vec<_>> = records
            .iter()
            .map(|record| row::write(record).collect())
            .collect();
        let rollup_rows = rollup::rows(records);
        let measures = rollup::measures().collect::<Vec<_>>().join(", ");
        let inserts = [
            Insert {
                into: format!("penstock_records ({COLUMNS})"),
                rows: record_rows,
                on_conflict: "",
            },
            Insert {
                into: format!("penstock_rollups AS r ({}, {measures})", rollup::KEY),
                rows: rollup_rows,
                on_conflict: &MERGE,
            },
        ];
        match self {
            Self::Sqlite { write, .. } => {
                let mut transaction = write.begin().await?;
                for insert in inserts {
                    insert.run_on_sqlite(&mut transaction).await?;
                }
                transaction.commit().await?;
            }
            Self::Postgres { write, .. } => {
                let mut transaction = write.begin().await?;
                for insert in inserts {
                    insert.run_on_postgres(&mut transaction).await?;
                }
                transaction.commit().await?;
            }
        }
        Ok(())
    }

    /// Runs one statement in a transaction of its own, and returns how many rows it changed.
    async fn change(&self, text: &str, parameters: Vec<Cell<'_>>) -> Result<u64, Error> {
        with!(self, write => {
            let mut transaction = write.begin().await?;
            let changed = execute!(&mut *transaction, text, parameters);
            transaction.commit().await?;
            Ok(changed)
        })
    }

    pub async fn replace(&self, record: &Record) -> Result<bool, Error> {
        let values: Vec<_> = (1..=WIDTH).map(|number| format!("${number}")).collect();
        let (values, before) = (values.join(", "), record.version - 1);
        let text = format!(
            "UPDATE penstock_records SET ({COLUMNS}) = ({values}) WHERE id = $1 AND version = {before}"
        );
        Ok(self.change(&text, row::write(record).collect()).await? == 1)
    }

    pub async fn claim(&self, name: &str) -> Result<bool, Error> {
        let text = "INSERT INTO penstock_claims VALUES ($1, $2) ON CONFLICT DO NOTHING";
        Ok(self
            .change(text, vec![Cell::text(name), Cell::Int(crate::now())])
            .await?
            == 1)
    }

    /// Moves SQLite's write-ahead log into the database's own file, once no query is reading from it.
    pub async fn checkpoint(&self) -> Result<(), Error> {
        let Self::Sqlite { write, .. } = self else {
            return Ok(());
        };
        let is_blocked: bool = write
            .fetch_one("PRAGMA wal_checkpoint(TRUNCATE)")
            .await?
            .try_get(0)?;
        if is_blocked {
            return Err(Error::Unavailable(
                "another connection is using the database".into(),
            ));
        }
        Ok(())
    }

    /// A little at a time, so that writing goes on.
    pub async fn expire(&self, before: i64) -> Result<(), Error> {
        let oldest = format!(
            "SELECT id FROM penstock_records WHERE id < '{}' ORDER BY id LIMIT 2000",
            Record::id_at(before, [0; 10])
        );
        let records = format!("DELETE FROM penstock_records WHERE id IN ({oldest})");
        self.change(
            &format!("DELETE FROM penstock_rollups WHERE at_ms < {before}"),
            Vec::new(),
        )
        .await?;
        self.change(
            &format!("DELETE FROM penstock_claims WHERE at_ms < {before}"),
            Vec::new(),
        )
        .await?;
        while self.change(&records, Vec::new()).await? > 0 {}
        Ok(())
    }
}

/// Rows to add to one table.
struct Insert<'a> {
    /// The table and its columns.
    into: String,
    rows: Vec<Vec<Cell<'a>>>,
    on_conflict: &'static str,
}

impl Insert<'_> {
    async fn run_on_sqlite(self, connection: &mut SqliteConnection) -> Result<(), Error> {
        let Self {
            into,
            rows,
            on_conflict,
        } = self;
        for chunk in halves(&rows) {
            let row = format!("({})", vec!["?"; chunk[0].len()].join(","));
            let values = vec![row; chunk.len()].join(",");
            let text = format!("INSERT INTO {into} VALUES {values} {on_conflict}");
            execute!(&mut *connection, text, chunk.concat());
        }
        Ok(())
    }

    /// Sends an array for each column. Postgres parses the statement anew each time, and this keeps it short.
    async fn run_on_postgres(self, connection: &mut PgConnection) -> Result<(), Error> {
        let Self {
            into,
            rows,
            on_conflict,
        } = self;
        let Some(first_row) = rows.first() else {
            return Ok(());
        };
        let arrays: Vec<_> = (1..=first_row.len())
            .map(|number| format!("${number}"))
            .collect();
        let text = format!(
            "INSERT INTO {into} SELECT * FROM UNNEST({}) {on_conflict}",
            arrays.join(", ")
        );
        let mut query = sqlx::query(AssertSqlSafe(text));
        for (column, first_cell) in first_row.iter().enumerate() {
            let cells = rows.iter().filter_map(|row| row.get(column));
            query = match first_cell {
                Cell::Int(_) => query.bind(cells.map(Cell::int).collect::<Vec<_>>()),
                Cell::Text(_) => query.bind(cells.map(Cell::as_text).collect::<Vec<_>>()),
            };
        }
        query.execute(connection).await?;
        Ok(())
    }
}

/// In chunks whose lengths are powers of two.
fn halves<T>(mut rest: &[T]) -> Vec<&[T]> {
    std::iter::from_fn(|| rest.split_off(..AT_ONCE.min(1 << rest.len().checked_ilog2()?))).collect()
}
