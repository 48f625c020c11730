//! What people do to accounts once they are in, for the API and the pages alike.

use penstock_accounts::{
    AuditEvent, Email, Error, Invitation, Member, Membership, PasswordChange, ProjectMemberId,
    SessionOwner,
};
use penstock_ledger::{Dimension, Filter};
use penstock_manage::projects::{self, ProjectFields};
use penstock_manage::{Capability, keys};
use penstock_record::now;
use penstock_snapshot::Role;
use secrecy::SecretString;

use crate::changes::Done;
use crate::entry::Admitted;
use crate::failure::Failure;
use crate::identity::Identity;

pub(crate) fn role(name: &str) -> Result<Role, Failure> {
    Role::named(name).ok_or_else(|| {
        Failure::invalid(
            "role",
            "must be owner, admin, manager, developer, member or viewer",
        )
    })
}

impl Identity {
    /// A key has only its own.
    pub async fn memberships(&self) -> Result<Vec<Membership>, Failure> {
        let (org, role) = (&self.actor.org, self.actor.key.role);
        match self.user() {
            Some(user) => Ok(self.console.accounts()?.memberships(&user.id).await?),
            None => Ok(vec![Membership {
                org: org.clone(),
                slug: org.clone(),
                name: org.clone(),
                role,
            }]),
        }
    }

    pub async fn switch_org(&self, org: &str) -> Result<Admitted, Failure> {
        let (user, session) = self.person()?;
        let membership = self
            .memberships()
            .await?
            .into_iter()
            .find(|it| it.org == org)
            .ok_or(Failure::missing("organisation"))?;
        let token = self
            .console
            .accounts()?
            .start_session(
                &SessionOwner::User(user.clone()),
                org,
                now(),
                Some(session.until),
            )
            .await?;
        Ok(Admitted {
            user: user.clone(),
            membership,
            token,
        })
    }

    pub async fn log_out(&self) -> Result<(), Failure> {
        match &self.session {
            Some(session) => Ok(self.console.accounts()?.end_session(&session.id).await?),
            None => Ok(()),
        }
    }

    pub async fn change_password(&self, old: &str, new: &str) -> Result<(), Failure> {
        let ((user, session), accounts) = (self.person()?, self.console.accounts()?);
        accounts.count_attempt(self.client.address, now()).await?;
        accounts
            .change_password(
                user,
                &session.id,
                &PasswordChange {
                    old: old.into(),
                    new: new.into(),
                },
            )
            .await?;
        self.note("password.change", "").await;
        Ok(())
    }

    pub async fn members(&self) -> Result<Vec<Member>, Failure> {
        self.require(Capability::Members)?;
        Ok(self.console.accounts()?.members(&self.actor.org).await?)
    }

    pub async fn set_role(&self, user: &str, role: Role) -> Result<(), Failure> {
        self.require(Capability::Members)?;
        let user = self
            .console
            .accounts()?
            .set_role(&self.actor.org, user, Some(role), self.actor.key.role)
            .await?;
        self.note("member.role", &format!("{} as {}", user.email, role.name()))
            .await;
        Ok(())
    }

    /// Returns the ids of the keys whose tokens they have seen, which are the organisation's and go on working.
    pub async fn remove_member(&self, user: &str) -> Result<Vec<String>, Failure> {
        self.require(Capability::Members)?;
        let user = self
            .console
            .accounts()?
            .set_role(&self.actor.org, user, None, self.actor.key.role)
            .await?;
        self.note("member.remove", &user.email).await;
        let all = self
            .inventory()
            .await
            .ok()
            .and_then(|inventory| keys::list(&inventory, &self.actor).ok())
            .unwrap_or_default();
        Ok(all
            .into_iter()
            .filter(|key| key.seen_by.contains(&user.email))
            .map(|key| key.id)
            .collect())
    }

    pub async fn invitations(&self) -> Result<Vec<Invitation>, Failure> {
        self.require(Capability::Members)?;
        Ok(self
            .console
            .accounts()?
            .invitations(&self.actor.org, &|it| self.console.key_works(it), now())
            .await?)
    }

    pub async fn invite(
        &self,
        email: &str,
        role: Role,
    ) -> Result<(Invitation, SecretString), Failure> {
        self.require(Capability::Members)?;
        if role > self.actor.key.role {
            return Err(Error::Denied("nobody gives or takes a role above their own").into());
        }
        let by_key = || {
            self.caller
                .key()
                .map_or(self.actor.name.clone(), |key| key.hash.to_string())
        };
        let (email, inviter): (Email, _) = (
            email.parse()?,
            self.user().map_or_else(by_key, |user| user.id.clone()),
        );
        let invited = self
            .console
            .accounts()?
            .invite(&self.actor.org, &email, role, &inviter, now())
            .await?;
        self.note(
            "invitation.create",
            &format!("{} as {}", email.as_ref(), role.name()),
        )
        .await;
        Ok((invited.invitation, invited.token))
    }

    pub async fn withdraw(&self, id: &str) -> Result<(), Failure> {
        self.require(Capability::Members)?;
        self.note(
            "invitation.withdraw",
            &self
                .console
                .accounts()?
                .withdraw(&self.actor.org, id)
                .await?,
        )
        .await;
        Ok(())
    }

    pub async fn events(
        &self,
        before: Option<&str>,
        limit: usize,
    ) -> Result<Vec<AuditEvent>, Failure> {
        self.require(Capability::Members)?;
        Ok(self
            .console
            .accounts()?
            .events(&self.actor.org, before, limit)
            .await?)
    }

    /// A Manager owns what they make. The organisation's Admins need no place in it.
    pub async fn create_project(&self, fields: &ProjectFields) -> Result<Done<()>, Failure> {
        self.require(Capability::Projects)?;
        let (identity, fields) = (self.clone(), fields.clone());
        // A task of its own, so that a caller who leaves does not lose their place in it.
        let making = tokio::spawn(async move { identity.make_project(&fields).await });
        making.await.map_err(|_| Failure::cut_short())?
    }

    async fn make_project(&self, fields: &ProjectFields) -> Result<Done<()>, Failure> {
        let (accounts, org, id) = (
            self.console.accounts()?,
            &self.actor.org,
            projects::id(&self.actor, fields)?,
        );
        let owner = self.user().filter(|_| self.actor.projects.is_some());
        // The log knows a project by its name, and outlives it.
        if let Some(store) = self
            .console
            .proxy
            .ledger
            .store()
            .filter(|_| owner.is_some())
            && store
                .total(&Filter::org(org).with(Dimension::Project, Some(&id)))
                .await?
                .requests
                > 0
        {
            return Err(Error::Conflict(format!(
                "the log has requests of a project {id}; choose another slug"
            ))
            .into());
        }
        let done = self
            .change(|inventory, actor| projects::create(inventory, actor, fields))
            .await?;
        accounts.forget_project(org, &id).await?;
        if let Some(user) = owner {
            accounts
                .set_project_role(
                    ProjectMemberId {
                        org,
                        project: &id,
                        user: &user.id,
                    },
                    Some(Role::Owner),
                    Role::Owner,
                )
                .await?;
        }
        Ok(done)
    }

    pub async fn delete_project(&self, id: &str) -> Result<(), Failure> {
        self.change(|inventory, actor| projects::delete(inventory, actor, id))
            .await?;
        Ok(self
            .console
            .accounts()?
            .forget_project(&self.actor.org, id)
            .await?)
    }

    pub async fn project_members(&self, project: &str) -> Result<Vec<Member>, Failure> {
        projects::held(&self.inventory().await?, &self.actor, project, Role::Admin)?;
        Ok(self
            .console
            .accounts()?
            .project_members(&self.actor.org, project)
            .await?)
    }

    /// `who` is a member's id or email address.
    pub async fn set_project_role(
        &self,
        project: &str,
        who: &str,
        role: Option<Role>,
    ) -> Result<(), Failure> {
        let (_, own) = projects::held(&self.inventory().await?, &self.actor, project, Role::Admin)?;
        if self.user().is_none() {
            self.require(Capability::Members)?;
        }
        let (accounts, org, who) = (
            self.console.accounts()?,
            &self.actor.org,
            who.trim().to_lowercase(),
        );
        let mut found = accounts
            .members(org)
            .await?
            .into_iter()
            .map(|it| it.user)
            .filter(|it| it.id == who || it.email == who);
        let user = found.next().ok_or(Failure::missing("member"))?;
        if found.next().is_some() {
            return Err(Failure::invalid(
                "user",
                "is the address of two accounts; give the member's id",
            ));
        }
        accounts
            .set_project_role(
                ProjectMemberId {
                    org,
                    project,
                    user: &user.id,
                },
                role,
                own,
            )
            .await?;
        self.note(
            "project.member",
            &format!(
                "{} in {project} as {}",
                user.email,
                role.map_or("no member", Role::name)
            ),
        )
        .await;
        Ok(())
    }
}
