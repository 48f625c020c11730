//! The people who use the console: their passwords, organisations, invitations and sessions, and what they have done.
//!
//! It is all kept in SQLite or Postgres, so that every proxy gives the same answer, and a removal counts at once.

mod attempts;
mod audit;
mod database;
mod invitations;
mod members;
pub mod oidc;
mod password;
mod sessions;
mod users;

use std::sync::Arc;

pub use audit::Event;
pub use database::Turn;
pub use invitations::Invitation;
pub use members::{Member, Membership};
use penstock_ledger::Address;
pub use sessions::{Holder, Session, is_session_token};
use tokio::sync::OnceCell;
pub use users::{Email, User, check_text};

use crate::database::Database;

/// No message holds a password or a token.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{field}: {why}")]
    Invalid { field: &'static str, why: String },
    #[error("{0}")]
    Conflict(String),
    #[error("{0} not found")]
    Missing(&'static str),
    #[error("{0}")]
    Denied(&'static str),
    #[error("the email address or the password is wrong")]
    WrongLogin,
    #[error("this session has ended; sign in again")]
    SignedOut,
    #[error("there were too many attempts from this address; try again in {} minutes", .seconds.div_ceil(60))]
    TooManyAttempts { seconds: u64 },
    #[error("accounts need a database; set the Gateway's storage.sqlite or storage.postgres")]
    NoDatabase,
    #[error("the identity provider {0}")]
    IdentityProvider(String),
    /// It may name the database and its user.
    #[error("{0:.300}")]
    Unavailable(String),
}

type Result<T> = std::result::Result<T, Error>;

/// The accounts in one database, which is opened when it is first needed.
pub struct Accounts {
    address: Option<Address>,
    opened: OnceCell<Database>,
}

impl Accounts {
    /// Without an address there are no people, and sessions of keys and the audit log last as long as this process.
    pub fn new(address: Option<Address>) -> Arc<Self> {
        Arc::new(Self {
            address,
            opened: OnceCell::new(),
        })
    }

    pub fn is_at(&self, address: Option<&Address>) -> bool {
        self.address.as_ref() == address
    }

    /// Whether it can keep people.
    pub fn is_lasting(&self) -> bool {
        self.address.is_some()
    }

    async fn database(&self) -> Result<&Database> {
        self.opened
            .get_or_try_init(|| Box::pin(Database::open(self.address.as_ref())))
            .await
    }

    async fn lasting(&self) -> Result<&Database> {
        if self.is_lasting() {
            self.database().await
        } else {
            Err(Error::NoDatabase)
        }
    }

    /// Waits until no other proxy is changing resources, and keeps them waiting until the result is dropped.
    pub async fn take_turn(&self) -> Result<Turn> {
        self.database().await?.take_turn().await
    }
}

impl Error {
    fn invalid(field: &'static str, why: impl Into<String>) -> Self {
        Self::Invalid {
            field,
            why: why.into(),
        }
    }
}

/// Random bytes, in hex.
pub fn random<const BYTES: usize>() -> Result<String> {
    let mut bytes = [0; BYTES];
    getrandom::fill(&mut bytes).map_err(|error| Error::Unavailable(error.to_string()))?;
    Ok(hex::encode(bytes))
}
