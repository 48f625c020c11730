//! The operator's I/O around the compiler.
//!
//! Watches feed an index. Each namespace that has resources has two tasks: one reconciles its
//! Gateways and one writes status, so that a change never waits behind a status write. Start
//! reading at `reconcile/mod.rs`.
//!
//! The public futures are boxed, so that they are compiled here, for size, and not in the binary,
//! for speed.

mod child_kind;
mod election;
mod error;
mod events;
mod index;
mod metrics;
mod operator;
mod pods;
mod proxy_status;
mod reconcile;
mod report;
mod tasks;
#[cfg(test)]
mod testing;
mod watch;

pub use election::Election;
pub use error::Error;
pub use operator::Operator;

/// The name under which the operator writes to the API server.
const FIELD_MANAGER: &str = "penstock";
