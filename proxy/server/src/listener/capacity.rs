//! What a proxy takes on at once, so that too much load is refused before it runs out of memory.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use penstock_engine::Error;

/// A connection with an open stream takes half of this, which leaves the rest for everything else.
const MEMORY_PER_CONNECTION: usize = 128 << 10;
/// These are kept for files, databases, and the connections that are refused.
const SPARE_DESCRIPTORS: usize = 96;
/// A body is copied on its way upstream, so bodies get only one part in this many of the memory.
const BODY_MEMORY_DIVISOR: usize = 8;
/// A body up to this size counts as part of its connection, so small requests touch nothing that is
/// shared.
const MAX_UNCOUNTED_BODY: usize = 32 << 10;

/// Where there are several tenants, each may have this many times the room that is still free. So
/// one alone gets three quarters of it.
const SHARE_OF_FREE: usize = 3;
/// Tenants are told apart by a hash, which needs no lock. Two share a counter once in this many.
const TENANT_COUNTERS: usize = 1024;

#[derive(Default)]
pub(crate) struct Capacity {
    pub connections: Arc<Quota>,
    pub bodies: Arc<BodyRoom>,
}

/// An amount that requests reserve parts of.
pub(crate) struct Quota {
    size: AtomicUsize,
    used: AtomicUsize,
}

/// A part of a quota, which goes back when this is dropped.
pub(crate) struct Reservation {
    quota: Arc<Quota>,
    amount: usize,
}

/// The memory for large bodies, and how much of it each tenant has.
pub(crate) struct BodyRoom {
    bytes: Quota,
    used_by_tenant: Box<[AtomicUsize]>,
}

/// The room that a request's body may take.
#[derive(Clone, Copy)]
pub(crate) struct BodyShare<'a> {
    pub room: &'a Arc<BodyRoom>,
    /// The tenant's id. It is `None` on a Gateway with one tenant, which may take all of the room.
    pub tenant: Option<u64>,
}

/// The memory that one large body takes as it grows. It goes back when this is dropped.
pub(super) struct BodyMemory {
    room: Arc<BodyRoom>,
    tenant: Option<u64>,
    amount: usize,
}

impl Capacity {
    pub(super) fn plan_for(&self, memory: usize, file_descriptors: usize) {
        // A request takes one descriptor on each side.
        let by_descriptors = file_descriptors.saturating_sub(SPARE_DESCRIPTORS) / 2;
        let connections = (memory / MEMORY_PER_CONNECTION).min(by_descriptors);
        self.connections.size.store(connections, Relaxed);
        self.bodies
            .bytes
            .size
            .store(memory / BODY_MEMORY_DIVISOR, Relaxed);
    }
}

impl Default for Quota {
    fn default() -> Self {
        Self {
            size: usize::MAX.into(),
            used: 0.into(),
        }
    }
}

impl Quota {
    /// One request alone always fits, so that the smallest proxy takes any body that the policy
    /// allows.
    fn fits(&self, used_by_others: usize, amount: usize) -> bool {
        used_by_others == 0 || used_by_others.saturating_add(amount) <= self.size.load(Relaxed)
    }

    pub(super) fn reserve(self: &Arc<Self>, amount: usize) -> Result<Reservation, Error> {
        let take = |used| self.fits(used, amount).then(|| used + amount);
        match self.used.fetch_update(Relaxed, Relaxed, take) {
            Ok(_) => Ok(Reservation {
                quota: self.clone(),
                amount,
            }),
            Err(_) => Err(overloaded()),
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.quota.used.fetch_sub(self.amount, Relaxed);
    }
}

impl Default for BodyRoom {
    fn default() -> Self {
        Self {
            bytes: Quota::default(),
            used_by_tenant: (0..TENANT_COUNTERS).map(|_| 0.into()).collect(),
        }
    }
}

impl BodyShare<'_> {
    /// Refuses a body of this size if it would not fit now. It reserves nothing, or a sender could
    /// hold memory that it never fills.
    pub(super) fn check_room_for(self, size: usize) -> Result<(), Error> {
        if size <= MAX_UNCOUNTED_BODY {
            return Ok(());
        }
        let memory = self.open();
        if memory.fits(self.room.bytes.used.load(Relaxed), memory.counted(size)) {
            Ok(())
        } else {
            Err(overloaded())
        }
    }

    /// Counts a body at this size, if it is large. `memory` is `None` until it is.
    pub(super) fn grow(self, memory: &mut Option<BodyMemory>, size: usize) -> Result<(), Error> {
        if size <= MAX_UNCOUNTED_BODY {
            return Ok(());
        }
        memory.get_or_insert_with(|| self.open()).grow_to(size)
    }

    pub(super) fn open(self) -> BodyMemory {
        BodyMemory {
            room: self.room.clone(),
            tenant: self.tenant,
            amount: 0,
        }
    }
}

impl BodyMemory {
    pub fn grow_to(&mut self, size: usize) -> Result<(), Error> {
        if size <= MAX_UNCOUNTED_BODY {
            return Ok(());
        }
        let amount = self.counted(size).max(self.amount);
        let growth = amount - self.amount;
        let grow = |used| self.fits(used, amount).then(|| used + growth);
        let used = &self.room.bytes.used;
        if used.fetch_update(Relaxed, Relaxed, grow).is_err() {
            return Err(overloaded());
        }
        if let Some(own) = self.used_by_tenant() {
            own.fetch_add(growth, Relaxed);
        }
        self.amount = amount;
        Ok(())
    }

    /// Returns how much a body of this size counts for. One that is larger than a tenant's share
    /// counts as that share, so that it leaves room for the others.
    fn counted(&self, size: usize) -> usize {
        match self.tenant {
            Some(_) => {
                let room = self.room.bytes.size.load(Relaxed);
                size.min(room / (SHARE_OF_FREE + 1) * SHARE_OF_FREE)
            }
            None => size,
        }
    }

    /// Returns whether this body may count for `amount`, while `used` is taken in all.
    fn fits(&self, used: usize, amount: usize) -> bool {
        let by_other_bodies = used - self.amount;
        if !self.room.bytes.fits(by_other_bodies, amount) {
            return false;
        }
        let Some(own) = self.used_by_tenant() else {
            return true;
        };
        let by_own_other_bodies = own.load(Relaxed) - self.amount;
        let room = self.room.bytes.size.load(Relaxed);
        let free_afterwards = room.saturating_sub(by_other_bodies + amount);
        by_own_other_bodies == 0
            || by_own_other_bodies + amount <= free_afterwards.saturating_mul(SHARE_OF_FREE)
    }

    fn used_by_tenant(&self) -> Option<&AtomicUsize> {
        Some(&self.room.used_by_tenant[self.tenant? as usize % TENANT_COUNTERS])
    }

    /// Keeps the memory reserved for as long as any part of these bytes is in use.
    pub fn attach_to(self, bytes: Bytes) -> Bytes {
        Bytes::from_owner(ReservedBytes {
            bytes,
            _memory: self,
        })
    }
}

impl Drop for BodyMemory {
    fn drop(&mut self) {
        self.room.bytes.used.fetch_sub(self.amount, Relaxed);
        if let Some(own) = self.used_by_tenant() {
            own.fetch_sub(self.amount, Relaxed);
        }
    }
}

struct ReservedBytes {
    bytes: Bytes,
    _memory: BodyMemory,
}

impl AsRef<[u8]> for ReservedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub(super) fn overloaded() -> Error {
    let message = "this proxy has as many connections or large requests as its memory allows; \
                   try again shortly";
    Error::new(503, "overloaded", message).with_retry_after(Some(Duration::from_secs(1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    /// Returns a proxy's capacity with this much room for bodies.
    fn with_room(bytes: usize) -> Capacity {
        let capacity = Capacity::default();
        capacity.plan_for(bytes * BODY_MEMORY_DIVISOR, 1000);
        capacity
    }

    fn take(capacity: &Capacity, tenant: Option<u64>, size: usize) -> Option<BodyMemory> {
        let room = &capacity.bodies;
        let mut memory = BodyShare { room, tenant }.open();
        memory.grow_to(size).ok()?;
        Some(memory)
    }

    #[test]
    fn one_body_always_fits_and_a_second_waits_until_no_part_of_the_first_is_in_use() {
        let capacity = with_room(MIB);
        let first = take(&capacity, None, 3 * MIB).unwrap();
        let part = first.attach_to(Bytes::from_static(b"body")).slice(1..2);
        assert!(take(&capacity, None, MIB).is_none());
        assert!(take(&capacity, None, MAX_UNCOUNTED_BODY).is_some());

        drop(part);
        assert!(take(&capacity, None, MIB).is_some());
    }

    #[test]
    fn the_only_tenant_may_fill_the_room_and_one_of_several_three_quarters_of_it() {
        for (tenant, expected) in [(None, 64), (Some(1), 48)] {
            let capacity = with_room(64 * MIB);
            let bodies: Vec<_> = std::iter::from_fn(|| take(&capacity, tenant, MIB)).collect();
            assert_eq!(bodies.len(), expected);
        }
    }

    #[test]
    fn a_tenant_that_floods_with_bodies_of_any_size_leaves_room_for_another() {
        for size in [MIB / 16, MIB, 31 * MIB, 63 * MIB, 500 * MIB] {
            let capacity = with_room(64 * MIB);
            let flood: Vec<_> = std::iter::from_fn(|| take(&capacity, Some(1), size)).collect();
            assert!(!flood.is_empty());
            assert!(take(&capacity, Some(2), 16 * MIB).is_some(), "{size}");
        }
    }

    #[test]
    fn connections_are_bounded_by_memory_and_by_file_descriptors() {
        for (memory, file_descriptors, expected) in [(MIB, 1000, 8), (1024 * MIB, 106, 5)] {
            let capacity = Capacity::default();
            capacity.plan_for(memory, file_descriptors);
            let reserve = || capacity.connections.reserve(1).ok();
            let reserved: Vec<_> = std::iter::from_fn(reserve).collect();
            assert_eq!(reserved.len(), expected);
        }
    }
}
