#![allow(clippy::unwrap_used)]

mod framing;
mod payloads;
mod summaries;
mod watching;
