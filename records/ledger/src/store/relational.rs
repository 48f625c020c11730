//! The log in SQLite or Postgres. A batch and its rollups are written in one transaction.

use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use penstock_record::Record;
use penstock_sql::{Error, PostgresServer, Row, SqlPool, SqlValue, Transaction, sqlite_options};
use secrecy::SecretString;
use sqlx::pool::PoolOptions;
use sqlx::query::Query;
use sqlx::sqlite::{SqliteJournalMode, SqliteSynchronous};
use sqlx::{AssertSqlSafe, Database, Encode, PgConnection, Sqlite, SqliteConnection, Type};

use super::STATEMENT_TIMEOUT;
use crate::columns::Projection;
use crate::schema::schema;
use crate::statement::{Dialect, first_id_at};
use crate::{rollup, row};

const READ_CONNECTIONS: u32 = 4;
const POSTGRES_WRITE_CONNECTIONS: u32 = 3;
const SQLITE_ACQUIRE_TIMEOUT: Duration = Duration::from_secs(5);
const SQLITE_IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// The size to which SQLite cuts its write-ahead log back.
const SQLITE_WAL_BYTES: u64 = 64 << 20;
/// After how many of its instructions SQLite asks whether a query has run out of time.
const SQLITE_STEPS_PER_CHECK: i32 = 100_000;
const SQLITE_MAX_ROWS_PER_INSERT: usize = 256;
/// Old records are deleted this many at a time, so that writing goes on meanwhile.
const RECORDS_PER_DELETE: usize = 2000;

static RECORDS: LazyLock<InsertTarget> = LazyLock::new(|| InsertTarget {
    table: format!(
        "penstock_records ({})",
        Projection::WithBodies.column_list()
    ),
    on_conflict: String::new(),
});
static ROLLUPS: LazyLock<InsertTarget> = LazyLock::new(|| InsertTarget {
    table: rollup::insert_target(),
    on_conflict: rollup::on_conflict(),
});

/// Reading has a pool of its own, so that slow queries cannot hold up the log.
pub(super) struct RelationalBackend {
    reader: SqlPool,
    writer: SqlPool,
}

impl RelationalBackend {
    pub fn sqlite(path: &Path) -> Result<Self, Error> {
        let pool = |connections| {
            PoolOptions::<Sqlite>::new()
                .max_connections(connections)
                .acquire_timeout(SQLITE_ACQUIRE_TIMEOUT)
                .idle_timeout(SQLITE_IDLE_TIMEOUT)
        };
        let options = sqlite_options(path)?;
        let reading = options.clone().read_only(true);
        let writing = options
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Normal)
            .pragma("journal_size_limit", SQLITE_WAL_BYTES.to_string());
        Ok(Self {
            reader: SqlPool::Sqlite(pool(READ_CONNECTIONS).connect_lazy_with(reading)),
            writer: SqlPool::Sqlite(pool(1).connect_lazy_with(writing)),
        })
    }

    pub async fn postgres(url: &SecretString, ca: Option<&SecretString>) -> Result<Self, Error> {
        let server = PostgresServer::connect(url, ca).await?;
        Ok(Self {
            reader: SqlPool::Postgres(server.pool(READ_CONNECTIONS)),
            writer: SqlPool::Postgres(server.pool(POSTGRES_WRITE_CONNECTIONS)),
        })
    }

    pub async fn migrate(&self) -> Result<(), Error> {
        let dialect = match self.writer {
            SqlPool::Sqlite(_) => Dialect::Sqlite,
            SqlPool::Postgres(_) => Dialect::Postgres,
        };
        schema(dialect).migrate(&self.writer).await
    }

    /// Runs a query, which the database itself stops once it has run out of time.
    pub async fn query(&self, sql: &str, parameters: &[String]) -> Result<Vec<Row>, Error> {
        match &self.reader {
            SqlPool::Postgres(pool) => {
                let timeout = STATEMENT_TIMEOUT.as_millis();
                let begin = format!(
                    "BEGIN READ ONLY; SET LOCAL statement_timeout = {timeout}; SET LOCAL jit = off"
                );
                let mut transaction = pool.begin_with(AssertSqlSafe(begin)).await?;
                let query = unprepared(sql, parameters);
                let rows = query.fetch_all(&mut *transaction).await?;
                transaction.commit().await?;
                Row::from_sqlx(rows)
            }
            SqlPool::Sqlite(pool) => {
                let mut connection = pool.acquire().await?;
                let started = Instant::now();
                let may_continue = move || started.elapsed() < STATEMENT_TIMEOUT;
                connection
                    .lock_handle()
                    .await?
                    .set_progress_handler(SQLITE_STEPS_PER_CHECK, may_continue);
                let query = unprepared(sql, parameters);
                Row::from_sqlx(query.fetch_all(&mut *connection).await?)
            }
        }
    }

    pub async fn insert(&self, records: &[&Record]) -> Result<(), Error> {
        let record_rows: Vec<_> = records.iter().map(|record| row::encode(record)).collect();
        let rollup_rows = rollup::rows(records);

        let mut transaction = self.writer.begin().await?;
        RECORDS.insert(&mut transaction, &record_rows).await?;
        ROLLUPS.insert(&mut transaction, &rollup_rows).await?;
        transaction.commit().await
    }

    pub async fn replace(&self, record: &Record) -> Result<bool, Error> {
        let mut parameters = row::encode(record);
        let values = placeholders(parameters.len());
        parameters.push(SqlValue::from(&record.id));

        let id = format!("${}", parameters.len());
        let columns = Projection::WithBodies.column_list();
        let previous = record.version - 1;
        let sql = format!(
            "UPDATE penstock_records SET ({columns}) = ({values}) \
             WHERE id = {id} AND version = {previous}"
        );
        Ok(self.writer.execute(&sql, &parameters).await? == 1)
    }

    pub async fn claim(&self, name: &str) -> Result<bool, Error> {
        let sql =
            "INSERT INTO penstock_claims (name, at_ms) VALUES ($1, $2) ON CONFLICT DO NOTHING";
        let parameters = [
            SqlValue::Text(row::replace_nul(name)),
            SqlValue::Int(penstock_record::now()),
        ];
        Ok(self.writer.execute(sql, &parameters).await? == 1)
    }

    /// Moves SQLite's write-ahead log into the main file, once no query is reading from it.
    pub async fn checkpoint(&self) -> Result<(), Error> {
        let SqlPool::Sqlite(_) = self.writer else {
            return Ok(());
        };
        let rows = self
            .writer
            .fetch("PRAGMA wal_checkpoint(TRUNCATE)", &[])
            .await?;
        match rows.first().and_then(|row| row.get("busy")) {
            Some(SqlValue::Int(0)) => Ok(()),
            _ => Err(Error::Unavailable(
                "another connection is using the database".into(),
            )),
        }
    }

    pub async fn expire(&self, before: i64) -> Result<(), Error> {
        for table in ["penstock_rollups", "penstock_claims"] {
            let sql = format!("DELETE FROM {table} WHERE at_ms < {before}");
            self.writer.execute(&sql, &[]).await?;
        }

        let first_kept = first_id_at(before);
        let delete_oldest = format!(
            "DELETE FROM penstock_records WHERE id IN (SELECT id FROM penstock_records \
             WHERE id < '{first_kept}' ORDER BY id LIMIT {RECORDS_PER_DELETE})"
        );
        while self.writer.execute(&delete_oldest, &[]).await? > 0 {}
        Ok(())
    }
}

/// Makes a query that is not kept prepared, so that it is planned for its own parameters.
fn unprepared<DB>(sql: &str, parameters: &[String]) -> Query<'static, DB, DB::Arguments>
where
    DB: Database + sqlx::database::HasStatementCache,
    for<'q> &'q str: Type<DB> + Encode<'q, DB>,
{
    let mut query = sqlx::query(AssertSqlSafe(sql)).persistent(false);
    for parameter in parameters {
        query = query.bind(parameter.as_str());
    }
    query
}

/// Returns `$1, $2, …` up to `count`.
fn placeholders(count: usize) -> String {
    let placeholders: Vec<_> = (1..=count).map(|number| format!("${number}")).collect();
    placeholders.join(", ")
}

/// The parts of an `INSERT` around its rows.
struct InsertTarget {
    /// The table and its columns.
    table: String,
    on_conflict: String,
}

impl InsertTarget {
    async fn insert(
        &self,
        transaction: &mut Transaction,
        rows: &[Vec<SqlValue<'_>>],
    ) -> Result<(), Error> {
        match transaction {
            Transaction::Sqlite(connection) => self.insert_values(connection, rows).await,
            Transaction::Postgres(connection) => self.insert_arrays(connection, rows).await,
        }
    }

    /// Sends chunks whose lengths are powers of two, so that SQLite has few statements to prepare.
    async fn insert_values(
        &self,
        connection: &mut SqliteConnection,
        mut rows: &[Vec<SqlValue<'_>>],
    ) -> Result<(), Error> {
        let Self { table, on_conflict } = self;
        while let Some(first_row) = rows.first() {
            let length = SQLITE_MAX_ROWS_PER_INSERT.min(1 << rows.len().ilog2());
            let (chunk, rest) = rows.split_at(length);
            rows = rest;

            let one_row = format!("({})", vec!["?"; first_row.len()].join(","));
            let values = vec![one_row; length].join(",");
            let sql = format!("INSERT INTO {table} VALUES {values} {on_conflict}");
            let mut query = sqlx::query(AssertSqlSafe(sql));
            for value in chunk.iter().flatten() {
                query = match value {
                    SqlValue::Int(number) => query.bind(*number),
                    SqlValue::Text(text) => query.bind(&**text),
                };
            }
            query.execute(&mut *connection).await?;
        }
        Ok(())
    }

    /// Sends an array for each column. Postgres parses each statement anew, so it should be short.
    async fn insert_arrays(
        &self,
        connection: &mut PgConnection,
        rows: &[Vec<SqlValue<'_>>],
    ) -> Result<(), Error> {
        let Self { table, on_conflict } = self;
        let Some(first_row) = rows.first() else {
            return Ok(());
        };

        let arrays = placeholders(first_row.len());
        let sql = format!("INSERT INTO {table} SELECT * FROM UNNEST({arrays}) {on_conflict}");
        let mut query = sqlx::query(AssertSqlSafe(sql));
        for (column, first_value) in first_row.iter().enumerate() {
            let values = rows.iter().filter_map(|row| row.get(column));
            query = match first_value {
                SqlValue::Int(_) => query.bind(values.map(SqlValue::as_int).collect::<Vec<_>>()),
                SqlValue::Text(_) => query.bind(values.map(SqlValue::as_text).collect::<Vec<_>>()),
            };
        }
        query.execute(connection).await?;
        Ok(())
    }
}
