//! The way into an organisation. Penstock sends no mail, so whoever invites passes the token on.

use penstock_snapshot::{Role, TokenHash};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use crate::database::params;
use crate::{Accounts, DAY, Email, Error, Joined, Newcomer, Result, User, password, random_hex};

const LIFETIME: i64 = 7 * DAY;
const MAX_OPEN_INVITATIONS: i64 = 1000;

pub struct Invitation {
    pub id: String,
    pub email: String,
    pub role: Role,
    /// When the invitation ends.
    pub until: i64,
}

/// A new invitation with its token, which cannot be had again.
pub struct IssuedInvitation {
    pub invitation: Invitation,
    pub token: SecretString,
}

/// Says whether a gateway key's token still works. A key's invitations end with it.
pub type KeyCheck<'a> = &'a (dyn Fn(&TokenHash) -> bool + Sync);

#[derive(Deserialize)]
pub(crate) struct InvitationRow {
    id: String,
    org: String,
    email: String,
    role: String,
    /// A user's id, or the hash of a key's token.
    inviter: String,
    until_ms: i64,
}

impl InvitationRow {
    /// Returns the role that the invitation gives, unless the key that made it has stopped working.
    ///
    /// A user's invitations need no such check. They are deleted when the user loses their role.
    pub fn granted_role(&self, key_works: KeyCheck<'_>) -> Option<Role> {
        match self.inviter.parse() {
            Ok(token_hash) if !key_works(&token_hash) => None,
            _ => Role::named(&self.role),
        }
    }
}

impl Accounts {
    /// Invites someone, in place of any earlier invitation. Only the token's hash is kept.
    pub async fn invite(
        &self,
        org: &str,
        email: &Email,
        role: Role,
        inviter: &str,
        now: i64,
    ) -> Result<IssuedInvitation> {
        let token = SecretString::from(random_hex::<32>()?);
        let id = format!("inv_{}", random_hex::<12>()?);
        let until = now + LIFETIME;

        let mut transaction = self.persistent_database().await?.begin().await?;
        let delete_stale = "DELETE FROM penstock_invitations \
                            WHERE until_ms <= $3 OR (org = $1 AND email = $2)";
        transaction
            .execute(delete_stale, params![org, email, now])
            .await?;

        let last_allowed = "SELECT id FROM penstock_invitations WHERE org = $1 LIMIT 1 OFFSET $2";
        if transaction
            .exists(last_allowed, params![org, MAX_OPEN_INVITATIONS - 1])
            .await?
        {
            let why = format!("{MAX_OPEN_INVITATIONS} invitations are open; withdraw some first");
            return Err(Error::Conflict(why));
        }

        let insert = "INSERT INTO penstock_invitations \
                      (id, hash, org, email, role, inviter, until_ms) \
                      VALUES ($1, $2, $3, $4, $5, $6, $7)";
        let hash = hash_token(&token);
        let values = params![&id, &hash, org, email, role.name(), inviter, until];
        transaction.execute(insert, values).await?;
        transaction.commit().await?;

        let email = email.as_str().to_owned();
        let invitation = Invitation {
            id,
            email,
            role,
            until,
        };
        Ok(IssuedInvitation { invitation, token })
    }

    /// Returns the invitations that can still be accepted, sorted by email address.
    pub async fn invitations(
        &self,
        org: &str,
        key_works: KeyCheck<'_>,
        now: i64,
    ) -> Result<Vec<Invitation>> {
        let select = "SELECT * FROM penstock_invitations \
                      WHERE org = $1 AND until_ms > $2 ORDER BY email";
        let database = self.database().await?;
        let mut invitations = Vec::new();
        for row in database
            .fetch_all::<InvitationRow>(select, params![org, now])
            .await?
        {
            if let Some(role) = row.granted_role(key_works) {
                invitations.push(Invitation {
                    id: row.id,
                    email: row.email,
                    role,
                    until: row.until_ms,
                });
            }
        }
        Ok(invitations)
    }

    /// Withdraws an invitation, and returns the email address that it was for.
    pub async fn withdraw(&self, org: &str, id: &str) -> Result<String> {
        let delete = "DELETE FROM penstock_invitations WHERE org = $1 AND id = $2 RETURNING *";
        let database = self.database().await?;
        let row: Option<InvitationRow> = database.fetch_optional(delete, params![org, id]).await?;
        Ok(row.ok_or(Error::Missing("invitation"))?.email)
    }

    /// Uses up an invitation. Someone who has an account already gives its password.
    pub async fn accept_invitation(
        &self,
        newcomer: Newcomer<'_>,
        token: &SecretString,
        key_works: KeyCheck<'_>,
        now: i64,
    ) -> Result<Joined> {
        let unusable = || {
            let why = "is used up, has ended or is for another address; ask for a new one";
            Error::invalid("invitation", why)
        };
        let Newcomer {
            email,
            name,
            password,
        } = newcomer;
        let database = self.persistent_database().await?;

        let select = "SELECT * FROM penstock_invitations \
                      WHERE hash = $1 AND email = $2 AND until_ms > $3";
        let found = database
            .fetch_optional(select, params![&hash_token(token), email, now])
            .await?;
        let invitation: InvitationRow = found.ok_or_else(unusable)?;
        let role = invitation.granted_role(key_works).ok_or_else(unusable)?;

        // bcrypt is slow, so it runs before the transaction that everyone else would wait for.
        let mut new_password_hash = None;
        let user = if let Some(stored) = self.find_login(email.as_str()).await? {
            password::verify(password, Some(&stored.password_hash)).await?;
            stored.user
        } else {
            let user = User::new(email, name)?;
            new_password_hash = Some(password::hash("password", password).await?);
            user
        };

        let mut transaction = database.begin().await?;
        let use_up = "DELETE FROM penstock_invitations WHERE id = $1";
        if transaction.execute(use_up, params![&invitation.id]).await? == 0 {
            return Err(unusable());
        }
        if let Some(hash) = new_password_hash {
            transaction.add_user(&user, email.as_str(), &hash).await?;
        }
        transaction
            .add_member(&user.id, &invitation.org, role, now)
            .await?;
        transaction.commit().await?;
        Ok(Joined {
            user,
            org: invitation.org,
        })
    }
}

fn hash_token(token: &SecretString) -> String {
    TokenHash::of(token.expose_secret().trim().as_bytes()).to_string()
}
