//! The credential that a target presents, and the hashes that identify it without revealing it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};

use crate::Cloud;
use crate::cloud::SignIn;

/// What a target presents to its provider.
#[derive(Clone, Debug, Default)]
pub struct Credential(CredentialKind);

#[derive(Clone, Debug, Default)]
enum CredentialKind {
    #[default]
    None,
    Caller,
    Stored {
        secret: Arc<SecretString>,
        fingerprints: Fingerprints,
    },
    Cloud(Arc<SignIn>),
}

/// The numbers that identify a credential.
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) struct Fingerprints {
    /// This stays the same when the key is rotated.
    pub account: u64,
    /// This changes with the key.
    pub value: u64,
}

impl Credential {
    /// Presents nothing, for a server that asks for nothing.
    pub fn none() -> Self {
        Self(CredentialKind::None)
    }

    /// Presents whatever the request's own headers hold.
    pub fn callers() -> Self {
        Self(CredentialKind::Caller)
    }

    /// Presents an API key.
    pub fn key(secret: impl Into<SecretString>) -> Self {
        let secret = secret.into();
        Self::of_account(secret.expose_secret(), secret.clone())
    }

    /// Signs in to a cloud, and keeps the token fresh in the background. The variables have the
    /// names that the cloud's own tools give them, such as `AWS_ACCESS_KEY_ID`,
    /// `GOOGLE_CREDENTIALS` or `AZURE_CLIENT_SECRET`. Pass [`std::env::vars`] for the process's
    /// workload identity.
    pub fn sign_in(cloud: Cloud, variables: impl IntoIterator<Item = (String, String)>) -> Self {
        Self(CredentialKind::Cloud(Arc::new(SignIn::new(
            cloud, variables,
        ))))
    }

    pub(crate) fn cloud(&self) -> Option<&SignIn> {
        if let CredentialKind::Cloud(sign_in) = &self.0 {
            Some(sign_in)
        } else {
            None
        }
    }

    /// Creates a key that may be rotated while the account stays the same.
    pub(crate) fn of_account(account: &str, secret: SecretString) -> Self {
        let fingerprints = Fingerprints {
            // This names the issuer of state that callers keep, so it must be stable.
            account: stable_hash(account),
            value: fingerprint(secret.expose_secret()),
        };
        Self(CredentialKind::Stored {
            secret: Arc::new(secret),
            fingerprints,
        })
    }

    /// Returns the key, if one is stored.
    pub fn secret(&self) -> Option<&str> {
        match &self.0 {
            CredentialKind::Stored { secret, .. } => Some(secret.expose_secret()),
            CredentialKind::None | CredentialKind::Caller | CredentialKind::Cloud(_) => None,
        }
    }

    /// Returns whether this is [`Credential::callers`].
    pub fn is_callers(&self) -> bool {
        matches!(self.0, CredentialKind::Caller)
    }

    pub(crate) fn fingerprints(&self) -> Fingerprints {
        match &self.0 {
            CredentialKind::None => Fingerprints {
                account: 0,
                value: 0,
            },
            CredentialKind::Caller => Fingerprints {
                account: 1,
                value: 1,
            },
            CredentialKind::Stored { fingerprints, .. } => *fingerprints,
            CredentialKind::Cloud(sign_in) => Fingerprints {
                account: 2,
                value: sign_in.id,
            },
        }
    }
}

/// Hashes a value into a key for the tables of this process.
pub(crate) fn fingerprint(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// Returns the first eight bytes of the SHA-256, which are the same on every replica and in every
/// version.
pub(crate) fn stable_hash(text: &str) -> u64 {
    let digest = Sha256::digest(text);
    digest[..8]
        .iter()
        .fold(0, |number, byte| number << 8 | u64::from(*byte))
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_account_has_the_same_number_in_every_version() {
        assert_eq!(
            super::Credential::of_account("a", "x".into())
                .fingerprints()
                .account,
            0xca97_8112_ca1b_bdca
        );
    }
}
