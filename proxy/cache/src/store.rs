//! The cache as a proxy uses it: in memory, or in Redis where there is one.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwapOption;
use penstock_redis::RedisSettings;
use quick_cache::{OptionsBuilder, Weighter};
use secrecy::SecretString;
use tokio::task::spawn_blocking;

use crate::flight::Flights;
use crate::redis_store::RedisStore;
use crate::vectors::VectorIndex;
use crate::{CachedReply, Fingerprint, Flight, FlightRole, SemanticKey, now_in_seconds};

/// About how many bytes a reply takes besides its body.
const REPLY_OVERHEAD: u64 = 512;
const MAX_SHARDS: u64 = 16;

/// The replies of one proxy. They outlive changes of configuration.
#[derive(Default)]
pub struct Cache {
    memory: ArcSwapOption<MemoryStore>,
    redis: ArcSwapOption<RedisStore>,
    flights: Arc<Flights>,
    /// Requests lock this only on the blocking pool.
    vectors: Mutex<VectorIndex>,
}

/// Where replies are kept. The default keeps none.
#[derive(Default)]
pub struct CacheSettings<'a> {
    /// The bytes that replies may take in this process.
    pub memory: u64,
    pub max_reply_size: usize,
    /// With both Redis and an encryption key, replies go there and none stays in memory.
    pub redis: Option<RedisSettings>,
    pub encryption_key: Option<&'a SecretString>,
}

/// Where a reply that the cache lacks is to be kept.
pub struct CacheSlot {
    pub key: Fingerprint,
    pub semantic_key: Option<SemanticKey>,
    /// This is set if identical calls are waiting for the reply.
    pub flight: Option<Flight>,
}

/// The reply to the nearest earlier question.
pub struct SimilarReply {
    pub reply: Arc<CachedReply>,
    /// The cosine similarity of the two questions.
    pub similarity: f32,
}

struct MemoryStore {
    capacity: u64,
    replies: quick_cache::sync::Cache<Fingerprint, Arc<CachedReply>, BySize>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Fingerprint, Arc<CachedReply>> for BySize {
    fn weight(&self, _: &Fingerprint, reply: &Arc<CachedReply>) -> u64 {
        REPLY_OVERHEAD + reply.body.len() as u64
    }
}

impl MemoryStore {
    fn new(capacity: u64, max_reply_size: usize) -> Option<Self> {
        if capacity == 0 {
            return None;
        }
        // The largest reply has to fit into one shard, and their number is a power of two.
        let min_shard_size = 2 * (max_reply_size as u64 + REPLY_OVERHEAD);
        let shards = 1 << (capacity / min_shard_size).clamp(1, MAX_SHARDS).ilog2();
        let options = OptionsBuilder::new()
            .shards(shards)
            .weight_capacity(capacity)
            .estimated_items_capacity(4096)
            .build()
            .ok()?;
        let replies = quick_cache::sync::Cache::with_options(
            options,
            BySize,
            Default::default(),
            Default::default(),
        );
        Some(Self { capacity, replies })
    }
}

impl Cache {
    /// Applies these settings. What is kept stays, unless its place has changed.
    pub fn configure(&self, settings: CacheSettings<'_>) {
        let redis = match (settings.redis, settings.encryption_key) {
            (Some(redis), Some(key)) => Some(Arc::new(RedisStore::new(redis, key))),
            _ => None,
        };
        let capacity = if redis.is_some() { 0 } else { settings.memory };

        let is_same_redis = match (&*self.redis.load(), &redis) {
            (Some(current), Some(new)) => current.has_same_settings(new),
            (current, new) => current.is_none() && new.is_none(),
        };
        if !is_same_redis {
            if let Some(redis) = &redis {
                redis.connect();
            }
            self.redis.store(redis);
            *self.vectors() = VectorIndex::default();
        }

        let current_capacity = self.memory.load().as_ref().map(|memory| memory.capacity);
        if current_capacity.unwrap_or(0) != capacity {
            let memory = MemoryStore::new(capacity, settings.max_reply_size);
            self.memory.store(memory.map(Arc::new));
        }
    }

    fn vectors(&self) -> MutexGuard<'_, VectorIndex> {
        self.vectors.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Looks in this process, without asking Redis.
    pub fn get_from_memory(&self, key: &Fingerprint) -> Option<Arc<CachedReply>> {
        let reply = self.memory.load().as_ref()?.replies.get(key)?;
        (now_in_seconds() < reply.metadata.expires).then_some(reply)
    }

    pub async fn get(&self, key: &Fingerprint) -> Option<Arc<CachedReply>> {
        match self.redis.load_full() {
            Some(redis) => redis.get(key).await.map(Arc::new),
            None => self.get_from_memory(key),
        }
    }

    /// Leads the calls that have this key, or waits for the one that does.
    pub async fn join_flight(&self, key: Fingerprint) -> FlightRole {
        self.flights.join(key).await
    }

    /// Finds the reply to the nearest question, if that is at least this similar.
    pub async fn get_similar(
        self: &Arc<Self>,
        key: SemanticKey,
        threshold: f32,
    ) -> Option<SimilarReply> {
        let mut published = Vec::new();
        if let Some(redis) = self.redis.load_full() {
            let cache = self.clone();
            let last = spawn_blocking(move || cache.vectors().last_published);
            published = redis.vectors_after(last.await.ok()?).await?;
        }

        let cache = self.clone();
        let search = spawn_blocking(move || {
            let mut vectors = cache.vectors();
            vectors.catch_up(published);
            vectors.nearest(&key)
        });
        let nearest = search.await.ok()??;
        if nearest.similarity < threshold {
            return None;
        }
        Some(SimilarReply {
            reply: self.get(&nearest.reply_key).await?,
            similarity: nearest.similarity,
        })
    }

    /// Keeps a reply, without waiting. The slot's flight goes on answering until it can be found.
    pub fn put(self: &Arc<Self>, slot: CacheSlot, reply: CachedReply) {
        let reply = Arc::new(reply);
        let expires = reply.metadata.expires;
        if let Some(flight) = &slot.flight {
            flight.share(&reply);
        }
        if let Some(memory) = &*self.memory.load() {
            memory.replies.insert(slot.key, reply.clone());
        }

        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return;
        };
        let semantic_key = slot.semantic_key.as_ref();
        let vector = semantic_key.map(|semantic| semantic.to_bytes(&slot.key, expires));
        if let Some(redis) = self.redis.load_full() {
            runtime.spawn(async move {
                let _answers_until_stored = slot.flight;
                redis.put(&slot.key, &reply).await?;
                redis.publish_vector(vector?, expires).await
            });
        } else if let Some(vector) = vector {
            let cache = self.clone();
            runtime.spawn_blocking(move || cache.vectors().add(&vector));
        }
    }
}
