//! Changes to a Gateway's resources on behalf of the console's users.
//!
//! Each operation turns an [`Inventory`] and an [`Actor`] into a [`Plan`], without I/O. [`commit`] then makes the checks
//! that all of them share, and hands the plan to a [`Workspace`]: the API server, or the data directory.

mod actor;
pub mod config;
pub mod diff;
mod inventory;
pub mod keys;
mod leaks;
mod plan;
pub mod projects;
pub mod providers;
pub mod releases;
pub mod yaml;

pub use actor::{Actor, Power};
pub use async_trait::async_trait;
pub use inventory::{Inventory, Item, Standing, manifest, readiness};
pub use plan::{Plan, commit, settle};

/// Where a Gateway's resources are.
#[async_trait]
pub trait Workspace: Send + Sync {
    async fn read(&self) -> Result<Inventory>;

    /// Credentials first, then the writes in their order, then the deletions. A later read sees them.
    async fn write(&self, inventory: &Inventory, plan: &Plan) -> Result<()>;

    /// Whether this is one person's machine.
    fn is_standalone(&self) -> bool;
}

/// No message holds a token or a credential.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Denied(String),
    #[error("the release gate is shut, so nothing was changed; open a Release first")]
    Gate,
    /// Also for what is another tenant's.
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

    fn denied(why: impl Into<String>) -> Self {
        Self::Denied(why.into())
    }
}

/// One line that someone typed, trimmed; `None` if it is empty.
fn line<'a>(field: &str, text: Option<&'a str>, longest: usize) -> Result<Option<&'a str>> {
    let text = text.map(str::trim).filter(|text| !text.is_empty());
    match text.is_some_and(|text| text.chars().count() > longest || text.contains(char::is_control))
    {
        true => Err(Error::invalid(
            field,
            format_args!("must be one line of at most {longest} characters"),
        )),
        false => Ok(text),
    }
}

/// A name that someone chose for a resource.
fn slug<'a>(field: &str, text: &'a str) -> Result<&'a str> {
    let is_plain = text
        .bytes()
        .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    match is_plain && (1..=63).contains(&text.len()) && text.trim_matches('-') == text {
        true => Ok(text),
        false => Err(Error::invalid(
            field,
            "must have 1 to 63 lower-case letters, digits and inner dashes",
        )),
    }
}
