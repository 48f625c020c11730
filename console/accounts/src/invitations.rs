//! The way into an organisation. Penstock sends no mail: whoever invites passes the token on.

use penstock_ledger::DAY;
use penstock_snapshot::{Role, TokenHash};
use secrecy::{ExposeSecret, SecretString};

use crate::database::with;
use crate::{Accounts, Email, Error, Result, User, password, random};

const LIFETIME: i64 = 7 * DAY;
const MOST_PENDING: usize = 1000;

pub struct Invitation {
    pub id: String,
    pub email: String,
    pub role: Role,
    pub until: i64,
}

/// Whether a gateway key's token still works. A key's invitations end with it.
pub type KeyCheck<'a> = &'a (dyn Fn(&TokenHash) -> bool + Sync);

/// An inviter is a user's id, or the hash of a key's token. A user's invitations are deleted when they lose their role.
pub(crate) fn still_invites(inviter: &str, works: KeyCheck<'_>) -> bool {
    inviter.parse().ok().is_none_or(|hash| works(&hash))
}

fn hash(token: &SecretString) -> String {
    TokenHash::of(token.expose_secret().trim().as_bytes()).to_string()
}

impl Accounts {
    /// Replaces any earlier one for this address. The token is kept only as its hash.
    pub async fn invite(
        &self,
        org: &str,
        email: &Email,
        role: Role,
        inviter: &str,
        now: i64,
    ) -> Result<(Invitation, SecretString)> {
        let (id, token) = (
            format!("inv_{}", random::<12>()?),
            SecretString::from(random::<32>()?),
        );
        let (mut transaction, until) = (self.lasting().await?.begin().await?, now + LIFETIME);
        let replace =
            "DELETE FROM penstock_invitations WHERE until_ms <= $3 OR (org = $1 AND email = $2)";
        transaction.run(replace, with![org, email, now]).await?;
        let pending = transaction
            .rows::<1>(
                "SELECT id FROM penstock_invitations WHERE org = $1",
                with![org],
            )
            .await?;
        if pending.len() >= MOST_PENDING {
            return Err(Error::Conflict(format!(
                "{MOST_PENDING} invitations are open; withdraw some first"
            )));
        }
        let insert = "INSERT INTO penstock_invitations VALUES ($1, $2, $3, $4, $5, $6, $7)";
        transaction
            .run(
                insert,
                with![&id, &hash(&token), org, email, role.name(), inviter, until],
            )
            .await?;
        transaction.commit().await?;
        Ok((
            Invitation {
                id,
                email: email.0.clone(),
                role,
                until,
            },
            token,
        ))
    }

    pub async fn invitations(
        &self,
        org: &str,
        works: KeyCheck<'_>,
        now: i64,
    ) -> Result<Vec<Invitation>> {
        let text = "SELECT id, email, role, inviter, until_ms FROM penstock_invitations \
                    WHERE org = $1 AND until_ms > $2 ORDER BY email";
        let invitation = |[id, email, role, inviter, until]: [String; 5]| {
            still_invites(&inviter, works).then_some(Invitation {
                id,
                email,
                role: Role::named(&role)?,
                until: until.parse().ok()?,
            })
        };
        Ok(self
            .database()
            .await?
            .rows(text, with![org, now])
            .await?
            .into_iter()
            .filter_map(invitation)
            .collect())
    }

    /// Returns the address that it was for.
    pub async fn withdraw(&self, org: &str, id: &str) -> Result<String> {
        let text = "DELETE FROM penstock_invitations WHERE org = $1 AND id = $2 RETURNING email";
        let [email] = self
            .database()
            .await?
            .rows(text, with![org, id])
            .await?
            .pop()
            .ok_or(Error::Missing("invitation"))?;
        Ok(email)
    }

    /// Uses up an invitation, and returns its organisation. Someone who has an account gives its password.
    pub async fn accept(
        &self,
        (email, name, password): (&Email, &str, &SecretString),
        token: &SecretString,
        works: KeyCheck<'_>,
        now: i64,
    ) -> Result<(User, String)> {
        let unknown = || {
            Error::invalid(
                "invitation",
                "is used up, has ended or is for another address; ask for a new one",
            )
        };
        let (database, token) = (self.lasting().await?, hash(token));
        let find = "SELECT id, inviter FROM penstock_invitations WHERE hash = $1 AND email = $2 AND until_ms > $3";
        let found = database.rows(find, with![&token, email, now]).await?.pop();
        let [id, _] = found
            .filter(|[_, inviter]| still_invites(inviter, works))
            .ok_or_else(unknown)?;
        let (user, new_hash) = match self.with_login(&email.0).await? {
            Some((user, hash)) => password::verify(password, Some(&hash))
                .await
                .map(|()| (user, None))?,
            None => (
                User::new(email, name)?,
                Some(password::hash("password", password).await?),
            ),
        };
        let mut transaction = database.begin().await?;
        let take = "DELETE FROM penstock_invitations WHERE id = $1 RETURNING org, role";
        let [org, role] = transaction
            .rows(take, with![&id])
            .await?
            .pop()
            .ok_or_else(unknown)?;
        if let Some(hash) = new_hash {
            transaction.add_user(&user, &email.0, &hash).await?;
        }
        transaction
            .add_member(&user.id, &org, Role::named(&role).ok_or_else(unknown)?, now)
            .await?;
        transaction.commit().await.map(|()| (user, org))
    }
}
