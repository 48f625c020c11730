//! Sessions, whose tokens are signed JWTs that last a day.
//!
//! Each session also has a row, so that signing out or removing someone ends it at once.

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use penstock_snapshot::TokenHash;
use secrecy::SecretString;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::database::params;
use crate::{Accounts, DAY, Error, Result, User, random_hex};

/// This is `{"alg":"HS256","typ":"JWT"}`. No other header is read, so a token cannot choose its
/// algorithm.
const TOKEN_HEADER: &str = "eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9.";
const LIFETIME: i64 = DAY;
/// Beyond this many, an owner's oldest sessions end.
const MAX_SESSIONS_PER_OWNER: i64 = 100;

#[derive(Clone)]
pub struct Session {
    pub id: String,
    pub owner: SessionOwner,
    pub org: String,
    /// When the session ends.
    pub until: i64,
}

/// Who has signed in.
#[derive(Clone)]
pub enum SessionOwner {
    User(User),
    /// Someone who signed in with this token of a gateway key.
    Key(TokenHash),
}

#[derive(Deserialize)]
struct SessionRow {
    /// A user's id, or the hash of a key's token.
    holder: String,
    org: String,
    until_ms: i64,
    email: String,
    name: String,
}

/// Returns whether the text has the shape of a session's token.
pub fn is_session_token(text: &str) -> bool {
    text.starts_with(TOKEN_HEADER)
}

impl Accounts {
    /// Starts a session, and returns its token.
    ///
    /// If it comes from another session, `until` is that one's end. So switching between
    /// organisations never prolongs a session.
    pub async fn start_session(
        &self,
        owner: &SessionOwner,
        org: &str,
        now: i64,
        until: Option<i64>,
    ) -> Result<SecretString> {
        let database = self.database().await?;
        let id = random_hex::<16>()?;
        let until = until.unwrap_or(now + LIFETIME);
        let holder = match owner {
            SessionOwner::User(user) => user.id.clone(),
            SessionOwner::Key(hash) => hash.to_string(),
        };

        let make_room = "DELETE FROM penstock_sessions WHERE until_ms <= $2 \
                         OR (holder = $1 AND id NOT IN (SELECT id FROM penstock_sessions \
                         WHERE holder = $1 ORDER BY until_ms DESC LIMIT $3))";
        database
            .execute(make_room, params![&holder, now, MAX_SESSIONS_PER_OWNER - 1])
            .await?;
        let insert = "INSERT INTO penstock_sessions (id, holder, org, until_ms) \
                      VALUES ($1, $2, $3, $4)";
        database
            .execute(insert, params![&id, &holder, org, until])
            .await?;

        // Anyone with the token can read its claims, so they do not have a key's hash.
        let subject = match owner {
            SessionOwner::User(user) => user.id.as_str(),
            SessionOwner::Key(_) => "key",
        };
        let claims = json!({
            "jti": id,
            "sub": subject,
            "org": org,
            "iat": now / 1000,
            "exp": until / 1000,
        });
        Ok(sign(&database.signing_key, &claims))
    }

    /// Returns the session of a token, unless the token is forged or the session has ended.
    pub async fn session(&self, token: &str, now: i64) -> Result<Session> {
        let database = self.database().await?;
        let id = verified_id(&database.signing_key, token).ok_or(Error::SignedOut)?;

        let select = "SELECT holder, org, until_ms, \
                      COALESCE(email, '') AS email, COALESCE(name, '') AS name \
                      FROM penstock_sessions s LEFT JOIN penstock_users u ON u.id = holder \
                      WHERE s.id = $1 AND until_ms > $2";
        let row = database.fetch_optional(select, params![&id, now]).await?;
        let row: SessionRow = row.ok_or(Error::SignedOut)?;

        let owner = match row.holder.parse() {
            Ok(hash) => SessionOwner::Key(hash),
            Err(_) => SessionOwner::User(User {
                id: row.holder,
                email: row.email,
                name: row.name,
            }),
        };
        Ok(Session {
            id,
            owner,
            org: row.org,
            until: row.until_ms,
        })
    }

    pub async fn end_session(&self, id: &str) -> Result<()> {
        let delete = "DELETE FROM penstock_sessions WHERE id = $1";
        self.database().await?.execute(delete, params![id]).await
    }
}

fn sign(key: &hmac::Key, claims: &Value) -> SecretString {
    let signed = format!("{TOKEN_HEADER}{}", BASE64.encode(claims.to_string()));
    let signature = BASE64.encode(hmac::sign(key, signed.as_bytes()));
    format!("{signed}.{signature}").into()
}

/// Returns the session's id from a token that this key has signed.
fn verified_id(key: &hmac::Key, token: &str) -> Option<String> {
    let (signed, signature) = token.rsplit_once('.')?;
    let signature = BASE64.decode(signature).ok()?;
    hmac::verify(key, signed.as_bytes(), &signature).ok()?;

    let payload = BASE64.decode(signed.strip_prefix(TOKEN_HEADER)?).ok()?;
    let claims: Value = serde_json::from_slice(&payload).ok()?;
    claims["jti"].as_str().map(str::to_owned)
}
