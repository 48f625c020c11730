//! Identical calls that are under way at once. The first leads, and the others wait for its reply.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::watch;

use crate::{CachedReply, Fingerprint};

/// The calls are spread over this many locks, so that no lock is shared by all requests.
const SHARDS: usize = 32;

type Shard = HashMap<Fingerprint, watch::Receiver<Option<Arc<CachedReply>>>>;

/// The calls that are under way.
#[derive(Default)]
pub(crate) struct Flights([Mutex<Shard>; SHARDS]);

/// The part that a call plays among identical ones.
pub enum FlightRole {
    Leader(Flight),
    /// A follower has the leader's reply, if that could be kept.
    Follower(Option<Arc<CachedReply>>),
}

/// The leader's duty to its followers. Dropping it lets them go on by themselves.
pub struct Flight {
    flights: Arc<Flights>,
    key: Fingerprint,
    reply: watch::Sender<Option<Arc<CachedReply>>>,
}

impl Flights {
    fn shard(&self, key: &Fingerprint) -> MutexGuard<'_, Shard> {
        let shard = &self.0[usize::from(key[0]) % SHARDS];
        shard.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn join(self: &Arc<Self>, key: Fingerprint) -> FlightRole {
        let mut leaders_reply = match self.shard(&key).entry(key) {
            Entry::Occupied(leader) => leader.get().clone(),
            Entry::Vacant(vacant) => {
                let (sender, receiver) = watch::channel(None);
                vacant.insert(receiver);
                return FlightRole::Leader(Flight {
                    flights: self.clone(),
                    key,
                    reply: sender,
                });
            }
        };
        let shared = leaders_reply.wait_for(Option::is_some).await;
        FlightRole::Follower(shared.ok().and_then(|reply| reply.clone()))
    }
}

impl Flight {
    /// Gives this reply to the followers, and to all who join until the flight is dropped.
    pub fn share(&self, reply: &Arc<CachedReply>) {
        self.reply.send_replace(Some(reply.clone()));
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.flights.shard(&self.key).remove(&self.key);
    }
}
