use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// An answer, as its first caller got it.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub about: About,
    pub body: Bytes,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct About {
    /// In seconds since 1970.
    pub stored: u64,
    pub expires: u64,
    pub headers: Vec<(String, String)>,
    pub provider: String,
    pub model: String,
    pub variant: String,
    /// What it cost, in billionths of a dollar.
    pub cost: u64,
}

impl Entry {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        [
            &serde_json::to_vec(&self.about).unwrap_or_default()[..],
            b"\n",
            &self.body,
        ]
        .concat()
    }

    pub(crate) fn from_bytes(bytes: Bytes) -> Option<Self> {
        let end = bytes.iter().position(|byte| *byte == b'\n')?;
        Some(Self {
            about: serde_json::from_slice(&bytes[..end]).ok()?,
            body: bytes.slice(end + 1..),
        })
    }
}
