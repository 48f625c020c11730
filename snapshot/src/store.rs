//! How a snapshot is laid out in ConfigMaps: compressed, split, and named after its content, behind
//! one small head.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The version of the head and of everything behind it.
pub const FORMAT: u32 = 1;
/// The head's key in its ConfigMap's `data`.
pub const HEAD_KEY: &str = "head.json";
/// A chunk's key in its ConfigMap's `binaryData`.
pub const CHUNK_KEY: &str = "chunk";

/// Leaves room for metadata below a ConfigMap's 1 MiB.
const CHUNK_SIZE: usize = 768 << 10;
const MAX_UNPACKED: usize = 256 << 20;

/// Returns the name of a Gateway's head ConfigMap.
pub fn head_name(gateway: &str) -> String {
    format!("{gateway}-head")
}

/// Returns the name of a Gateway's generated Secret.
pub fn credentials_name(gateway: &str) -> String {
    format!("{gateway}-credentials")
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the snapshot has format {0} and this version reads format {FORMAT}; upgrade Penstock")]
    Format(u32),
    #[error("the configuration is larger than 256 MiB; split it between Gateways")]
    TooLarge,
    #[error(
        "ConfigMap {0} does not hold what its name says; delete it, and the operator writes it \
         again"
    )]
    Damaged(String),
    #[error("the snapshot cannot be read, perhaps because a newer version wrote it: {0}")]
    Json(#[from] serde_json::Error),
    #[error("the snapshot cannot be compressed: {0}")]
    Compression(#[from] std::io::Error),
}

/// Names the ConfigMaps of the current snapshot. It is written last, so that a reader never sees
/// half of a change.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Head {
    pub format: u32,
    pub revision: u64,
    pub routing: Vec<String>,
    pub keys: Vec<String>,
    /// What the operator remembers. Proxies do not read it.
    pub state: Vec<String>,
}

impl Head {
    pub fn read(text: &str) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        match serde_json::from_str::<Versioned>(text)?.format {
            FORMAT => Ok(serde_json::from_str(text)?),
            other => Err(Error::Format(other)),
        }
    }

    /// Returns the names of all its chunks.
    pub fn chunks(&self) -> impl Iterator<Item = &String> {
        self.routing.iter().chain(&self.keys).chain(&self.state)
    }
}

/// The content of one immutable ConfigMap.
#[derive(Clone, Debug, PartialEq)]
pub struct Chunk {
    pub name: String,
    pub bytes: Vec<u8>,
}

/// Compresses and splits a value. Each chunk's name starts with `prefix`.
pub fn pack(prefix: &str, value: &impl Serialize) -> Result<Vec<Chunk>, Error> {
    let json = serde_json::to_vec(value)?;
    if json.len() > MAX_UNPACKED {
        return Err(Error::TooLarge);
    }
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(&json)?;
    let chunk = |bytes: &[u8]| Chunk {
        name: format!("{prefix}-{}", address(bytes)),
        bytes: bytes.to_vec(),
    };
    Ok(encoder.finish()?.chunks(CHUNK_SIZE).map(chunk).collect())
}

/// Returns the value that [`pack`] was given.
pub fn unpack<T: DeserializeOwned>(chunks: &[Chunk]) -> Result<T, Error> {
    let mut packed = Vec::new();
    for chunk in chunks {
        if !chunk.name.ends_with(&address(&chunk.bytes)) {
            return Err(Error::Damaged(chunk.name.clone()));
        }
        packed.extend_from_slice(&chunk.bytes);
    }
    let mut json = Vec::new();
    GzDecoder::new(&packed[..])
        .take(MAX_UNPACKED as u64)
        .read_to_end(&mut json)
        .map_err(serde_json::Error::io)?;
    Ok(serde_json::from_slice(&json)?)
}

fn address(bytes: &[u8]) -> String {
    hex::encode(&Sha256::digest(bytes)[..10])
}
