//! Checks what an ID token says.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use penstock_snapshot::Oidc;
use serde_json::Value;

use super::{VerifiedIdentity, provider_error};
use crate::users::MAX_NAME_CHARACTERS;
use crate::{Error, Result};

/// The standard allows no longer subject.
const MAX_SUBJECT_BYTES: usize = 255;

/// The payload of an ID token.
pub(super) struct IdTokenClaims(Value);

impl IdTokenClaims {
    pub fn decode(id_token: &str) -> Option<Self> {
        let payload = id_token.split('.').nth(1)?;
        let payload = BASE64_URL_SAFE_NO_PAD.decode(payload).ok()?;
        serde_json::from_slice(&payload).ok().map(Self)
    }

    /// Returns who has signed in, if the token is for this client and this sign-in.
    pub fn verify(&self, settings: &Oidc, nonce: &str, now: i64) -> Result<VerifiedIdentity> {
        let require = |claim: &str, holds: bool| {
            if holds {
                Ok(())
            } else {
                Err(provider_error(format!(
                    "gave an ID token with a wrong {claim}"
                )))
            }
        };
        let subject = self.text("sub");
        require("iss", self.text("iss") == settings.issuer)?;
        require("aud", self.is_for(&settings.client_id))?;
        require("exp", self.is_valid_at(now))?;
        require("nonce", self.text("nonce") == nonce)?;
        require("sub", (1..=MAX_SUBJECT_BYTES).contains(&subject.len()))?;

        if !settings.trust_email && !self.has_verified_email() {
            let why = "the identity provider has not verified this email address";
            return Err(Error::Denied(why));
        }
        let Ok(email) = self.text("email").parse() else {
            return Err(provider_error(
                "gave no email address; put it in the ID token",
            ));
        };
        let printable = self.text("name").chars().filter(|c| !c.is_control());

        Ok(VerifiedIdentity {
            // No email address has a space, so nobody can sign up with this login.
            login: format!("{} {subject}", settings.issuer),
            email,
            name: printable.take(MAX_NAME_CHARACTERS).collect(),
        })
    }

    fn text(&self, claim: &str) -> &str {
        self.0[claim].as_str().unwrap_or_default()
    }

    fn is_for(&self, client_id: &str) -> bool {
        let is_audience = match &self.0["aud"] {
            Value::Array(audiences) => audiences.iter().any(|audience| audience == client_id),
            audience => audience == client_id,
        };
        is_audience && self.0.get("azp").is_none_or(|party| party == client_id)
    }

    fn is_valid_at(&self, now: i64) -> bool {
        let expiry = self.0["exp"].as_f64();
        expiry.is_some_and(|seconds| seconds * 1000.0 > now as f64)
    }

    /// Some providers write the boolean as a string.
    fn has_verified_email(&self) -> bool {
        self.0["email_verified"] == true || self.0["email_verified"] == "true"
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::tests::oidc_settings;

    /// Verifies a good token in which one claim has been replaced.
    fn verify_with(claim: &str, value: Value) -> Result<VerifiedIdentity> {
        let mut claims = json!({
            "iss": "https://id.example",
            "aud": "penstock",
            "exp": 2,
            "nonce": "once",
            "sub": "42",
            "email": "Ada@Example.com",
            "email_verified": true,
        });
        claims[claim] = value;
        let token = format!(
            "header.{}.signature",
            BASE64_URL_SAFE_NO_PAD.encode(claims.to_string())
        );
        IdTokenClaims::decode(&token)
            .unwrap()
            .verify(&oidc_settings(), "once", 1000)
    }

    #[test]
    fn a_good_token_names_the_user_by_issuer_and_subject() {
        let identity = verify_with("aud", json!(["other", "penstock"])).unwrap();
        assert_eq!(identity.login, "https://id.example 42");
        assert_eq!(identity.email.as_str(), "ada@example.com");
    }

    #[test]
    fn a_token_for_anything_else_is_refused() {
        for (claim, value, complaint) in [
            ("iss", json!("https://other.example"), "wrong iss"),
            ("aud", json!(["other"]), "wrong aud"),
            ("azp", json!("other"), "wrong aud"),
            ("exp", json!(1), "wrong exp"),
            ("nonce", json!("twice"), "wrong nonce"),
            ("sub", json!(""), "wrong sub"),
            ("email_verified", json!("false"), "has not verified"),
            ("email", json!(null), "no email address"),
        ] {
            let error = verify_with(claim, value).unwrap_err().to_string();
            assert!(error.contains(complaint), "{claim}: {error}");
        }
    }
}
