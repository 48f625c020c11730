//! Signed tokens that last a day. Each has a row too, so that signing out and removing someone end it at once.

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use penstock_ledger::DAY;
use penstock_snapshot::TokenHash;
use secrecy::SecretString;
use serde_json::{Value, json};

use crate::database::with;
use crate::{Accounts, Error, Result, User, random};

/// `{"alg":"HS256","typ":"JWT"}`. No other header is read, so a token cannot choose its algorithm.
const HEADER: &str = "eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9.";

#[derive(Clone)]
pub struct Session {
    pub id: String,
    pub holder: Holder,
    pub org: String,
    pub until: i64,
}

#[derive(Clone)]
pub enum Holder {
    User(User),
    /// Someone who signed in with this token of a gateway key.
    Key(TokenHash),
}

/// Whether it has the shape of one.
pub fn is_session_token(text: &str) -> bool {
    text.starts_with(HEADER)
}

impl Accounts {
    /// `until` is that of the session that this one comes from, if any, so that switching never prolongs one.
    pub async fn start_session(
        &self,
        holder: &Holder,
        org: &str,
        now: i64,
        until: Option<i64>,
    ) -> Result<SecretString> {
        let (database, id, until) = (
            self.database().await?,
            random::<16>()?,
            until.unwrap_or(now + DAY),
        );
        let (stored, subject) = match holder {
            Holder::User(user) => (user.id.clone(), user.id.as_str()),
            Holder::Key(hash) => (hash.to_string(), "key"),
        };
        let tidy = "DELETE FROM penstock_sessions WHERE until_ms <= $2 OR (holder = $1 AND id NOT IN \
                    (SELECT id FROM penstock_sessions WHERE holder = $1 ORDER BY until_ms DESC LIMIT 99))";
        database.run(tidy, with![&stored, now]).await?;
        database
            .run(
                "INSERT INTO penstock_sessions VALUES ($1, $2, $3, $4)",
                with![&id, &stored, org, until],
            )
            .await?;
        let claims =
            json!({"jti": id, "sub": subject, "org": org, "iat": now / 1000, "exp": until / 1000});
        let signed = format!("{HEADER}{}", BASE64.encode(claims.to_string()));
        Ok(format!(
            "{signed}.{}",
            BASE64.encode(hmac::sign(&database.signing_key, signed.as_bytes()))
        )
        .into())
    }

    pub async fn session(&self, token: &str, now: i64) -> Result<Session> {
        let database = self.database().await?;
        let id = verified_id(&database.signing_key, token).ok_or(Error::SignedOut)?;
        let text = "SELECT holder, org, until_ms, COALESCE(email, ''), COALESCE(name, '') FROM penstock_sessions s \
                    LEFT JOIN penstock_users u ON u.id = holder WHERE s.id = $1 AND until_ms > $2";
        let [holder, org, until, email, name] = database
            .rows(text, with![&id, now])
            .await?
            .pop()
            .ok_or(Error::SignedOut)?;
        let holder = holder.parse().map(Holder::Key).unwrap_or_else(|_| {
            Holder::User(User {
                id: holder,
                email,
                name,
            })
        });
        Ok(Session {
            id,
            holder,
            org,
            until: until.parse().unwrap_or(now),
        })
    }

    pub async fn end_session(&self, id: &str) -> Result<()> {
        self.database()
            .await?
            .run("DELETE FROM penstock_sessions WHERE id = $1", with![id])
            .await
    }
}

fn verified_id(key: &hmac::Key, token: &str) -> Option<String> {
    let (signed, signature) = token.rsplit_once('.')?;
    hmac::verify(key, signed.as_bytes(), &BASE64.decode(signature).ok()?).ok()?;
    let claims: Value =
        serde_json::from_slice(&BASE64.decode(signed.strip_prefix(HEADER)?).ok()?).ok()?;
    claims["jti"].as_str().map(str::to_owned)
}
