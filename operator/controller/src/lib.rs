//! The operator's I/O around the compiler: watches feed an index, and each namespace has one task that publishes
//! and one that writes status, so that a change never waits behind a status write.
//!
//! Its public futures are boxed, so that they are compiled here, for size, and not in the binary, for speed.

mod alerts;
mod apply;
mod election;
mod error;
mod fleet;
mod follow;
mod index;
mod operator;
mod pods;
mod publish;
mod reconcile;
mod report;
mod rollout;
mod secrets;
pub mod snapshots;
mod watch;
mod workload;

pub use election::Election;
pub use error::Error;
pub use follow::follow;
pub use operator::Operator;
