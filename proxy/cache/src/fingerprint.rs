//! The hash that replies are kept under.

use aws_lc_rs::digest::{Context, SHA256};

/// A SHA-256.
pub type Fingerprint = [u8; 32];

/// Hashes these parts in this order. Each is preceded by its length, so no two lists collide.
pub fn fingerprint(parts: &[&[u8]]) -> Fingerprint {
    let mut hash = Context::new(&SHA256);
    for part in parts {
        hash.update(&(part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    let mut bytes = Fingerprint::default();
    bytes.copy_from_slice(hash.finish().as_ref());
    bytes
}
