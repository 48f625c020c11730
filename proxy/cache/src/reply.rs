//! A reply as the cache keeps it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// A reply, as its first caller got it.
#[derive(Clone, Debug, PartialEq)]
pub struct CachedReply {
    pub metadata: ReplyMetadata,
    pub body: Bytes,
}

/// Everything about a reply besides its body. The names of these fields are stored in Redis.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct ReplyMetadata {
    /// When the reply was stored, in seconds since 1970.
    pub stored: u64,
    /// When it may no longer be served, in seconds since 1970.
    pub expires: u64,
    pub headers: Vec<(String, String)>,
    pub provider: String,
    pub model: String,
    pub variant: String,
    /// What the call cost, in billionths of a dollar.
    pub cost: u64,
}

impl CachedReply {
    /// Returns how many seconds ago the reply was stored.
    pub fn age(&self) -> u64 {
        crate::now_in_seconds().saturating_sub(self.metadata.stored)
    }

    /// Writes the metadata as one line of JSON, and then the body.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let metadata = serde_json::to_vec(&self.metadata).unwrap_or_default();
        [&metadata[..], b"\n", &self.body].concat()
    }

    pub(crate) fn from_bytes(bytes: Bytes) -> Option<Self> {
        let line_end = bytes.iter().position(|byte| *byte == b'\n')?;
        Some(Self {
            metadata: serde_json::from_slice(&bytes[..line_end]).ok()?,
            body: bytes.slice(line_end + 1..),
        })
    }
}
