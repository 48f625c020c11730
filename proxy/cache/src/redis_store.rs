//! Replies and their vectors in Redis. A request waits a moment for it at most, and never for a
//! connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use penstock_redis::{Connection, RedisSettings};
use redis::{Cmd, FromRedisValue, Value, cmd};
use secrecy::{ExposeSecret, SecretString};

use crate::encryption::Cipher;
use crate::vectors::MAX_VECTORS;
use crate::{CachedReply, Fingerprint, now_in_seconds};

const READ_TIMEOUT: Duration = Duration::from_millis(250);
const WRITE_TIMEOUT: Duration = Duration::from_secs(2);
const SECONDS_BETWEEN_ATTEMPTS: u64 = 2;
/// The most vectors that one request fetches, when a proxy is catching up.
const MAX_FETCHED_VECTORS: usize = 128;
/// The stream of vectors is named and encrypted as if it were the reply to this request.
const VECTOR_STREAM: Fingerprint = [0; 32];

pub(crate) struct RedisStore {
    settings: RedisSettings,
    secret: SecretString,
    cipher: Cipher,
    connection: ArcSwapOption<Connection>,
    /// No attempt to connect starts before this second.
    next_attempt: AtomicU64,
}

/// The id of an item in a Redis stream.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(crate) struct StreamId {
    milliseconds: u64,
    sequence: u64,
}

/// A vector that some proxy has added.
pub(crate) struct PublishedVector {
    pub id: StreamId,
    /// This is `None` if it does not decrypt.
    pub bytes: Option<Vec<u8>>,
}

impl RedisStore {
    pub fn new(settings: RedisSettings, secret: &SecretString) -> Self {
        Self {
            settings,
            secret: secret.clone(),
            cipher: Cipher::new(secret.expose_secret()),
            connection: ArcSwapOption::empty(),
            next_attempt: AtomicU64::new(0),
        }
    }

    pub fn has_same_settings(&self, other: &Self) -> bool {
        self.settings == other.settings
            && self.secret.expose_secret() == other.secret.expose_secret()
    }

    /// Starts an attempt to connect, unless one has just been made.
    pub fn connect(self: &Arc<Self>) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return;
        };
        let now = now_in_seconds();
        let postpone = |due| (due <= now).then_some(now + SECONDS_BETWEEN_ATTEMPTS);
        let claimed =
            self.next_attempt
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, postpone);
        if claimed.is_ok() {
            let store = self.clone();
            runtime.spawn(async move {
                let connection = store.settings.clone().connect().await;
                store.connection.store(connection.ok().map(Arc::new));
            });
        }
    }

    async fn run<T: FromRedisValue>(
        self: &Arc<Self>,
        command: &Cmd,
        timeout: Duration,
    ) -> Option<T> {
        let Some(connection) = self.connection.load_full() else {
            self.connect();
            return None;
        };
        let query = Connection::clone(&connection).query(command);
        match tokio::time::timeout(timeout, query).await {
            Ok(Ok(value)) => return Some(value),
            // The server itself refused, as when it is full.
            Ok(Err(error)) if error.code().is_some_and(|code| code != "READONLY") => {
                tracing::debug!(code = error.code(), "Redis refuses a command of the cache");
            }
            Ok(Err(_)) | Err(_) => {
                if self.connection.swap(None).is_some() {
                    tracing::warn!("the cache cannot use Redis; going on without it");
                }
            }
        }
        None
    }

    /// The keys have no hash tag, so that a Cluster spreads them over its nodes.
    fn redis_key(&self, request: &Fingerprint) -> Option<String> {
        let prefix = &self.settings.settings.prefix;
        let name = self.cipher.name(request)?;
        Some(format!("penstock:1:{prefix}:cache:{name}"))
    }

    pub async fn get(self: &Arc<Self>, request: &Fingerprint) -> Option<CachedReply> {
        let mut get = cmd("GET");
        get.arg(self.redis_key(request)?);
        let encrypted: Option<Vec<u8>> = self.run(&get, READ_TIMEOUT).await?;
        CachedReply::from_bytes(self.cipher.decrypt(request, encrypted?)?.into())
    }

    pub async fn put(self: &Arc<Self>, request: &Fingerprint, reply: &CachedReply) -> Option<()> {
        let ttl = reply.metadata.expires.checked_sub(now_in_seconds())?;
        let mut set = cmd("SET");
        set.arg(self.redis_key(request)?)
            .arg(self.cipher.encrypt(request, reply.to_bytes())?)
            .arg("EX")
            .arg(ttl.max(1));
        self.run(&set, WRITE_TIMEOUT).await
    }

    /// Tells the other proxies of a vector, through a capped stream that outlives its last item.
    pub async fn publish_vector(self: &Arc<Self>, vector: Vec<u8>, expires: u64) -> Option<()> {
        let stream = self.redis_key(&VECTOR_STREAM)?;
        let mut add = cmd("XADD");
        add.arg(&stream)
            .arg(("MAXLEN", "~", MAX_VECTORS, "*", "v"))
            .arg(self.cipher.encrypt(&VECTOR_STREAM, vector)?);
        self.run::<()>(&add, WRITE_TIMEOUT).await?;

        let current_ttl: i64 = self.run(cmd("TTL").arg(&stream), WRITE_TIMEOUT).await?;
        let needed_ttl = expires.saturating_sub(now_in_seconds()) + 1;
        let ttl = current_ttl.max(needed_ttl.cast_signed());
        self.run(cmd("EXPIRE").arg(&stream).arg(ttl), WRITE_TIMEOUT)
            .await
    }

    /// Fetches the vectors that were published after this one.
    pub async fn vectors_after(self: &Arc<Self>, last: StreamId) -> Option<Vec<PublishedVector>> {
        let first = format!("{}-{}", last.milliseconds, last.sequence + 1);
        let mut range = cmd("XRANGE");
        range
            .arg(self.redis_key(&VECTOR_STREAM)?)
            .arg((first, "+", "COUNT", MAX_FETCHED_VECTORS));
        let items: Vec<Value> = self.run(&range, READ_TIMEOUT).await?;
        items.into_iter().map(|item| self.read_item(item)).collect()
    }

    fn read_item(&self, item: Value) -> Option<PublishedVector> {
        let (id, (_field, encrypted)): (String, (String, Vec<u8>)) =
            FromRedisValue::from_redis_value(item).ok()?;
        let (milliseconds, sequence) = id.split_once('-')?;
        Some(PublishedVector {
            id: StreamId {
                milliseconds: milliseconds.parse().ok()?,
                sequence: sequence.parse().ok()?,
            },
            bytes: self.cipher.decrypt(&VECTOR_STREAM, encrypted),
        })
    }
}
