//! Signing in through OpenID Connect's authorization code flow, with PKCE.
//!
//! The ID token comes straight from the token endpoint, over TLS and in return for the client's
//! secret. That stands in for its signature (OpenID Connect Core, 3.1.3.7).

mod admission;
mod claims;
mod flow;

pub use flow::SignInFlow;

use crate::{Email, Error};

/// Someone whom the identity provider vouches for.
#[derive(Debug)]
pub struct VerifiedIdentity {
    /// The issuer and the subject, with a space between them.
    pub(crate) login: String,
    pub(crate) email: Email,
    pub(crate) name: String,
}

/// Makes an error whose message continues "the identity provider …".
fn provider_error(why: impl Into<String>) -> Error {
    Error::IdentityProvider(why.into())
}
