//! Identical calls that are under way at once. The first leads, and the others wait for its answer.

use std::collections::HashMap;
use std::collections::hash_map::Entry as Slot;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::watch;

use crate::{Entry, Id};

type Answer = Option<Arc<Entry>>;
type Shard = HashMap<Id, watch::Receiver<Answer>>;

#[derive(Default)]
pub(crate) struct Flights([Mutex<Shard>; 32]);

pub enum Turn {
    Lead(Flight),
    /// The leader's answer, if it got one that can be kept.
    Followed(Answer),
}

/// Dropping it lets those who wait go on by themselves.
pub struct Flight {
    flights: Arc<Flights>,
    id: Id,
    answer: watch::Sender<Answer>,
}

impl Flights {
    fn shard(&self, id: &Id) -> MutexGuard<'_, Shard> {
        self.0[usize::from(id[0]) % self.0.len()]
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn join(self: &Arc<Self>, id: Id) -> Turn {
        let mut answer = match self.shard(&id).entry(id) {
            Slot::Occupied(leader) => leader.get().clone(),
            Slot::Vacant(free) => {
                let (answer, followers) = watch::channel(None);
                free.insert(followers);
                return Turn::Lead(Flight {
                    flights: self.clone(),
                    id,
                    answer,
                });
            }
        };
        Turn::Followed(
            answer
                .wait_for(Option::is_some)
                .await
                .ok()
                .and_then(|answer| answer.clone()),
        )
    }
}

impl Flight {
    /// Those who come until it is dropped get this too.
    pub fn share(&self, entry: &Arc<Entry>) {
        self.answer.send_replace(Some(entry.clone()));
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.flights.shard(&self.id).remove(&self.id);
    }
}
