//! Tests the wire formats through the crate's public API.
#![allow(clippy::unwrap_used)]

mod framing;
mod payloads;
mod summaries;
mod watching;
