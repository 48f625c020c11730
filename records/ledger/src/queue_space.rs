//! Shares the memory of the log's queue between tenants, and between records and their bodies.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use penstock_record::Record;

/// Records beyond this much memory are dropped. That happens only if the disk stalls as well.
const MAX_BYTES: usize = 128 << 20;
/// Bodies are kept only while the queue is below this, which leaves the rest to records alone.
const MAX_BYTES_WITH_BODIES: usize = 64 << 20;
/// A tenant may have this many times what is still free, so it can never take all of the space.
const SHARE_OF_FREE: usize = 3;
/// Tenants are told apart by a hash, which needs no lock. Two share a counter once in this many.
const COUNTERS: usize = 1024;

pub(crate) struct QueueSpace {
    used: AtomicUsize,
    used_by_tenant: Box<[AtomicUsize]>,
    hasher: RandomState,
}

/// How much of a record there is space for.
#[derive(Debug, PartialEq)]
pub(crate) enum Fit {
    Whole,
    WithoutBodies,
    Nothing,
}

/// The space that one queued record takes, until it is given back.
#[derive(Clone, Copy)]
pub(crate) struct SpaceClaim {
    counter: usize,
    pub bytes: usize,
}

impl Default for QueueSpace {
    fn default() -> Self {
        Self {
            used: 0.into(),
            used_by_tenant: (0..COUNTERS).map(|_| 0.into()).collect(),
            hasher: RandomState::new(),
        }
    }
}

impl QueueSpace {
    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// Returns the number by which the other methods know a record's project.
    pub fn counter_of(&self, record: &Record) -> usize {
        self.hasher.hash_one((&record.org, &record.project)) as usize % COUNTERS
    }

    pub fn fit(&self, counter: usize) -> Fit {
        let own = self.used_by_tenant[counter].load(Relaxed);
        let used = self.used();
        let has_room_below = |limit: usize| own < SHARE_OF_FREE * limit.saturating_sub(used);
        if has_room_below(MAX_BYTES_WITH_BODIES) {
            Fit::Whole
        } else if has_room_below(MAX_BYTES) {
            Fit::WithoutBodies
        } else {
            Fit::Nothing
        }
    }

    pub fn claim(&self, counter: usize, bytes: usize) -> SpaceClaim {
        self.used.fetch_add(bytes, Relaxed);
        self.used_by_tenant[counter].fetch_add(bytes, Relaxed);
        SpaceClaim { counter, bytes }
    }

    pub fn give_back(&self, claim: SpaceClaim) {
        self.used.fetch_sub(claim.bytes, Relaxed);
        self.used_by_tenant[claim.counter].fetch_sub(claim.bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FLOODER: usize = 1;
    const NEIGHBOUR: usize = 2;

    /// Queues records of this size for as long as they fit in this way.
    fn flood(space: &QueueSpace, bytes: usize, fit: Fit) -> Vec<SpaceClaim> {
        let mut claims = Vec::new();
        while space.fit(FLOODER) == fit {
            claims.push(space.claim(FLOODER, bytes));
        }
        claims
    }

    #[test]
    fn a_tenant_that_floods_loses_its_bodies_then_its_records_and_another_no_record() {
        let space = QueueSpace::default();
        let mut claims = flood(&space, 2 << 20, Fit::Whole);
        assert_eq!(space.fit(FLOODER), Fit::WithoutBodies);
        assert_eq!(space.fit(NEIGHBOUR), Fit::Whole);

        claims.extend(flood(&space, 1 << 10, Fit::WithoutBodies));
        assert_eq!(space.fit(FLOODER), Fit::Nothing);
        assert_eq!(space.fit(NEIGHBOUR), Fit::WithoutBodies);
        assert!(space.used() <= MAX_BYTES);

        for claim in claims {
            space.give_back(claim);
        }
        assert_eq!(space.used(), 0);
        assert_eq!(space.fit(FLOODER), Fit::Whole);
    }
}
