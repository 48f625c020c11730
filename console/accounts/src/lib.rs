//! The people who use the console: their passwords, organisations, invitations and sessions, and
//! what they have done.
//!
//! It is all kept in SQLite or Postgres, so that every proxy gives the same answer and a removal
//! counts at once. Times are milliseconds since 1970, and the caller passes the present one in.

mod attempts;
mod audit;
mod database;
mod error;
mod invitations;
mod members;
pub mod oidc;
mod password;
mod project_members;
mod sessions;
#[cfg(test)]
mod tests;
mod users;

use std::sync::Arc;

use penstock_sql::DatabaseAddress;
use tokio::sync::OnceCell;

pub use crate::audit::AuditEvent;
use crate::database::AccountsDatabase;
pub use crate::database::ResourceLock;
pub use crate::error::Error;
pub use crate::invitations::{Invitation, IssuedInvitation, KeyCheck};
pub use crate::members::{Member, Membership};
pub use crate::project_members::ProjectMemberId;
pub use crate::sessions::{Session, SessionOwner, is_session_token};
pub use crate::users::{Email, Joined, Newcomer, PasswordChange, User};

type Result<T> = std::result::Result<T, Error>;

const MINUTE: i64 = 60_000;
const DAY: i64 = 24 * 60 * MINUTE;

/// The accounts in one database, which is opened when it is first needed.
pub struct Accounts {
    address: Option<DatabaseAddress>,
    database: OnceCell<AccountsDatabase>,
}

impl Accounts {
    /// Without an address there are no users. The sessions of keys and the audit log are then kept
    /// in memory.
    pub fn new(address: Option<DatabaseAddress>) -> Arc<Self> {
        Arc::new(Self {
            address,
            database: OnceCell::new(),
        })
    }

    /// Returns whether these are the accounts at this address.
    pub fn is_at(&self, address: Option<&DatabaseAddress>) -> bool {
        self.address.as_ref() == address
    }

    /// Returns whether the database outlasts the process, and so can keep users.
    pub fn is_persistent(&self) -> bool {
        self.address.is_some()
    }

    /// Waits until no other proxy is changing resources. They wait until the lock is dropped.
    pub async fn lock_resources(&self) -> Result<ResourceLock> {
        self.database().await?.lock_resources().await
    }

    async fn database(&self) -> Result<&AccountsDatabase> {
        let open = || Box::pin(AccountsDatabase::open(self.address.as_ref()));
        self.database.get_or_try_init(open).await
    }

    async fn persistent_database(&self) -> Result<&AccountsDatabase> {
        if !self.is_persistent() {
            return Err(Error::NoDatabase);
        }
        self.database().await
    }
}

/// Returns bytes from the operating system's generator, in hex.
pub fn random_hex<const BYTES: usize>() -> Result<String> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes).map_err(|error| Error::Unavailable(error.to_string()))?;
    Ok(hex::encode(bytes))
}
