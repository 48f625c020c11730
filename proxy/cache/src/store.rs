use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwapOption;
use penstock_meter::RedisSettings;
use quick_cache::{OptionsBuilder, Weighter};
use secrecy::SecretString;
use tokio::task::spawn_blocking;

use crate::flight::Flights;
use crate::remote::Remote;
use crate::vectors::Vectors;
use crate::{Entry, Flight, Id, Likeness, Turn, now};

type Memory = quick_cache::sync::Cache<Id, Arc<Entry>, BySize>;

#[derive(Clone)]
struct BySize;

impl Weighter<Id, Arc<Entry>> for BySize {
    fn weight(&self, _: &Id, entry: &Arc<Entry>) -> u64 {
        512 + entry.body.len() as u64
    }
}

/// It outlives changes of configuration.
#[derive(Default)]
pub struct Cache {
    /// With the size that it was made for.
    memory: ArcSwapOption<(u64, Memory)>,
    remote: ArcSwapOption<Remote>,
    flights: Arc<Flights>,
    /// Locked on the blocking pool alone.
    vectors: Mutex<Vectors>,
}

impl Cache {
    /// Keeps entries in Redis if there is one with a secret, and otherwise in this many bytes, of which one entry may
    /// take `largest`.
    pub fn configure(
        &self,
        memory: u64,
        largest: usize,
        redis: Option<(RedisSettings, &SecretString)>,
    ) {
        let remote = redis.map(|(settings, secret)| Arc::new(Remote::new(settings, secret)));
        let memory = if remote.is_some() { 0 } else { memory };
        if self.remote.load().as_ref().map(|it| it.identity)
            != remote.as_ref().map(|it| it.identity)
        {
            remote.as_ref().inspect(|remote| remote.connect());
            self.remote.store(remote);
            *self.vectors() = Vectors::default();
        }
        if self.memory.load().as_ref().map_or(0, |it| it.0) != memory {
            // An entry has to fit into one shard.
            let shards = 1 << (memory / (2 * largest as u64 + 1024)).clamp(1, 16).ilog2();
            let options = OptionsBuilder::new()
                .shards(shards)
                .weight_capacity(memory)
                .estimated_items_capacity(4096)
                .build();
            let new = options
                .ok()
                .filter(|_| memory > 0)
                .map(|it| Memory::with_options(it, BySize, Default::default(), Default::default()));
            self.memory.store(new.map(|new| Arc::new((memory, new))));
        }
    }

    fn vectors(&self) -> MutexGuard<'_, Vectors> {
        self.vectors.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// What this process has, without asking Redis.
    pub fn at_hand(&self, id: &Id) -> Option<Arc<Entry>> {
        self.memory
            .load()
            .as_ref()?
            .1
            .get(id)
            .filter(|entry| now() < entry.about.expires)
    }

    pub async fn get(&self, id: &Id) -> Option<Arc<Entry>> {
        match self.remote.load_full() {
            Some(remote) => remote.get(id).await.map(Arc::new),
            None => self.at_hand(id),
        }
    }

    /// Leads the calls with this id, or waits for the one that does.
    pub async fn join(&self, id: Id) -> Turn {
        self.flights.join(id).await
    }

    /// The entry of the nearest question, if it is at least this similar.
    pub async fn similar(
        self: &Arc<Self>,
        likeness: Likeness,
        threshold: f32,
    ) -> Option<(Arc<Entry>, f32)> {
        let (mut news, this) = (Vec::new(), self.clone());
        if let Some(remote) = self.remote.load_full() {
            let this = self.clone();
            news = remote
                .announced(spawn_blocking(move || this.vectors().heard).await.ok()?)
                .await?;
        }
        let search = move || {
            let mut vectors = this.vectors();
            for (place, vector) in news {
                if place > vectors.heard {
                    vectors.heard = place;
                    vector.and_then(|vector| vectors.add(&vector));
                }
            }
            vectors.nearest(&likeness)
        };
        let (id, similarity) = spawn_blocking(search)
            .await
            .ok()?
            .filter(|(_, similarity)| *similarity >= threshold)?;
        Some((self.get(&id).await?, similarity))
    }

    /// It does not wait. The flight goes on answering until the entry can be found.
    pub fn put(
        self: &Arc<Self>,
        id: Id,
        entry: Entry,
        likeness: Option<Likeness>,
        flight: Option<Flight>,
    ) {
        let (entry, this, remote) = (Arc::new(entry), self.clone(), self.remote.load_full());
        let vector = likeness.map(|likeness| likeness.to_bytes(&id, entry.about.expires));
        flight.as_ref().inspect(|flight| flight.share(&entry));
        self.memory
            .load()
            .as_ref()
            .inspect(|memory| memory.1.insert(id, entry.clone()));
        match (tokio::runtime::Handle::try_current(), remote, vector) {
            (Ok(runtime), Some(remote), vector) => drop(runtime.spawn(async move {
                let _flight = flight;
                remote.put(&id, &entry).await?;
                remote.announce(vector?, entry.about.expires).await
            })),
            (Ok(runtime), None, Some(vector)) => {
                drop(runtime.spawn_blocking(move || this.vectors().add(&vector)))
            }
            _ => {}
        }
    }
}
