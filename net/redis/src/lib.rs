//! Connects to Redis: one server, a Cluster, or the master that Sentinel names.
//!
//! A connection does not follow a failover by itself. Whoever uses it connects again after an
//! error.

mod cluster;
mod endpoint;
mod sentinel;

use std::time::Duration;

use penstock_snapshot::{Credentials, Redis};
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster_async::ClusterConnection;
use redis::{Cmd, FromRedisValue, RedisError, RedisResult, Script, cmd};
use secrecy::{ExposeSecret, SecretString};
use tokio::time::timeout;

use self::endpoint::Endpoint;
use self::sentinel::Sentinels;

/// How long Redis has for one step of connecting, or for one call.
const TIMEOUT: Duration = Duration::from_secs(1);

/// A Gateway's settings for Redis, with the values of their Secrets.
#[derive(Clone, Debug)]
pub struct RedisSettings {
    /// The URL is `None` while its Secret is missing.
    pub url: Option<SecretString>,
    pub ca: Option<SecretString>,
    pub settings: Redis,
}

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
    pub fn new(settings: &Redis, credentials: &Credentials) -> Self {
        let ca = settings.ca.as_ref();
        Self {
            url: credentials.get(&settings.url.id()).cloned(),
            ca: ca.and_then(|key| credentials.get(&key.id())).cloned(),
            settings: settings.clone(),
        }
    }

    /// Opens a connection that takes writes. It lives on the caller's runtime.
    /// The error holds no credential.
    pub async fn connect(self) -> Result<Connection, String> {
        let Self { url, ca, settings } = self;
        let Some(url) = url else {
            let secret = &settings.url;
            return Err(format!("Secret {} has no {}", secret.name, secret.key));
        };
        if settings.ca.is_some() && ca.is_none() {
            return Err("the Secret of caRef is missing".into());
        }

        let url = url.expose_secret();
        let endpoint = Endpoint::new(url, ca.as_ref()).map_err(describe)?;
        let prefix = &settings.prefix;
        let connection = match Sentinels::in_url(url)? {
            Some(_) if settings.cluster => {
                return Err(
                    "the URL has a master_name for Sentinel, so remove cluster: true".into(),
                );
            }
            Some(sentinels) => Connection::Single(sentinels.connect(&endpoint, prefix).await?),
            None if settings.cluster => {
                Connection::Cluster(cluster::connect(&endpoint, prefix).await?)
            }
            None => Connection::Single(connect_to_server(&endpoint, prefix).await?),
        };
        Ok(connection)
    }
}

impl PartialEq for RedisSettings {
    fn eq(&self, other: &Self) -> bool {
        fn exposed(secret: &Option<SecretString>) -> Option<&str> {
            secret.as_ref().map(ExposeSecret::expose_secret)
        }
        self.settings == other.settings
            && exposed(&self.url) == exposed(&other.url)
            && exposed(&self.ca) == exposed(&other.ca)
    }
}

async fn connect_to_server(
    endpoint: &Endpoint,
    prefix: &str,
) -> Result<MultiplexedConnection, String> {
    let mut connection = with_timeout(endpoint.open()).await?;
    let probed = with_timeout(async { Ok(probe(&mut connection, prefix).await) }).await?;
    let Err(refusal) = probed else {
        return Ok(connection);
    };

    let info: String = with_timeout(cmd("INFO").arg("server").query_async(&mut connection))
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

/// Writes a short-lived key through a script. That fails while Redis is loading its data, and on a
/// server that is a replica, is full, or forbids scripts.
///
/// The key has the hash tag of the Gateway's counters, so a Cluster tries the node that holds them.
async fn probe(connection: &mut impl ConnectionLike, prefix: &str) -> RedisResult<()> {
    Script::new("return redis.call('SET', KEYS[1], 1, 'PX', 1000)")
        .key(format!("penstock:1:{{{prefix}}}:probe"))
        .invoke_async(connection)
        .await
}

/// Waits a second at most for Redis. The error holds no credential.
pub async fn with_timeout<T>(work: impl Future<Output = RedisResult<T>>) -> Result<T, String> {
    match timeout(TIMEOUT, work).await {
        Ok(result) => result.map_err(describe),
        Err(_) => Err(format!("no answer within {TIMEOUT:?}")),
    }
}

fn describe(error: RedisError) -> String {
    // A server that lacks a command quotes its arguments, and those of AUTH and HELLO are the
    // password.
    let message = error.to_string();
    let without_arguments = message.split(", with args").next().unwrap_or_default();
    format!("{without_arguments:.200}")
}
