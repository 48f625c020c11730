//! Connections to Postgres.
//!
//! They may lead through a pooler such as PgBouncer, which can give each transaction another server
//! connection. So nothing here outlives a transaction: no prepared statement, no setting and no
//! lock.

mod tls;

use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{
    ConnectOptions, Connection, Executor, PgConnection, PgPool, PgTransaction, Row, SqlSafeStr,
};

use crate::Error;

const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(5);
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// A Postgres that has accepted a connection.
pub struct PostgresServer {
    options: PgConnectOptions,
}

impl PostgresServer {
    /// Connects once, because a pool would keep trying and then not say what was wrong.
    pub async fn connect(url: &SecretString, ca: Option<&SecretString>) -> Result<Self, Error> {
        let url = url.expose_secret();
        let options = url
            .parse::<PgConnectOptions>()?
            .disable_statement_logging()
            // Every statement is then unnamed. A name would be unknown, or another's, on the next
            // server connection.
            .statement_cache_capacity(0)
            // PgBouncer refuses this startup parameter, and no column holds a float.
            .extra_float_digits(None);
        let ca = ca.map(ExposeSecret::expose_secret);
        let tls =
            tls::TlsPolicy::new(options.get_ssl_mode(), url, ca, tls::BuiltInRoots::detect())?;
        let options = tls.apply(options);

        let connection = options
            .connect()
            .await
            .map_err(|error| tls.explain(error))?;
        connection.close().await?;
        Ok(Self { options })
    }

    /// Returns a pool that opens its connections as they are needed.
    pub fn pool(&self, max_connections: u32) -> PostgresPool {
        let pool = PgPoolOptions::new()
            .max_connections(max_connections)
            .acquire_timeout(ACQUIRE_TIMEOUT)
            .idle_timeout(IDLE_TIMEOUT)
            // The check below also shows that the connection is alive.
            .test_before_acquire(false)
            .before_acquire(|connection, _| Box::pin(is_reusable(connection)))
            .connect_lazy_with(self.options.clone());
        PostgresPool(pool)
    }
}

/// A pool that gives out only transactions, even for a single query.
///
/// sqlx prepares a statement in one round trip and runs it in the next. Outside a transaction a
/// pooler may change the server connection between the two, and the parameters would be bound to
/// another client's statement.
pub struct PostgresPool(PgPool);

impl PostgresPool {
    pub async fn begin(&self) -> sqlx::Result<PgTransaction<'static>> {
        self.0.begin().await
    }

    /// Begins with `BEGIN` and any further statements, in one round trip.
    pub async fn begin_with(
        &self,
        statements: impl SqlSafeStr,
    ) -> sqlx::Result<PgTransaction<'static>> {
        self.0.begin_with(statements).await
    }
}

/// Returns whether an idle connection still leads to a server that takes writes.
///
/// After a failover the old primary may keep its connections, and refuse each write with SQLSTATE
/// 25006. Only a new connection follows the name to the new primary. New ones are not checked, so a
/// read-only server can still be read.
async fn is_reusable(connection: &mut PgConnection) -> sqlx::Result<bool> {
    // Without parameters, this is a single message that needs no transaction.
    let row = connection.fetch_one("SHOW transaction_read_only").await?;
    let is_read_only = row.try_get::<&str, _>(0)? == "on";
    if is_read_only {
        // PgBouncer closes its own connection to the server only when a client leaves during a
        // transaction.
        connection.execute("BEGIN").await?;
    }
    Ok(!is_read_only)
}
