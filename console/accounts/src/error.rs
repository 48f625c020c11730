//! Why something could not be done to the accounts.

/// A refusal or a failure. No message holds a password or a token.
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
    #[error(
        "there were too many attempts from this address; try again in {} minutes",
        .seconds.div_ceil(60)
    )]
    TooManyAttempts { seconds: u64 },
    #[error("accounts need a database; set the Gateway's storage.sqlite or storage.postgres")]
    NoDatabase,
    #[error("the identity provider {0}")]
    IdentityProvider(String),
    /// The message may name the database and its user, so it is for the log alone.
    #[error("{0:.300}")]
    Unavailable(String),
}

impl Error {
    pub(crate) fn invalid(field: &'static str, why: impl Into<String>) -> Self {
        Self::Invalid {
            field,
            why: why.into(),
        }
    }
}

impl From<penstock_sql::Error> for Error {
    fn from(error: penstock_sql::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}
