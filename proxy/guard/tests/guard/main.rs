//! Tests the guards' scanners through their public API.
#![allow(clippy::unwrap_used)]

mod blocklist;
mod pii;
