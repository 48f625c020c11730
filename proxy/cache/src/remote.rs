//! Entries and their vectors in Redis. A request waits a moment for it at most, and never for a connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use penstock_meter::{Connection, RedisSettings};
use redis::{Cmd, FromRedisValue, Value, cmd};
use secrecy::{ExposeSecret, SecretString};

use crate::seal::Seal;
use crate::vectors::MAX_VECTORS;
use crate::{Entry, Id, id_of, now};

const READ_PATIENCE: Duration = Duration::from_millis(250);
const WRITE_PATIENCE: Duration = Duration::from_secs(2);
/// The most vectors that one request fetches, when a proxy is catching up.
const CATCH_UP: usize = 128;

pub(crate) struct Remote {
    settings: RedisSettings,
    /// Tells it from one with other settings.
    pub identity: Id,
    seal: Seal,
    connection: ArcSwapOption<Connection>,
    /// No attempt to connect starts before this second.
    next_attempt: AtomicU64,
}

impl Remote {
    pub fn new(settings: RedisSettings, secret: &SecretString) -> Self {
        let [url, ca] = [&settings.url, &settings.ca].map(|it| {
            it.as_ref()
                .map_or(&b""[..], |it| it.expose_secret().as_bytes())
        });
        let identity = id_of(&[
            url,
            ca,
            format!("{:?}", settings.settings).as_bytes(),
            secret.expose_secret().as_bytes(),
        ]);
        Self {
            identity,
            seal: Seal::new(secret.expose_secret()),
            settings,
            connection: None.into(),
            next_attempt: 0.into(),
        }
    }

    /// Starts an attempt, unless one has just been made.
    pub fn connect(self: &Arc<Self>) {
        let (now, Ok(runtime)) = (now(), tokio::runtime::Handle::try_current()) else {
            return;
        };
        if self
            .next_attempt
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |at| {
                (at <= now).then_some(now + 2)
            })
            .is_ok()
        {
            let this = self.clone();
            runtime.spawn(async move {
                this.connection
                    .store(this.settings.clone().connect().await.ok().map(Arc::new))
            });
        }
    }

    async fn run<T: FromRedisValue>(
        self: &Arc<Self>,
        command: &Cmd,
        patience: Duration,
    ) -> Option<T> {
        let Some(connection) = self.connection.load_full() else {
            self.connect();
            return None;
        };
        let result =
            tokio::time::timeout(patience, Connection::clone(&connection).query(command)).await;
        match result {
            Ok(Ok(value)) => return Some(value),
            // The server itself refused, as when it is full.
            Ok(Err(error)) if error.code().is_some() && error.code() != Some("READONLY") => {
                tracing::debug!(code = error.code(), "Redis refuses a command of the cache");
            }
            _ => drop(
                self.connection
                    .swap(None)
                    .inspect(|_| tracing::warn!("the cache cannot use Redis; going on without it")),
            ),
        }
        None
    }

    /// Without a hash tag, so that a Cluster spreads them.
    fn key(&self, id: &Id) -> Option<String> {
        Some(format!(
            "penstock:1:{}:cache:{}",
            self.settings.settings.prefix,
            self.seal.name(id)?
        ))
    }

    pub async fn get(self: &Arc<Self>, id: &Id) -> Option<Entry> {
        let sealed: Option<Vec<u8>> = self
            .run(cmd("GET").arg(self.key(id)?), READ_PATIENCE)
            .await?;
        Entry::from_bytes(self.seal.open(id, sealed?)?.into())
    }

    pub async fn put(self: &Arc<Self>, id: &Id, entry: &Entry) -> Option<()> {
        let (sealed, ttl) = (
            self.seal.close(id, entry.to_bytes())?,
            entry.about.expires.checked_sub(now())?,
        );
        self.run(
            cmd("SET")
                .arg(self.key(id)?)
                .arg(sealed)
                .arg("EX")
                .arg(ttl.max(1)),
            WRITE_PATIENCE,
        )
        .await
    }

    /// Tells the other proxies of a vector, through a capped stream.
    pub async fn announce(self: &Arc<Self>, vector: Vec<u8>, expires: u64) -> Option<()> {
        let (key, sealed) = (
            self.key(&Id::default())?,
            self.seal.close(&Id::default(), vector)?,
        );
        let mut add = cmd("XADD");
        self.run::<()>(
            add.arg(&key)
                .arg(("MAXLEN", "~", MAX_VECTORS, "*", "v"))
                .arg(sealed),
            WRITE_PATIENCE,
        )
        .await?;
        let (left, wanted): (i64, _) = (
            self.run(cmd("TTL").arg(&key), WRITE_PATIENCE).await?,
            expires.saturating_sub(now()) + 1,
        );
        self.run(
            cmd("EXPIRE").arg(&key).arg(left.max(wanted.cast_signed())),
            WRITE_PATIENCE,
        )
        .await
    }

    /// The vectors that came after this place in the stream, each with its own place.
    pub async fn announced(
        self: &Arc<Self>,
        (time, sequence): (u64, u64),
    ) -> Option<Vec<((u64, u64), Option<Vec<u8>>)>> {
        let mut range = cmd("XRANGE");
        range.arg(self.key(&Id::default())?).arg((
            format!("{time}-{}", sequence + 1),
            "+",
            "COUNT",
            CATCH_UP,
        ));
        let items: Vec<Value> = self.run(&range, READ_PATIENCE).await?;
        let read = |item| {
            let (place, (_, sealed)): (String, (String, Vec<u8>)) =
                FromRedisValue::from_redis_value(item).ok()?;
            let (time, sequence) = place.split_once('-')?;
            Some((
                (time.parse().ok()?, sequence.parse().ok()?),
                self.seal.open(&Id::default(), sealed),
            ))
        };
        items.into_iter().map(read).collect()
    }
}
