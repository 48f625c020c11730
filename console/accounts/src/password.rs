//! Hashes and checks passwords with bcrypt, away from the thread that answers requests.

use secrecy::{ExposeSecret, SecretString};
use tokio::sync::Semaphore;

use crate::{Error, Result};

/// This crate's own tests use bcrypt's lowest cost, so that they take milliseconds.
const COST: u32 = if cfg!(test) { 4 } else { 12 };
const MIN_CHARACTERS: usize = 8;
/// bcrypt reads no further than this.
const MAX_BYTES: usize = 72;

/// Hashes a new password. `field` names it in the error if it is too short or too long.
pub(crate) async fn hash(field: &'static str, password: &SecretString) -> Result<String> {
    let text = password.expose_secret();
    if text.chars().count() < MIN_CHARACTERS || text.len() > MAX_BYTES {
        let why = format!(
            "must have at least {MIN_CHARACTERS} characters, and at most {MAX_BYTES} bytes"
        );
        return Err(Error::invalid(field, why));
    }
    let password = password.clone();
    run_blocking(move || bcrypt::hash(password.expose_secret(), COST)).await
}

/// Checks a password. It takes as long without a hash, so the time does not say who has an account.
pub(crate) async fn verify(password: &SecretString, hash: Option<&str>) -> Result<()> {
    let password = password.clone();
    let hash = hash.unwrap_or_default().to_owned();
    let check = move || {
        let password = password.expose_secret();
        if hash.is_empty() || password.len() > MAX_BYTES {
            bcrypt::hash("", COST)?;
            return Ok(false);
        }
        bcrypt::verify(password, &hash)
    };

    if run_blocking(check).await? {
        Ok(())
    } else {
        Err(Error::WrongLogin)
    }
}

/// Runs one hash at a time, so that guessers take at most one core from the traffic.
async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> bcrypt::BcryptResult<T> + Send + 'static,
) -> Result<T> {
    static ONE_AT_A_TIME: Semaphore = Semaphore::const_new(1);
    let permit = ONE_AT_A_TIME.acquire().await;
    let task = tokio::task::spawn_blocking(move || {
        // The task keeps the permit, because it goes on even if the caller hangs up.
        let _permit = permit;
        work()
    });
    match task.await {
        Ok(Ok(result)) => Ok(result),
        Ok(Err(_)) | Err(_) => Err(Error::Unavailable("a password cannot be hashed".into())),
    }
}
