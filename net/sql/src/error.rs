//! Why a statement failed, and whether trying again may help.

use std::ops::RangeInclusive;
use std::time::Duration;

use sqlx::error::DatabaseError;
use sqlx::postgres::PgDatabaseError;

/// The SQLSTATE classes for a data exception, a violated constraint and an exceeded limit.
const POSTGRES_BAD_DATA: [&str; 3] = ["22", "23", "54"];
/// `SQLITE_TOOBIG`, `SQLITE_CONSTRAINT` and `SQLITE_MISMATCH`.
const SQLITE_BAD_DATA: RangeInclusive<u32> = 18..=20;
/// The part of an extended result code of SQLite's that is the primary code.
const SQLITE_PRIMARY_CODE: u32 = 0xff;

/// A failure of a database. No message holds a credential, or anything from a row.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The same statement may work later.
    #[error("{0:.300}")]
    Unavailable(String),
    /// The data is at fault, so the same statement will fail again.
    #[error("{0:.300}")]
    Rejected(String),
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        match error {
            sqlx::Error::Database(refusal) => classify(&*refusal),
            // Its message may quote the URL.
            sqlx::Error::Configuration(_) => {
                Self::Unavailable("its URL is not one that can be used".into())
            }
            sqlx::Error::PoolTimedOut => Self::Unavailable("the database cannot be reached".into()),
            other => Self::Unavailable(other.to_string()),
        }
    }
}

fn classify(refusal: &dyn DatabaseError) -> Error {
    if refusal.message().contains("statement pooling mode") {
        let advice = "its PgBouncer allows no transactions; \
                      set pool_mode to transaction or session for this database";
        return Error::Unavailable(advice.into());
    }

    let code = refusal.code().unwrap_or_default();
    let is_bad_data = if refusal.try_downcast_ref::<PgDatabaseError>().is_some() {
        POSTGRES_BAD_DATA
            .iter()
            .any(|class| code.starts_with(class))
    } else {
        code.parse::<u32>()
            .is_ok_and(|code| SQLITE_BAD_DATA.contains(&(code & SQLITE_PRIMARY_CODE)))
    };

    // A row that is there already is not a bad one. The log's next try leaves it out.
    if is_bad_data && !refusal.is_unique_violation() {
        Error::Rejected(format!("the database refused it with the code {code}"))
    } else {
        Error::Unavailable(refusal.message().to_owned())
    }
}

/// Gives up on `work` after `limit`. `subject` begins the message, as in "the database".
pub async fn with_timeout<T>(
    subject: &str,
    limit: Duration,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    match tokio::time::timeout(limit, work).await {
        Ok(result) => result,
        Err(_) => Err(Error::Unavailable(format!(
            "{subject} gave no answer within {limit:?}"
        ))),
    }
}
