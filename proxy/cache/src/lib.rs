//! Keeps replies in the process or, encrypted, in Redis. Whatever fails here is a miss.
//!
//! A reply is kept under a [`Fingerprint`] of everything that could change it. It can also be found
//! by a [`SemanticKey`], for a question that was put in other words.

mod encryption;
mod fingerprint;
mod flight;
mod question;
mod redis_store;
mod reply;
mod store;
mod vectors;

pub use fingerprint::{Fingerprint, fingerprint};
pub use flight::{Flight, FlightRole};
pub use question::{Question, Wording};
pub use reply::{CachedReply, ReplyMetadata};
pub use store::{Cache, CacheSettings, CacheSlot, SimilarReply};
pub use vectors::SemanticKey;

/// Returns the time in seconds since 1970.
pub fn now_in_seconds() -> u64 {
    let elapsed = std::time::UNIX_EPOCH.elapsed();
    elapsed.unwrap_or_default().as_secs()
}
