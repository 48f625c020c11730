//! Who belongs to an organisation, and to its projects.

use std::collections::BTreeMap;

use penstock_snapshot::Role;

use crate::database::{Transaction, with};
use crate::{Accounts, Error, Result, User};

/// An organisation, as one of its members knows it.
#[derive(Clone, Debug)]
pub struct Membership {
    pub org: String,
    pub slug: String,
    pub name: String,
    pub role: Role,
}

pub struct Member {
    pub user: User,
    pub role: Role,
}

impl Transaction {
    /// Someone who is a member keeps their role.
    pub(crate) async fn add_member(
        &mut self,
        user: &str,
        org: &str,
        role: Role,
        now: i64,
    ) -> Result<()> {
        let text = "INSERT INTO penstock_members AS m VALUES ($1, $2, $3, $4) \
                    ON CONFLICT (user_id, org) DO UPDATE SET role = $3, since_ms = $4 WHERE m.role = ''";
        self.run(text, with![user, org, role.name(), now]).await
    }

    async fn role(&mut self, user: &str, org: &str) -> Result<Role> {
        let text = "SELECT role FROM penstock_members WHERE user_id = $1 AND org = $2";
        self.rows(text, with![user, org])
            .await?
            .pop()
            .and_then(|[role]| Role::named(&role))
            .ok_or(Error::Missing("member"))
    }
}

fn members(rows: Vec<[String; 4]>) -> Vec<Member> {
    let member = |[id, email, name, role]: [String; 4]| {
        Some(Member {
            user: User { id, email, name },
            role: Role::named(&role)?,
        })
    };
    rows.into_iter().filter_map(member).collect()
}

impl Accounts {
    /// In the order that the user joined them.
    pub async fn memberships(&self, user: &str) -> Result<Vec<Membership>> {
        let text = "SELECT org, COALESCE(slug, org), COALESCE(name, org), role FROM penstock_members \
                    LEFT JOIN penstock_orgs ON id = org WHERE user_id = $1 ORDER BY since_ms, org";
        let membership = |[org, slug, name, role]: [String; 4]| {
            Some(Membership {
                org,
                slug,
                name,
                role: Role::named(&role)?,
            })
        };
        Ok(self
            .database()
            .await?
            .rows(text, with![user])
            .await?
            .into_iter()
            .filter_map(membership)
            .collect())
    }

    pub async fn members(&self, org: &str) -> Result<Vec<Member>> {
        let text = "SELECT id, email, name, role FROM penstock_members JOIN penstock_users ON id = user_id \
                    WHERE org = $1 ORDER BY email";
        Ok(members(
            self.database().await?.rows(text, with![org]).await?,
        ))
    }

    /// Gives a member another role, or removes them, on behalf of someone with the role `by`.
    pub async fn set_role(
        &self,
        org: &str,
        user: &str,
        role: Option<Role>,
        by: Role,
    ) -> Result<User> {
        let mut transaction = self.database().await?.begin().await?;
        let present = transaction.role(user, org).await?;
        if present > by || role > Some(by) {
            return Err(Error::Denied(
                "nobody gives or takes a role above their own",
            ));
        }
        let others = "SELECT user_id FROM penstock_members WHERE org = $1 AND user_id <> $2 AND role = 'Owner'";
        if present == Role::Owner
            && role != Some(Role::Owner)
            && !transaction.any(others, with![org, user]).await?
        {
            return Err(Error::Conflict(
                "this is the last Owner; make someone else one first".into(),
            ));
        }
        let found = transaction
            .rows(
                "SELECT id, email, name FROM penstock_users WHERE id = $1",
                with![user],
            )
            .await?
            .pop();
        let update = "UPDATE penstock_members SET role = $3 WHERE org = $1 AND user_id = $2";
        transaction
            .run(update, with![org, user, role.map_or("", Role::name)])
            .await?;
        // Or they could come back through one of their own.
        if role < Some(present) {
            transaction
                .run(
                    "DELETE FROM penstock_invitations WHERE org = $1 AND inviter = $2",
                    with![org, user],
                )
                .await?;
        }
        if role.is_none() {
            for text in [
                "DELETE FROM penstock_sessions WHERE org = $1 AND holder = $2",
                "DELETE FROM penstock_project_members WHERE org = $1 AND user_id = $2",
                "DELETE FROM penstock_invitations WHERE org = $1 AND email IN (SELECT email FROM penstock_users WHERE id = $2)",
            ] {
                transaction.run(text, with![org, user]).await?;
            }
            // This frees the address, so that whoever has lost a password can be invited afresh.
            let forget = "DELETE FROM penstock_users WHERE id = $1 AND password <> '' \
                          AND NOT EXISTS (SELECT 1 FROM penstock_members WHERE user_id = $1 AND role <> '') RETURNING id";
            if transaction.any(forget, with![user]).await? {
                transaction
                    .run(
                        "DELETE FROM penstock_members WHERE user_id = $1",
                        with![user],
                    )
                    .await?;
            }
        }
        transaction.commit().await?;
        found.map(User::read).ok_or(Error::Missing("member"))
    }

    /// The user's role in each project that they belong to.
    pub async fn projects_of(&self, org: &str, user: &str) -> Result<BTreeMap<String, Role>> {
        let text =
            "SELECT project, role FROM penstock_project_members WHERE org = $1 AND user_id = $2";
        let rows = self.database().await?.rows(text, with![org, user]).await?;
        Ok(rows
            .into_iter()
            .filter_map(|[project, role]| Some((project, Role::named(&role)?)))
            .collect())
    }

    pub async fn project_members(&self, org: &str, project: &str) -> Result<Vec<Member>> {
        let text = "SELECT id, email, name, role FROM penstock_project_members JOIN penstock_users ON id = user_id \
                    WHERE org = $1 AND project = $2 ORDER BY email";
        Ok(members(
            self.database()
                .await?
                .rows(text, with![org, project])
                .await?,
        ))
    }

    /// Puts one of the organisation's members into a project or takes them out, for someone with the role `by` in it.
    pub async fn set_project_role(
        &self,
        [org, project, user]: [&str; 3],
        role: Option<Role>,
        by: Role,
    ) -> Result<()> {
        if role.is_some_and(|role| !matches!(role, Role::Owner | Role::Admin | Role::Member)) {
            return Err(Error::invalid("role", "must be owner, admin or member"));
        }
        let mut transaction = self.database().await?.begin().await?;
        transaction.role(user, org).await?;
        let take = "DELETE FROM penstock_project_members WHERE org = $1 AND project = $2 AND user_id = $3 RETURNING role";
        let present = transaction
            .rows(take, with![org, project, user])
            .await?
            .pop()
            .and_then(|[it]| Role::named(&it));
        match role {
            _ if present.max(role) > Some(by) => {
                return Err(Error::Denied(
                    "nobody gives or takes a role above their own",
                ));
            }
            None if present.is_none() => return Err(Error::Missing("member")),
            None => {}
            Some(role) => {
                let insert = "INSERT INTO penstock_project_members VALUES ($1, $2, $3, $4)";
                transaction
                    .run(insert, with![org, user, project, role.name()])
                    .await?;
            }
        }
        transaction.commit().await
    }

    /// So that a later project of this name starts without members.
    pub async fn forget_project(&self, org: &str, project: &str) -> Result<()> {
        let text = "DELETE FROM penstock_project_members WHERE org = $1 AND project = $2";
        self.database().await?.run(text, with![org, project]).await
    }
}
