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

#[derive(Default)]
pub(crate) struct Capacity {
    pub connections: Arc<Quota>,
    /// This one is in bytes.
    pub bodies: Arc<Quota>,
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

/// The memory that one body takes as it grows.
#[derive(Default)]
pub(super) struct BodyMemory(Option<Reservation>);

impl Capacity {
    pub(super) fn plan_for(&self, memory: usize, file_descriptors: usize) {
        // A request takes one descriptor on each side.
        let by_descriptors = file_descriptors.saturating_sub(SPARE_DESCRIPTORS) / 2;
        let connections = (memory / MEMORY_PER_CONNECTION).min(by_descriptors);
        self.connections.size.store(connections, Relaxed);
        self.bodies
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

    /// Refuses a body of this size if it would not fit now. It reserves nothing, or a sender could
    /// hold memory that it never fills.
    pub(super) fn check_room_for_body(&self, size: usize) -> Result<(), Error> {
        if size <= MAX_UNCOUNTED_BODY || self.fits(self.used.load(Relaxed), size) {
            Ok(())
        } else {
            Err(overloaded())
        }
    }

    pub(super) fn reserve(self: &Arc<Self>, amount: usize) -> Result<Reservation, Error> {
        let mut reservation = Reservation {
            quota: self.clone(),
            amount: 0,
        };
        reservation.grow_to(amount)?;
        Ok(reservation)
    }
}

impl Reservation {
    fn grow_to(&mut self, amount: usize) -> Result<(), Error> {
        let grow = |used: usize| {
            let used_by_others = used - self.amount;
            let fits = self.quota.fits(used_by_others, amount);
            fits.then(|| used_by_others + amount)
        };
        if self
            .quota
            .used
            .fetch_update(Relaxed, Relaxed, grow)
            .is_err()
        {
            return Err(overloaded());
        }
        self.amount = amount;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.quota.used.fetch_sub(self.amount, Relaxed);
    }
}

impl BodyMemory {
    pub fn grow_to(&mut self, quota: &Arc<Quota>, size: usize) -> Result<(), Error> {
        match &mut self.0 {
            _ if size <= MAX_UNCOUNTED_BODY => {}
            Some(reservation) => reservation.grow_to(size)?,
            None => self.0 = Some(quota.reserve(size)?),
        }
        Ok(())
    }

    /// Keeps the memory reserved for as long as any part of these bytes is in use.
    pub fn attach_to(self, bytes: Bytes) -> Bytes {
        match self.0 {
            Some(reservation) => Bytes::from_owner(ReservedBytes {
                bytes,
                _reservation: reservation,
            }),
            None => bytes,
        }
    }
}

struct ReservedBytes {
    bytes: Bytes,
    _reservation: Reservation,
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

    #[test]
    fn one_body_always_fits_and_a_second_waits_until_no_part_of_the_first_is_in_use() {
        let capacity = Capacity::default();
        capacity.plan_for(8 * MIB, 1000);
        let quota = &capacity.bodies;

        let mut first = BodyMemory::default();
        first.grow_to(quota, 3 * MIB).unwrap();
        let part = first.attach_to(Bytes::from_static(b"body")).slice(1..2);
        assert!(BodyMemory::default().grow_to(quota, MIB).is_err());
        assert!(
            BodyMemory::default()
                .grow_to(quota, MAX_UNCOUNTED_BODY)
                .is_ok()
        );

        drop(part);
        assert!(BodyMemory::default().grow_to(quota, MIB).is_ok());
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
