use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};

use crate::Cloud;
use crate::cloud::SignIn;

/// What a target presents to its provider.
#[derive(Clone, Debug, Default)]
pub struct Credential(Source);

#[derive(Clone, Debug, Default)]
enum Source {
    #[default]
    None,
    Caller,
    Stored {
        secret: Arc<SecretString>,
        account: u64,
        value: u64,
    },
    Cloud(Arc<SignIn>),
}

impl Credential {
    /// Nothing, for a server that asks for nothing.
    pub fn none() -> Self {
        Self(Source::None)
    }

    /// Whatever the request's own headers hold.
    pub fn callers() -> Self {
        Self(Source::Caller)
    }

    /// An API key.
    pub fn key(secret: impl Into<SecretString>) -> Self {
        let secret = secret.into();
        Self::of_account(secret.expose_secret(), secret.clone())
    }

    /// Signs in to a cloud, and keeps the token fresh in the background. The variables have the names that the cloud's
    /// own tools give them, such as `AWS_ACCESS_KEY_ID`, `GOOGLE_CREDENTIALS` or `AZURE_CLIENT_SECRET`.
    /// Pass [`std::env::vars`] for the process's workload identity.
    pub fn sign_in(cloud: Cloud, variables: impl IntoIterator<Item = (String, String)>) -> Self {
        Self(Source::Cloud(Arc::new(SignIn::new(cloud, variables))))
    }

    pub(crate) fn cloud(&self) -> Option<&SignIn> {
        if let Source::Cloud(sign_in) = &self.0 {
            Some(sign_in)
        } else {
            None
        }
    }

    /// A key that may be rotated while the account stays the same.
    pub(crate) fn of_account(account: &str, secret: SecretString) -> Self {
        // Stable across replicas and versions, since it names the issuer of state that callers keep.
        let account = Sha256::digest(account)[..8]
            .iter()
            .fold(0, |number, byte| number << 8 | u64::from(*byte));
        let value = fingerprint(secret.expose_secret());
        Self(Source::Stored {
            secret: Arc::new(secret),
            account,
            value,
        })
    }

    /// The key, if one is stored.
    pub fn secret(&self) -> Option<&str> {
        match &self.0 {
            Source::Stored { secret, .. } => Some(secret.expose_secret()),
            Source::None | Source::Caller | Source::Cloud(_) => None,
        }
    }

    /// Whether this is [`Credential::callers`].
    pub fn is_callers(&self) -> bool {
        matches!(self.0, Source::Caller)
    }

    /// Identifies the account, and the key's present value.
    pub(crate) fn fingerprints(&self) -> (u64, u64) {
        match self.0 {
            Source::None => (0, 0),
            Source::Caller => (1, 1),
            Source::Stored { account, value, .. } => (account, value),
            Source::Cloud(ref sign_in) => (2, sign_in.id),
        }
    }
}

/// A key for tables in this process.
pub(crate) fn fingerprint(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_account_has_the_same_number_in_every_version() {
        assert_eq!(
            super::Credential::of_account("a", "x".into())
                .fingerprints()
                .0,
            0xca97_8112_ca1b_bdca
        );
    }
}
