//! Who belongs to an organisation, and in which role.
//!
//! Someone who was removed keeps a row with an empty role, so that their email address's domain
//! does not let them in again. No [`Role`] has that name, so such rows are left out when read.

use penstock_snapshot::Role;
use serde::Deserialize;

use crate::database::{ExclusiveTransaction, params};
use crate::{Accounts, Error, Result, User};

pub(crate) const ROLE_TOO_HIGH: &str = "nobody gives or takes a role above their own";

/// An organisation, as one of its members knows it.
#[derive(Clone, Debug)]
pub struct Membership {
    pub org: String,
    pub slug: String,
    pub name: String,
    pub role: Role,
}

/// A user, with their role in an organisation or a project.
pub struct Member {
    pub user: User,
    pub role: Role,
}

#[derive(Deserialize)]
pub(crate) struct RoleRow {
    pub role: String,
}

#[derive(Deserialize)]
pub(crate) struct MemberRow {
    #[serde(flatten)]
    user: User,
    role: String,
}

impl MemberRow {
    pub fn into_member(self) -> Option<Member> {
        let role = Role::named(&self.role)?;
        Some(Member {
            user: self.user,
            role,
        })
    }
}

#[derive(Deserialize)]
struct MembershipRow {
    org: String,
    slug: String,
    name: String,
    role: String,
}

impl MembershipRow {
    fn into_membership(self) -> Option<Membership> {
        Some(Membership {
            role: Role::named(&self.role)?,
            org: self.org,
            slug: self.slug,
            name: self.name,
        })
    }
}

impl Accounts {
    /// Returns a user's organisations, in the order that the user joined them.
    pub async fn memberships(&self, user: &str) -> Result<Vec<Membership>> {
        // An organisation that only resources name has no row of its own.
        let select = "SELECT org, COALESCE(slug, org) AS slug, COALESCE(name, org) AS name, role \
                      FROM penstock_members LEFT JOIN penstock_orgs ON id = org \
                      WHERE user_id = $1 ORDER BY since_ms, org";
        let database = self.database().await?;
        let rows = database.fetch_all(select, params![user]).await?;
        Ok(rows
            .into_iter()
            .filter_map(MembershipRow::into_membership)
            .collect())
    }

    /// Returns an organisation's members, sorted by email address.
    pub async fn members(&self, org: &str) -> Result<Vec<Member>> {
        let select = "SELECT id, email, name, role \
                      FROM penstock_members JOIN penstock_users ON id = user_id \
                      WHERE org = $1 ORDER BY email";
        let database = self.database().await?;
        let rows = database.fetch_all(select, params![org]).await?;
        Ok(rows
            .into_iter()
            .filter_map(MemberRow::into_member)
            .collect())
    }

    /// Gives a member another role, or removes them if it is `None`, and returns the member.
    pub async fn set_role(
        &self,
        org: &str,
        user: &str,
        new_role: Option<Role>,
        actor_role: Role,
    ) -> Result<User> {
        let mut transaction = self.database().await?.begin().await?;
        let old_role = transaction.role_of(user, org).await?;
        if old_role > actor_role || new_role > Some(actor_role) {
            return Err(Error::Denied(ROLE_TOO_HIGH));
        }
        let loses_role = new_role < Some(old_role);
        if loses_role && old_role == Role::Owner {
            transaction.require_other_owner(user, org).await?;
        }

        let select = "SELECT id, email, name FROM penstock_users WHERE id = $1";
        let member = transaction.fetch_optional(select, params![user]).await?;
        let update = "UPDATE penstock_members SET role = $3 WHERE org = $1 AND user_id = $2";
        let stored_role = new_role.map_or("", Role::name);
        transaction
            .execute(update, params![org, user, stored_role])
            .await?;

        if loses_role {
            // Otherwise they could win the role back through an invitation of their own.
            let withdraw = "DELETE FROM penstock_invitations WHERE org = $1 AND inviter = $2";
            transaction.execute(withdraw, params![org, user]).await?;
        }
        if new_role.is_none() {
            transaction.end_access(user, org).await?;
            transaction.forget_if_in_no_org(user).await?;
        }
        transaction.commit().await?;
        member.ok_or(Error::Missing("member"))
    }
}

impl ExclusiveTransaction {
    /// Adds a user to an organisation. Someone who is a member already keeps their role.
    pub(crate) async fn add_member(
        &mut self,
        user: &str,
        org: &str,
        role: Role,
        now: i64,
    ) -> Result<()> {
        let upsert = "INSERT INTO penstock_members AS stored (user_id, org, role, since_ms) \
                      VALUES ($1, $2, $3, $4) ON CONFLICT (user_id, org) \
                      DO UPDATE SET role = $3, since_ms = $4 WHERE stored.role = ''";
        self.execute(upsert, params![user, org, role.name(), now])
            .await?;
        Ok(())
    }

    /// Returns a member's role. It is an error if the user is no member.
    pub(crate) async fn role_of(&mut self, user: &str, org: &str) -> Result<Role> {
        let select = "SELECT role FROM penstock_members WHERE user_id = $1 AND org = $2";
        let row: Option<RoleRow> = self.fetch_optional(select, params![user, org]).await?;
        let role = row.and_then(|row| Role::named(&row.role));
        role.ok_or(Error::Missing("member"))
    }

    pub(crate) async fn is_in_any_org(&mut self, user: &str) -> Result<bool> {
        let select = "SELECT org FROM penstock_members WHERE user_id = $1 AND role <> ''";
        self.exists(select, params![user]).await
    }

    async fn require_other_owner(&mut self, user: &str, org: &str) -> Result<()> {
        let select = "SELECT user_id FROM penstock_members \
                      WHERE org = $1 AND user_id <> $2 AND role = 'Owner'";
        if self.exists(select, params![org, user]).await? {
            return Ok(());
        }
        Err(Error::Conflict(
            "this is the last Owner; make someone else one first".into(),
        ))
    }

    /// Deletes a removed member's sessions, their roles in projects, and invitations to them.
    async fn end_access(&mut self, user: &str, org: &str) -> Result<()> {
        for delete in [
            "DELETE FROM penstock_sessions WHERE org = $1 AND holder = $2",
            "DELETE FROM penstock_project_members WHERE org = $1 AND user_id = $2",
            "DELETE FROM penstock_invitations \
             WHERE org = $1 AND email IN (SELECT email FROM penstock_users WHERE id = $2)",
        ] {
            self.execute(delete, params![org, user]).await?;
        }
        Ok(())
    }

    /// Deletes an account with a password, so that whoever has lost theirs can be invited afresh.
    async fn forget_if_in_no_org(&mut self, user: &str) -> Result<()> {
        if self.is_in_any_org(user).await? {
            return Ok(());
        }
        let delete_user = "DELETE FROM penstock_users WHERE id = $1 AND password <> ''";
        if self.execute(delete_user, params![user]).await? > 0 {
            let delete_rows = "DELETE FROM penstock_members WHERE user_id = $1";
            self.execute(delete_rows, params![user]).await?;
        }
        Ok(())
    }
}
