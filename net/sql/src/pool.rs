//! One way to run a statement on SQLite and on Postgres. Parameters are written `$1`, `$2`, ….

use std::path::Path;

use sqlx::pool::PoolOptions;
use sqlx::query::Query;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, Database, Encode, Executor, Postgres, Sqlite, SqlitePool, Type};

use crate::{Error, PostgresPool, Row, SqlValue, sqlite_options};

/// Connections to a database of either kind.
pub enum SqlPool {
    Sqlite(SqlitePool),
    Postgres(PostgresPool),
}

/// A transaction, which is rolled back unless it is committed.
pub enum Transaction {
    Sqlite(sqlx::Transaction<'static, Sqlite>),
    Postgres(sqlx::Transaction<'static, Postgres>),
}

impl SqlPool {
    /// Opens a SQLite file, through one connection that stays open.
    pub fn sqlite_file(path: &Path) -> Result<Self, Error> {
        Ok(Self::single_connection(sqlite_options(path)?))
    }

    /// Opens a SQLite database that lasts as long as the pool.
    pub fn in_memory() -> Self {
        // Without storage there may be no folder for temporary files either.
        let options = SqliteConnectOptions::new()
            .in_memory(true)
            .pragma("temp_store", "MEMORY");
        Self::single_connection(options)
    }

    /// The connection is never closed, because a database in memory would go with it.
    fn single_connection(options: SqliteConnectOptions) -> Self {
        let pool = PoolOptions::new()
            .max_connections(1)
            .idle_timeout(None)
            .max_lifetime(None);
        Self::Sqlite(pool.connect_lazy_with(options))
    }

    pub async fn begin(&self) -> Result<Transaction, Error> {
        Ok(match self {
            Self::Sqlite(pool) => Transaction::Sqlite(pool.begin().await?),
            Self::Postgres(pool) => Transaction::Postgres(pool.begin().await?),
        })
    }

    /// Begins once no other process is in a transaction with this lock. SQLite has only one lock.
    ///
    /// Postgres releases the lock with the transaction, so this works through PgBouncer.
    pub async fn begin_exclusive(&self, lock: i64) -> Result<Transaction, Error> {
        match self {
            Self::Sqlite(pool) => Ok(Transaction::Sqlite(
                pool.begin_with("BEGIN IMMEDIATE").await?,
            )),
            Self::Postgres(_) => {
                // These are two steps, so that a wait that is cut short is rolled back.
                let mut transaction = self.begin().await?;
                let take_lock = format!("SELECT pg_advisory_xact_lock({lock})");
                transaction.run_script(&take_lock).await?;
                Ok(transaction)
            }
        }
    }

    /// Runs one statement by itself, and returns its rows.
    pub async fn fetch(&self, sql: &str, parameters: &[SqlValue<'_>]) -> Result<Vec<Row>, Error> {
        match self {
            Self::Sqlite(pool) => Row::from_sqlx(bind(sql, parameters).fetch_all(pool).await?),
            Self::Postgres(_) => {
                let mut transaction = self.begin().await?;
                let rows = transaction.fetch(sql, parameters).await?;
                transaction.commit().await?;
                Ok(rows)
            }
        }
    }

    /// Runs one statement in a transaction of its own, and returns how many rows it changed.
    pub async fn execute(&self, sql: &str, parameters: &[SqlValue<'_>]) -> Result<u64, Error> {
        let mut transaction = self.begin().await?;
        let changed = transaction.execute(sql, parameters).await?;
        transaction.commit().await?;
        Ok(changed)
    }
}

impl Transaction {
    /// Runs one statement, and returns its rows.
    pub async fn fetch(
        &mut self,
        sql: &str,
        parameters: &[SqlValue<'_>],
    ) -> Result<Vec<Row>, Error> {
        match self {
            Self::Sqlite(open) => {
                Row::from_sqlx(bind(sql, parameters).fetch_all(&mut **open).await?)
            }
            Self::Postgres(open) => {
                Row::from_sqlx(bind(sql, parameters).fetch_all(&mut **open).await?)
            }
        }
    }

    /// Runs one statement, and returns how many rows it changed.
    pub async fn execute(&mut self, sql: &str, parameters: &[SqlValue<'_>]) -> Result<u64, Error> {
        match self {
            Self::Sqlite(open) => {
                let result = bind(sql, parameters).execute(&mut **open).await?;
                Ok(result.rows_affected())
            }
            Self::Postgres(open) => {
                let result = bind(sql, parameters).execute(&mut **open).await?;
                Ok(result.rows_affected())
            }
        }
    }

    /// Runs statements that are separated by semicolons and have no parameters.
    pub async fn run_script(&mut self, sql: &str) -> Result<(), Error> {
        match self {
            Self::Sqlite(open) => {
                open.execute(AssertSqlSafe(sql)).await?;
            }
            Self::Postgres(open) => {
                open.execute(AssertSqlSafe(sql)).await?;
            }
        }
        Ok(())
    }

    pub async fn commit(self) -> Result<(), Error> {
        match self {
            Self::Sqlite(open) => Ok(open.commit().await?),
            Self::Postgres(open) => Ok(open.commit().await?),
        }
    }
}

/// Makes a query of a statement. Whatever a user wrote must be among the parameters.
fn bind<DB>(sql: &str, parameters: &[SqlValue<'_>]) -> Query<'static, DB, DB::Arguments>
where
    DB: Database,
    i64: Type<DB> + for<'q> Encode<'q, DB>,
    for<'q> &'q str: Type<DB> + Encode<'q, DB>,
{
    let mut query = sqlx::query(AssertSqlSafe(sql));
    for parameter in parameters {
        query = match parameter {
            SqlValue::Int(number) => query.bind(*number),
            SqlValue::Text(text) => query.bind(&**text),
        };
    }
    query
}
