//! Opens the accounts' database, and runs statements on it within a time limit.

use std::time::Duration;

use aws_lc_rs::hmac;
use penstock_sql::{DatabaseAddress, PostgresServer, Row, Schema, SqlPool, SqlValue, Transaction};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result, random_hex};

const STATEMENT_TIMEOUT: Duration = Duration::from_secs(10);
const POSTGRES_CONNECTIONS: u32 = 3;
// Any numbers will do that other users of the database are unlikely to lock.
const ACCOUNTS_LOCK: i64 = 0x7065_6e73_6163_6374;
const RESOURCES_LOCK: i64 = 0x7065_6e73_7273_7263;

const SCHEMA: Schema<'static> = Schema {
    description: "the accounts",
    version_table: "penstock_accounts_schema",
    lock: ACCOUNTS_LOCK,
    migrations: &[include_str!("../migrations/1.sql")],
};

/// Makes the parameters of a statement from strings and numbers.
macro_rules! params {
    ($($value:expr),*) => {
        &[$($crate::database::parameter($value)),*]
    };
}
pub(crate) use params;

/// Postgres cannot hold a NUL in text, so each is replaced.
pub(crate) fn parameter<'a>(value: impl Into<SqlValue<'a>>) -> SqlValue<'a> {
    match value.into() {
        SqlValue::Text(text) if text.contains('\0') => {
            SqlValue::Text(text.replace('\0', "\u{FFFD}").into())
        }
        value => value,
    }
}

pub(crate) struct AccountsDatabase {
    pool: SqlPool,
    /// The key that signs session tokens. The first proxy to open the database makes it.
    pub signing_key: hmac::Key,
}

/// A transaction that no other runs beside, so that what it has read still holds when it writes.
///
/// That costs little, because writing is rare.
pub(crate) struct ExclusiveTransaction(Transaction);

/// One proxy's right to change resources, until it is dropped.
pub struct ResourceLock {
    _transaction: Option<Transaction>,
}

impl AccountsDatabase {
    pub async fn open(address: Option<&DatabaseAddress>) -> Result<Self> {
        let pool = match address {
            Some(DatabaseAddress::Postgres(url, ca)) => {
                let server = with_timeout(PostgresServer::connect(url, ca.as_ref())).await?;
                SqlPool::Postgres(server.pool(POSTGRES_CONNECTIONS))
            }
            Some(DatabaseAddress::Sqlite(path)) => SqlPool::sqlite_file(path)?,
            Some(DatabaseAddress::ClickHouse(..)) | None => SqlPool::in_memory(),
        };
        with_timeout(SCHEMA.migrate(&pool)).await?;
        let signing_key = load_signing_key(&pool).await?;
        Ok(Self { pool, signing_key })
    }

    pub async fn begin(&self) -> Result<ExclusiveTransaction> {
        ExclusiveTransaction::begin(&self.pool).await
    }

    pub async fn lock_resources(&self) -> Result<ResourceLock> {
        let transaction = match self.pool {
            SqlPool::Postgres(_) => {
                Some(with_timeout(self.pool.begin_exclusive(RESOURCES_LOCK)).await?)
            }
            // With SQLite there is only one proxy.
            SqlPool::Sqlite(_) => None,
        };
        Ok(ResourceLock {
            _transaction: transaction,
        })
    }

    /// Runs a statement, and reads each row into a struct with the names of its columns.
    pub async fn fetch_all<T: DeserializeOwned>(
        &self,
        sql: &'static str,
        parameters: &[SqlValue<'_>],
    ) -> Result<Vec<T>> {
        parse_rows(with_timeout(self.pool.fetch(sql, parameters)).await?)
    }

    pub async fn fetch_optional<T: DeserializeOwned>(
        &self,
        sql: &'static str,
        parameters: &[SqlValue<'_>],
    ) -> Result<Option<T>> {
        Ok(self.fetch_all(sql, parameters).await?.pop())
    }

    pub async fn execute(&self, sql: &'static str, parameters: &[SqlValue<'_>]) -> Result<()> {
        with_timeout(self.pool.execute(sql, parameters)).await?;
        Ok(())
    }
}

impl ExclusiveTransaction {
    async fn begin(pool: &SqlPool) -> Result<Self> {
        Ok(Self(
            with_timeout(pool.begin_exclusive(ACCOUNTS_LOCK)).await?,
        ))
    }

    pub async fn fetch_optional<T: DeserializeOwned>(
        &mut self,
        sql: &'static str,
        parameters: &[SqlValue<'_>],
    ) -> Result<Option<T>> {
        let rows = with_timeout(self.0.fetch(sql, parameters)).await?;
        Ok(parse_rows(rows)?.pop())
    }

    /// Returns whether the query has a row.
    pub async fn exists(&mut self, sql: &'static str, parameters: &[SqlValue<'_>]) -> Result<bool> {
        let rows = with_timeout(self.0.fetch(sql, parameters)).await?;
        Ok(!rows.is_empty())
    }

    /// Runs a statement, and returns how many rows it changed.
    pub async fn execute(&mut self, sql: &'static str, parameters: &[SqlValue<'_>]) -> Result<u64> {
        with_timeout(self.0.execute(sql, parameters)).await
    }

    pub async fn commit(self) -> Result<()> {
        with_timeout(self.0.commit()).await
    }
}

/// Returns the stored key, after storing a new one if there was none.
async fn load_signing_key(pool: &SqlPool) -> Result<hmac::Key> {
    #[derive(Deserialize)]
    struct SettingRow {
        value: String,
    }

    let mut transaction = ExclusiveTransaction::begin(pool).await?;
    let insert = "INSERT INTO penstock_settings (name, value) VALUES ('signing key', $1) \
                  ON CONFLICT DO NOTHING";
    transaction
        .execute(insert, params![&random_hex::<32>()?])
        .await?;
    let select = "SELECT value FROM penstock_settings WHERE name = 'signing key'";
    let setting: Option<SettingRow> = transaction.fetch_optional(select, &[]).await?;
    transaction.commit().await?;

    let setting = setting.ok_or(Error::Unavailable("the database has no signing key".into()))?;
    Ok(hmac::Key::new(hmac::HMAC_SHA256, setting.value.as_bytes()))
}

fn parse_rows<T: DeserializeOwned>(rows: Vec<Row>) -> Result<Vec<T>> {
    rows.into_iter().map(|row| Ok(row.parse()?)).collect()
}

async fn with_timeout<T>(
    work: impl Future<Output = std::result::Result<T, penstock_sql::Error>>,
) -> Result<T> {
    Ok(penstock_sql::with_timeout("the database", STATEMENT_TIMEOUT, work).await?)
}
