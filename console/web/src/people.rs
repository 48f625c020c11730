//! What people do once they have signed in: to their own account, to the organisation's members,
//! and to its projects. The API and the pages share it.

use penstock_accounts::{
    AuditEvent, Email, Error, Invitation, IssuedInvitation, Member, Membership, PasswordChange,
    ProjectMemberId, SessionOwner, User,
};
use penstock_ledger::{Dimension, Filter};
use penstock_manage::projects::{self, ProjectFields};
use penstock_manage::{Capability, keys};
use penstock_record::now;
use penstock_snapshot::{Role, TokenHash};

use crate::changes::AppliedChange;
use crate::failure::Failure;
use crate::identity::Identity;
use crate::sign_in::NewSession;

/// Reads the name of a role from a request.
pub(crate) fn parse_role(name: &str) -> Result<Role, Failure> {
    let why = "must be owner, admin, manager, developer, member or viewer";
    Role::named(name).ok_or_else(|| Failure::invalid("role", why))
}

/// The caller's own account.
impl Identity {
    /// Lists the caller's organisations. A key has only its own.
    pub async fn memberships(&self) -> Result<Vec<Membership>, Failure> {
        if let Some(user) = self.user() {
            return Ok(self.console.accounts()?.memberships(&user.id).await?);
        }
        let org = &self.actor.org;
        Ok(vec![Membership {
            org: org.clone(),
            slug: org.clone(),
            name: org.clone(),
            role: self.actor.role(),
        }])
    }

    /// Starts a session in another of the person's organisations. It ends when this one would.
    pub async fn switch_org(&self, org: &str) -> Result<NewSession, Failure> {
        let (user, session) = self.require_person()?;
        let mut memberships = self.memberships().await?.into_iter();
        let membership = memberships
            .find(|membership| membership.org == org)
            .ok_or(Failure::missing("organisation"))?;

        let accounts = self.console.accounts()?;
        let owner = SessionOwner::User(user.clone());
        let token = accounts
            .start_session(&owner, org, now(), Some(session.until))
            .await?;
        Ok(NewSession {
            user: user.clone(),
            membership,
            token,
        })
    }

    pub async fn log_out(&self) -> Result<(), Failure> {
        if let Some(session) = &self.session {
            self.console.accounts()?.end_session(&session.id).await?;
        }
        Ok(())
    }

    /// Changes the person's password, and ends their other sessions.
    pub async fn change_password(&self, old: &str, new: &str) -> Result<(), Failure> {
        let (user, session) = self.require_person()?;
        let accounts = self.console.accounts()?;
        accounts.count_attempt(self.client.address, now()).await?;

        let change = PasswordChange {
            old: old.into(),
            new: new.into(),
        };
        accounts.change_password(user, &session.id, &change).await?;
        self.audit("password.change", "").await;
        Ok(())
    }
}

/// The organisation's members, invitations and audit log.
impl Identity {
    pub async fn members(&self) -> Result<Vec<Member>, Failure> {
        self.require(Capability::Members)?;
        Ok(self.console.accounts()?.members(&self.actor.org).await?)
    }

    pub async fn set_role(&self, user_id: &str, role: Role) -> Result<(), Failure> {
        let user = self.write_role(user_id, Some(role)).await?;
        let target = format!("{} as {}", user.email, role.name());
        self.audit("member.role", &target).await;
        Ok(())
    }

    /// Removes a member, and returns the ids of the keys whose tokens they have seen. Those keys
    /// belong to the organisation, and go on working.
    pub async fn remove_member(&self, user_id: &str) -> Result<Vec<String>, Failure> {
        let user = self.write_role(user_id, None).await?;
        self.audit("member.remove", &user.email).await;

        // The member is gone by now, so a failure to list the keys does not fail the request.
        let Ok(inventory) = self.inventory().await else {
            return Ok(Vec::new());
        };
        let keys = keys::list(&inventory, &self.actor).unwrap_or_default();
        let seen = keys
            .into_iter()
            .filter(|key| key.seen_by.contains(&user.email));
        Ok(seen.map(|key| key.id).collect())
    }

    /// Gives a member a role, or removes them if it is `None`.
    async fn write_role(&self, user_id: &str, role: Option<Role>) -> Result<User, Failure> {
        self.require(Capability::Members)?;
        let accounts = self.console.accounts()?;
        let own_role = self.actor.role();
        Ok(accounts
            .set_role(&self.actor.org, user_id, role, own_role)
            .await?)
    }

    pub async fn invitations(&self) -> Result<Vec<Invitation>, Failure> {
        self.require(Capability::Members)?;
        let accounts = self.console.accounts()?;
        let key_works = |token: &TokenHash| self.console.key_works(token);
        Ok(accounts
            .invitations(&self.actor.org, &key_works, now())
            .await?)
    }

    pub async fn invite(&self, email: &str, role: Role) -> Result<IssuedInvitation, Failure> {
        self.require(Capability::Members)?;
        if role > self.actor.role() {
            return Err(Error::Denied("nobody gives or takes a role above their own").into());
        }
        let email: Email = email.parse()?;
        let inviter = match (self.user(), self.caller.key()) {
            (Some(user), _) => user.id.clone(),
            (None, Some(key)) => key.hash.to_string(),
            (None, None) => self.actor.name.clone(),
        };

        let accounts = self.console.accounts()?;
        let invited = accounts
            .invite(&self.actor.org, &email, role, &inviter, now())
            .await?;
        let target = format!("{} as {}", email.as_ref(), role.name());
        self.audit("invitation.create", &target).await;
        Ok(invited)
    }

    pub async fn withdraw_invitation(&self, id: &str) -> Result<(), Failure> {
        self.require(Capability::Members)?;
        let accounts = self.console.accounts()?;
        let email = accounts.withdraw(&self.actor.org, id).await?;
        self.audit("invitation.withdraw", &email).await;
        Ok(())
    }

    /// Returns a page of the audit log. `before` is the id of the previous page's last event.
    pub async fn audit_events(
        &self,
        before: Option<&str>,
        limit: usize,
    ) -> Result<Vec<AuditEvent>, Failure> {
        self.require(Capability::Members)?;
        let accounts = self.console.accounts()?;
        Ok(accounts.events(&self.actor.org, before, limit).await?)
    }
}

/// Projects and their members.
impl Identity {
    /// Makes a project. A Manager becomes its Owner; the organisation's Admins need no role in it.
    pub async fn create_project(
        &self,
        fields: &ProjectFields,
    ) -> Result<AppliedChange<()>, Failure> {
        self.require(Capability::Projects)?;
        let identity = self.clone();
        let fields = fields.clone();
        // This has a task of its own, so that a caller who disconnects still gets their role.
        let task = tokio::spawn(async move { identity.write_project_and_owner(&fields).await });
        task.await.map_err(|_| Failure::cut_short())?
    }

    async fn write_project_and_owner(
        &self,
        fields: &ProjectFields,
    ) -> Result<AppliedChange<()>, Failure> {
        let accounts = self.console.accounts()?;
        let org = &self.actor.org;
        let id = projects::id(&self.actor, fields)?;
        let owner = self.user().filter(|_| self.actor.project_roles().is_some());
        if owner.is_some() {
            self.require_no_logged_requests(&id).await?;
        }

        let change = self
            .change(|inventory, actor| projects::create(inventory, actor, fields))
            .await?;
        // An earlier project of this name may have left members behind.
        accounts.forget_project(org, &id).await?;
        if let Some(user) = owner {
            let member = ProjectMemberId {
                org,
                project: &id,
                user: &user.id,
            };
            accounts
                .set_project_role(member, Some(Role::Owner), Role::Owner)
                .await?;
        }
        Ok(change)
    }

    /// Refuses a project name that the log has requests of. The log outlives a project, so whoever
    /// took the name of a deleted one could read its requests.
    async fn require_no_logged_requests(&self, project: &str) -> Result<(), Failure> {
        let Some(store) = self.console.proxy.ledger.store() else {
            return Ok(());
        };
        let filter = Filter::org(&self.actor.org).with(Dimension::Project, Some(project));
        if store.total(&filter).await?.requests > 0 {
            let message =
                format!("the log has requests of a project {project}; choose another slug");
            return Err(Error::Conflict(message).into());
        }
        Ok(())
    }

    pub async fn delete_project(&self, id: &str) -> Result<(), Failure> {
        self.change(|inventory, actor| projects::delete(inventory, actor, id))
            .await?;
        let accounts = self.console.accounts()?;
        Ok(accounts.forget_project(&self.actor.org, id).await?)
    }

    pub async fn project_members(&self, project: &str) -> Result<Vec<Member>, Failure> {
        self.require_project_admin(project).await?;
        let accounts = self.console.accounts()?;
        Ok(accounts.project_members(&self.actor.org, project).await?)
    }

    /// Gives a member of the organisation a role in a project, or takes it away if it is `None`.
    pub async fn set_project_role(
        &self,
        project: &str,
        id_or_email: &str,
        role: Option<Role>,
    ) -> Result<(), Failure> {
        let own_role = self.require_project_admin(project).await?;
        if self.user().is_none() {
            self.require(Capability::Members)?;
        }
        let user = self.find_member(id_or_email).await?;

        let member = ProjectMemberId {
            org: &self.actor.org,
            project,
            user: &user.id,
        };
        let accounts = self.console.accounts()?;
        accounts.set_project_role(member, role, own_role).await?;

        let role_name = role.map_or("no member", Role::name);
        let target = format!("{} in {project} as {role_name}", user.email);
        self.audit("project.member", &target).await;
        Ok(())
    }

    /// Returns the actor's role in a project, and refuses one below Admin.
    async fn require_project_admin(&self, project: &str) -> Result<Role, Failure> {
        let inventory = self.inventory().await?;
        let (_, role) = projects::require_role(&inventory, &self.actor, project, Role::Admin)?;
        Ok(role)
    }

    async fn find_member(&self, id_or_email: &str) -> Result<User, Failure> {
        let wanted = id_or_email.trim().to_lowercase();
        let members = self.console.accounts()?.members(&self.actor.org).await?;
        let users = members.into_iter().map(|member| member.user);
        let mut matching = users.filter(|user| user.id == wanted || user.email == wanted);

        let user = matching.next().ok_or(Failure::missing("member"))?;
        if matching.next().is_some() {
            let why = "is the address of two accounts; give the member's id";
            return Err(Failure::invalid("user", why));
        }
        Ok(user)
    }
}
