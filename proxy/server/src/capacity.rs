//! What a proxy takes on at once, so that too much load is refused before it runs out of memory.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use penstock_engine::Error;

/// What is planned for a connection with an open stream. That leaves half of it for bodies and all the rest.
const CONNECTION: usize = 128 << 10;
/// For files, databases, and the connections that are refused.
const SPARE_DESCRIPTORS: usize = 96;
/// A body is copied on its way upstream, so bodies get only this fraction of the memory.
const BODY_SHARE: usize = 8;
/// A body up to this size counts as part of its connection, so small requests touch nothing that is shared.
const SMALL_BODY: usize = 32 << 10;

#[derive(Default)]
pub(crate) struct Capacity {
    pub connections: Arc<Pool>,
    pub bodies: Arc<Pool>,
}

pub(crate) struct Pool {
    size: AtomicUsize,
    used: AtomicUsize,
}

/// A part of a pool, which goes back when this is dropped.
pub(crate) struct Share {
    pool: Arc<Pool>,
    amount: usize,
}

impl Capacity {
    /// A request takes one descriptor on each side.
    pub fn plan_for(&self, memory: usize, descriptors: usize) {
        let connections =
            (memory / CONNECTION).min(descriptors.saturating_sub(SPARE_DESCRIPTORS) / 2);
        self.connections.size.store(connections, Relaxed);
        self.bodies.size.store(memory / BODY_SHARE, Relaxed);
    }
}

impl Default for Pool {
    fn default() -> Self {
        Self {
            size: usize::MAX.into(),
            used: 0.into(),
        }
    }
}

impl Pool {
    /// One taker alone always fits, so that a body within `maxRequestSize` can be sent to the smallest proxy.
    fn fits(&self, others: usize, amount: usize) -> bool {
        others == 0 || others.saturating_add(amount) <= self.size.load(Relaxed)
    }

    /// Whether a body of this size would fit now. It takes nothing, or a sender could hold memory that it never fills.
    pub fn expect(&self, size: usize) -> Result<(), Error> {
        (size <= SMALL_BODY || self.fits(self.used.load(Relaxed), size))
            .then_some(())
            .ok_or_else(overloaded)
    }

    pub fn take(self: &Arc<Self>, amount: usize) -> Result<Share, Error> {
        let mut share = Share {
            pool: self.clone(),
            amount: 0,
        };
        share.grow_to(amount).map(|()| share)
    }

    /// Has `share` cover a body that has reached this size.
    pub fn cover(self: &Arc<Self>, share: &mut Option<Share>, size: usize) -> Result<(), Error> {
        match share {
            _ if size <= SMALL_BODY => Ok(()),
            Some(share) => share.grow_to(size),
            None => self.take(size).map(|taken| *share = Some(taken)),
        }
    }
}

impl Share {
    fn grow_to(&mut self, amount: usize) -> Result<(), Error> {
        let (pool, own) = (&self.pool, self.amount);
        let grown = |used| pool.fits(used - own, amount).then(|| used - own + amount);
        pool.used
            .fetch_update(Relaxed, Relaxed, grown)
            .map(|_| self.amount = amount)
            .map_err(|_| overloaded())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.pool.used.fetch_sub(self.amount, Relaxed);
    }
}

pub(crate) fn overloaded() -> Error {
    let message = "this proxy has as many connections or large requests as its memory allows; try again shortly";
    Error::new(503, "overloaded", message).with_retry_after(Some(Duration::from_secs(1)))
}
