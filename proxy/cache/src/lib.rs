//! Keeps answers by an [`Id`] that stands for everything that could change them. Whatever fails here is a miss.

mod entry;
mod flight;
mod question;
mod remote;
mod seal;
mod store;
mod vectors;

use aws_lc_rs::digest::{Context, SHA256};
pub use entry::{About, Entry};
pub use flight::{Flight, Turn};
pub use question::{Question, Wording};
pub use store::Cache;
pub use vectors::Likeness;

/// A SHA-256.
pub type Id = [u8; 32];

/// The id of these parts, in this order.
pub fn id_of(parts: &[&[u8]]) -> Id {
    let mut hash = Context::new(&SHA256);
    for part in parts {
        hash.update(&(part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    let digest = hash.finish();
    std::array::from_fn(|at| digest.as_ref()[at])
}

/// Seconds since 1970.
pub fn now() -> u64 {
    std::time::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs()
}
