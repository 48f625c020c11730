//! Reads what the operator has published for a Gateway from the Kubernetes API server.
//!
//! A proxy calls [`follow`] to stay at the newest snapshot. The operator and the CLI use a
//! [`SnapshotReader`] to read one part once.

mod assembler;
mod error;
mod follow;
mod read;
mod watch;

pub use error::{ApiError, Error};
pub use follow::follow;
pub use read::{SnapshotReader, credentials};
pub use watch::without_errors;
