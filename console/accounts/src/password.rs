//! bcrypt, away from the thread that answers requests.

use secrecy::{ExposeSecret, SecretString};
use tokio::sync::Semaphore;

use crate::{Error, Result};

const COST: u32 = 12;
const SHORTEST: usize = 8;
/// bcrypt reads no further.
const LONGEST: usize = 72;

pub(crate) async fn hash(field: &'static str, password: &SecretString) -> Result<String> {
    let text = password.expose_secret();
    if text.chars().count() < SHORTEST || text.len() > LONGEST {
        return Err(Error::invalid(
            field,
            format!("must have at least {SHORTEST} characters, and at most {LONGEST} bytes"),
        ));
    }
    let password = password.clone();
    slowly(move || bcrypt::hash(password.expose_secret(), COST)).await
}

/// It takes as long without a hash, so that the time does not say who has an account.
pub(crate) async fn verify(password: &SecretString, hash: Option<&str>) -> Result<()> {
    let (password, hash) = (
        password.clone(),
        hash.filter(|hash| !hash.is_empty()).map(str::to_owned),
    );
    let is_right =
        slowly(
            move || match hash.filter(|_| password.expose_secret().len() <= LONGEST) {
                Some(hash) => bcrypt::verify(password.expose_secret(), &hash),
                None => bcrypt::hash("", COST).map(|_| false),
            },
        );
    is_right.await?.then_some(()).ok_or(Error::WrongLogin)
}

/// One at a time, so that guessers take at most one core from the traffic.
async fn slowly<T: Send + 'static>(
    work: impl FnOnce() -> bcrypt::BcryptResult<T> + Send + 'static,
) -> Result<T> {
    static TURN: Semaphore = Semaphore::const_new(1);
    let turn = TURN.acquire().await;
    let done = tokio::task::spawn_blocking(move || (work(), turn).0).await;
    done.ok()
        .and_then(|result| result.ok())
        .ok_or(Error::Unavailable("a password cannot be hashed".into()))
}
