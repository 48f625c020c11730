//! Changes to a Gateway's resources on behalf of the console's users.
//!
//! Each operation turns an [`Inventory`] and an [`Actor`] into a [`Plan`], without I/O. [`commit`]
//! then makes the checks that all of them share, and hands the plan to a [`Workspace`]: the API
//! server, or the data directory.

mod actor;
mod check;
pub mod config;
pub mod diff;
mod input;
mod inventory;
pub mod keys;
mod leaks;
mod plan;
pub mod projects;
pub mod providers;
pub mod releases;
#[cfg(test)]
mod tests;
pub mod yaml;

pub use actor::{Actor, ActorKind, Capability};
pub use async_trait::async_trait;
pub use inventory::{Inventory, Item, Readiness, ResourceStatus, manifest};
pub use plan::{Plan, commit, settle};

/// Where a Gateway's resources are.
#[async_trait]
pub trait Workspace: Send + Sync {
    async fn read(&self) -> Result<Inventory>;

    /// Writes the credentials first, then the writes in their order, then the deletions. A later
    /// read sees them.
    async fn write(&self, inventory: &Inventory, plan: &Plan) -> Result<()>;

    /// Returns whether this is one person's machine.
    fn is_standalone(&self) -> bool;
}

/// Why an operation is refused. No message holds a token or a credential.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Denied(String),
    #[error("the release gate is shut, so nothing was changed; open a Release first")]
    Gate,
    /// It does not exist, or it is another tenant's.
    #[error("{0} not found")]
    Missing(&'static str),
    #[error("{0}")]
    Conflict(String),
    #[error("{resource} comes from {origin}; change it there")]
    NotOurs { resource: String, origin: String },
    #[error("the console may not change resources; set the Gateway's console.manage to true")]
    ReadOnly,
    #[error("{0}")]
    Unavailable(String),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    fn invalid(field: &str, why: impl std::fmt::Display) -> Self {
        Self::Invalid(format!("{field}: {why}"))
    }

    /// Refuses with the first of these faults, one on each line, unless there are none.
    fn unless_empty(mut faults: Vec<String>) -> Result<()> {
        const MAX_FAULTS: usize = 20;
        if faults.is_empty() {
            return Ok(());
        }
        faults.truncate(MAX_FAULTS);
        Err(Self::Invalid(faults.join("\n")))
    }

    fn denied(why: impl Into<String>) -> Self {
        Self::Denied(why.into())
    }
}
