//! Connects to Redis: one server, a Cluster, or the master that Sentinel names.
//!
//! A connection does not follow a failover by itself. Whoever uses it connects again after an error.

mod cluster;
mod endpoint;
mod sentinel;

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster_async::ClusterConnection;
use redis::{Cmd, FromRedisValue, RedisError, RedisResult, cmd};
use secrecy::ExposeSecret;
use tokio::time::timeout;

use self::endpoint::Endpoint;
use self::sentinel::Sentinels;
use crate::RedisSettings;
use crate::script::probe;

/// How long Redis has for one step of connecting, or for one call.
const TIMEOUT: Duration = Duration::from_secs(1);

/// A connection to Redis. Clones share it.
#[derive(Clone)]
pub enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    pub async fn query<T: FromRedisValue>(mut self, command: &Cmd) -> RedisResult<T> {
        match &mut self {
            Self::Single(single) => command.query_async(single).await,
            Self::Cluster(cluster) => command.query_async(cluster).await,
        }
    }
}

impl RedisSettings {
    /// A connection that takes writes, and lives on the caller's runtime. The error holds no credential.
    pub async fn connect(self) -> Result<Connection, String> {
        let Self { url, ca, settings } = self;
        let url =
            url.ok_or_else(|| format!("Secret {} has no {}", settings.url.name, settings.url.key))?;
        if settings.ca.is_some() && ca.is_none() {
            return Err("the Secret of caRef is missing".into());
        }
        let endpoint = Endpoint::new(url.expose_secret(), ca.as_ref()).map_err(describe)?;
        let prefix = &settings.prefix;
        match (Sentinels::in_url(url.expose_secret())?, settings.cluster) {
            (Some(_), true) => {
                Err("the URL has a master_name for Sentinel, so remove cluster: true".into())
            }
            (Some(sentinels), false) => sentinels
                .connect(&endpoint, prefix)
                .await
                .map(Connection::Single),
            (None, true) => cluster::connect(&endpoint, prefix)
                .await
                .map(Connection::Cluster),
            (None, false) => connect_to_server(&endpoint, prefix)
                .await
                .map(Connection::Single),
        }
    }
}

async fn connect_to_server(
    endpoint: &Endpoint,
    prefix: &str,
) -> Result<MultiplexedConnection, String> {
    let mut connection = within(endpoint.open()).await?;
    let probed = within(async { Ok(probe(&mut connection, prefix).await) }).await?;
    let Err(refusal) = probed else {
        return Ok(connection);
    };

    let info: String = within(cmd("INFO").arg("server").query_async(&mut connection))
        .await
        .unwrap_or_default();
    // Redis calls the field redis_mode, and Valkey server_mode.
    Err(if info.contains("_mode:sentinel") {
        "the URL is that of a Sentinel; add ?master_name=NAME to it".into()
    } else if info.contains("_mode:cluster") {
        "the URL is that of a Cluster's node; set cluster: true".into()
    } else {
        describe(refusal)
    })
}

/// Waits for Redis no longer than [`TIMEOUT`].
pub(crate) async fn within<T>(work: impl Future<Output = RedisResult<T>>) -> Result<T, String> {
    timeout(TIMEOUT, work)
        .await
        .map_err(|_| format!("no answer within {TIMEOUT:?}"))?
        .map_err(describe)
}

fn describe(error: RedisError) -> String {
    // A server that lacks a command quotes its arguments, and those of AUTH and HELLO are the password.
    format!(
        "{:.200}",
        error.to_string().split(", with args").next().unwrap_or("")
    )
}
