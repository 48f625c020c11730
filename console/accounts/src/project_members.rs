//! Which of an organisation's members belong to each of its projects.

use std::collections::BTreeMap;

use penstock_snapshot::Role;
use serde::Deserialize;

use crate::database::params;
use crate::members::{MemberRow, ROLE_TOO_HIGH, RoleRow};
use crate::{Accounts, Error, Member, Result};

const PROJECT_ROLES: [Role; 3] = [Role::Owner, Role::Admin, Role::Member];

/// Names one user in one project.
#[derive(Clone, Copy)]
pub struct ProjectMemberId<'a> {
    pub org: &'a str,
    pub project: &'a str,
    pub user: &'a str,
}

impl Accounts {
    /// Returns the user's role in each project that they belong to.
    pub async fn projects_of(&self, org: &str, user: &str) -> Result<BTreeMap<String, Role>> {
        #[derive(Deserialize)]
        struct ProjectRow {
            project: String,
            role: String,
        }

        let select = "SELECT project, role FROM penstock_project_members \
                      WHERE org = $1 AND user_id = $2";
        let database = self.database().await?;
        let mut roles = BTreeMap::new();
        for row in database
            .fetch_all::<ProjectRow>(select, params![org, user])
            .await?
        {
            if let Some(role) = Role::named(&row.role) {
                roles.insert(row.project, role);
            }
        }
        Ok(roles)
    }

    /// Returns a project's members, sorted by email address.
    pub async fn project_members(&self, org: &str, project: &str) -> Result<Vec<Member>> {
        let select = "SELECT id, email, name, role \
                      FROM penstock_project_members JOIN penstock_users ON id = user_id \
                      WHERE org = $1 AND project = $2 ORDER BY email";
        let database = self.database().await?;
        let rows = database.fetch_all(select, params![org, project]).await?;
        Ok(rows
            .into_iter()
            .filter_map(MemberRow::into_member)
            .collect())
    }

    /// Gives one of the organisation's members a role in a project, or takes it away with `None`.
    ///
    /// `actor_role` is the role in that project of whoever asks.
    pub async fn set_project_role(
        &self,
        member: ProjectMemberId<'_>,
        new_role: Option<Role>,
        actor_role: Role,
    ) -> Result<()> {
        if new_role.is_some_and(|role| !PROJECT_ROLES.contains(&role)) {
            return Err(Error::invalid("role", "must be owner, admin or member"));
        }
        let ProjectMemberId { org, project, user } = member;
        let mut transaction = self.database().await?.begin().await?;
        // This fails for someone outside the organisation.
        transaction.role_of(user, org).await?;

        let delete = "DELETE FROM penstock_project_members \
                      WHERE org = $1 AND project = $2 AND user_id = $3 RETURNING role";
        let deleted: Option<RoleRow> = transaction
            .fetch_optional(delete, params![org, project, user])
            .await?;
        let old_role = deleted.and_then(|row| Role::named(&row.role));
        if old_role.max(new_role) > Some(actor_role) {
            return Err(Error::Denied(ROLE_TOO_HIGH));
        }

        if let Some(role) = new_role {
            let insert = "INSERT INTO penstock_project_members (org, user_id, project, role) \
                          VALUES ($1, $2, $3, $4)";
            transaction
                .execute(insert, params![org, user, project, role.name()])
                .await?;
        } else if old_role.is_none() {
            return Err(Error::Missing("member"));
        }
        transaction.commit().await
    }

    /// Removes a project's members, so that a later project of this name starts without any.
    pub async fn forget_project(&self, org: &str, project: &str) -> Result<()> {
        let delete = "DELETE FROM penstock_project_members WHERE org = $1 AND project = $2";
        self.database()
            .await?
            .execute(delete, params![org, project])
            .await
    }
}
