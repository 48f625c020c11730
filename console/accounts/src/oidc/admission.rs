//! Decides whether someone whom the identity provider vouches for may come in.

use penstock_snapshot::{DEFAULT_NAME, Oidc};

use super::VerifiedIdentity;
use crate::database::{ExclusiveTransaction, params};
use crate::invitations::InvitationRow;
use crate::{Accounts, Error, KeyCheck, Result, User};

impl Accounts {
    /// Finds or makes the user, who joins if their address is invited or its domain is listed.
    ///
    /// An account with a password stays a separate one, since anyone may have signed up with that
    /// address.
    pub async fn admit(
        &self,
        identity: VerifiedIdentity,
        settings: &Oidc,
        key_works: KeyCheck<'_>,
        now: i64,
    ) -> Result<User> {
        let mut transaction = self.persistent_database().await?.begin().await?;
        let user = transaction.update_or_add_user(&identity).await?;

        // Only the Gateway's own organisation has chosen this provider. So no other's invitation
        // may draw people in.
        let use_up = "DELETE FROM penstock_invitations \
                      WHERE org = $1 AND email = $2 AND until_ms > $3 RETURNING *";
        let invitation: Option<InvitationRow> = transaction
            .fetch_optional(use_up, params![DEFAULT_NAME, &identity.email, now])
            .await?;
        if let Some(role) = invitation.and_then(|row| row.granted_role(key_works)) {
            transaction
                .add_member(&user.id, DEFAULT_NAME, role, now)
                .await?;
        }

        let domain = identity.email.domain();
        if settings.domains.iter().any(|listed| listed == domain) {
            // Unlike an invitation, this does not bring back someone who was removed.
            let join = "INSERT INTO penstock_members (user_id, org, role, since_ms) \
                        VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING";
            let role = settings.role.name();
            transaction
                .execute(join, params![&user.id, DEFAULT_NAME, role, now])
                .await?;
        }

        if !transaction.is_in_any_org(&user.id).await? {
            let why = "this email address is not invited; ask an Admin for an invitation";
            return Err(Error::Denied(why));
        }
        transaction.commit().await?;
        Ok(user)
    }
}

impl ExclusiveTransaction {
    async fn update_or_add_user(&mut self, identity: &VerifiedIdentity) -> Result<User> {
        let VerifiedIdentity { login, email, name } = identity;
        let update = "UPDATE penstock_users SET email = $2, name = $3 WHERE login = $1 \
                      RETURNING id, email, name";
        if let Some(user) = self
            .fetch_optional(update, params![login, email, name])
            .await?
        {
            return Ok(user);
        }
        let user = User::new(email, name)?;
        self.add_user(&user, login, "").await?;
        Ok(user)
    }
}
