//! Who asks, and what they may do.

use std::collections::BTreeMap;

use penstock_snapshot::{DEFAULT_NAME, Key, Limit, Limits, Permission, Role};

use crate::{Error, Result};

/// A gateway key, a person, or someone who gave no name where none is needed.
#[derive(Clone, Debug, PartialEq)]
pub struct Actor {
    /// The name that the audit log records.
    pub name: String,
    pub org: String,
    /// The actor's role and restrictions. For a person, only the role is set.
    pub key: Key,
    /// A person's role in each project that they belong to. It is `None` for a key and for an
    /// Admin of the organisation, whose reach follows from `key`.
    pub projects: Option<BTreeMap<String, Role>>,
    /// Whether the actor gave no name. Such an actor may read and call, and nothing more.
    pub is_anonymous: bool,
}

/// Something that an operation requires of an actor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Capability {
    /// Read analytics.
    Read,
    /// Call models.
    Call,
    /// See the Gateway's Providers and Releases.
    Inspect,
    /// Manage the keys of at least one project.
    Keys,
    /// Make projects.
    Projects,
    /// Manage the organisation's members, and read its audit log.
    Members,
    /// Read and change Providers, Routes, Functions, Releases and the policy.
    Configure,
}

impl Capability {
    /// Says who has the capability, for the message of a refusal.
    fn requirement(self) -> &'static str {
        match self {
            Self::Read => "the permission analytics:read",
            Self::Call => "the permission proxy:write",
            Self::Inspect => {
                "a member of the Gateway's own organisation, or one of its keys without a project"
            }
            Self::Keys => "the permission keys:manage, or an admin of a project",
            Self::Projects => "the role Manager or higher, and no lock to a project",
            Self::Members => {
                "the role Admin or Owner, and no project, scopes, route, environment, limits or \
                 expiry"
            }
            Self::Configure => {
                "an Admin or Owner of the Gateway's own organisation, with no project, scopes or \
                 route"
            }
        }
    }
}

impl Actor {
    /// Returns whether the actor is of the organisation that runs the Gateway.
    pub fn is_own_org(&self) -> bool {
        self.org == DEFAULT_NAME
    }

    /// Returns whether the actor has a capability.
    pub fn may(&self, capability: Capability) -> bool {
        let key = &self.key;
        let reaches_all = !key.locked && key.scopes.is_none() && key.route.is_none();
        let is_full_admin = key.role >= Role::Admin && reaches_all;
        match capability {
            Capability::Read => true,
            Capability::Call => key.may(Permission::Proxy),
            _ if self.is_anonymous => false,
            Capability::Inspect => self.is_own_org() && !key.locked,
            Capability::Keys => match &self.projects {
                Some(projects) => projects.values().any(|role| *role >= Role::Admin),
                None => key.may(Permission::ManageKeys),
            },
            Capability::Projects => key.role >= Role::Manager && !key.locked,
            // A member has none of a key's bounds, so a key that has any could shed them by
            // inviting itself.
            Capability::Members => {
                is_full_admin
                    && key.environment.is_none()
                    && key.limits.amounts.is_empty()
                    && key.expires.is_none()
            }
            Capability::Configure => is_full_admin && self.is_own_org(),
        }
    }

    /// Refuses an actor that lacks a capability.
    pub fn require(&self, capability: Capability) -> Result<()> {
        if self.may(capability) {
            return Ok(());
        }
        let requirement = capability.requirement();
        Err(Error::denied(format!("this needs {requirement}")))
    }

    /// Returns the actor's role in one of its organisation's projects, if it can see that project.
    pub fn role_in(&self, project: &str) -> Option<Role> {
        if let Some(projects) = &self.projects {
            // Every person is a member of the project that needs no declaring.
            let implied = (project == DEFAULT_NAME).then_some(Role::Member);
            return projects.get(project).copied().or(implied);
        }
        let key = &self.key;
        if key.locked {
            (key.project.as_deref() == Some(project)).then_some(Role::Member)
        } else if key.role >= Role::Admin && key.scopes.is_none() {
            Some(Role::Owner)
        } else {
            Some(Role::Member)
        }
    }

    /// Returns whether the actor manages the keys that are locked to this project. `None` stands
    /// for the keys that are locked to no project.
    pub(crate) fn manages_keys_of(&self, project: Option<&str>) -> bool {
        if let Some(projects) = &self.projects {
            let role = project.and_then(|name| projects.get(name));
            return role.is_some_and(|role| *role >= Role::Admin);
        }
        self.may(Capability::Keys) && (!self.key.locked || self.key.project.as_deref() == project)
    }

    /// Returns the resource name for a name that the actor chose. Those of other organisations get
    /// a prefix, as in `acme.web`, so that none can take or learn of another's.
    pub(crate) fn qualify(&self, slug: &str) -> String {
        if self.is_own_org() {
            slug.to_owned()
        } else {
            format!("{}.{slug}", self.org)
        }
    }

    /// Refuses a key that can do anything that this actor cannot. `default_limits` are those that
    /// the policy gives a key.
    pub(crate) fn check_grant(&self, key: &Key, default_limits: &Limits) -> Result<()> {
        match self.first_excess(key, default_limits) {
            Some(what) => Err(Error::denied(format!(
                "the key goes beyond your own {what}; nobody grants more than they have"
            ))),
            None => Ok(()),
        }
    }

    /// Names the first respect in which a key can do more than this actor.
    fn first_excess(&self, key: &Key, default_limits: &Limits) -> Option<&'static str> {
        let own = &self.key;
        if key.role > own.role {
            return Some("role");
        }
        let mut permissions = Permission::ALL.into_iter();
        if permissions.any(|permission| key.may(permission) && !own.may(permission)) {
            return Some("permissions");
        }
        let locked_to = key.project.as_deref().filter(|_| key.locked);
        if !self.manages_keys_of(locked_to) {
            return Some("project");
        }
        if let Some(own_scopes) = &own.scopes
            && key
                .scopes
                .as_ref()
                .is_none_or(|scopes| !scopes.are_within(own_scopes))
        {
            return Some("scopes");
        }
        if own.route.is_some() && key.route != own.route {
            return Some("route");
        }
        if own.environment.is_some() && key.environment != own.environment {
            return Some("environment");
        }
        let ceiling = self.limit_ceiling(default_limits);
        if let Some(limit) = exceeded_limit(&key.limits.or(default_limits), &ceiling) {
            return Some(limit.name());
        }
        if let Some(own_expiry) = own.expires
            && key.expires.is_none_or(|expiry| expiry > own_expiry)
        {
            return Some("expiry");
        }
        None
    }

    /// Returns the most that the actor may allow a key. Whoever could change the policy's defaults
    /// is not bound by them.
    fn limit_ceiling(&self, default_limits: &Limits) -> Limits {
        if self.may(Capability::Configure) {
            self.key.limits.clone()
        } else {
            self.key.limits.or(default_limits)
        }
    }
}

/// Returns a limit of the ceiling's that these limits lack, or set higher.
pub(crate) fn exceeded_limit(limits: &Limits, ceiling: &Limits) -> Option<Limit> {
    for (limit, most) in &ceiling.amounts {
        if limits.amounts.get(limit).is_none_or(|amount| amount > most) {
            return Some(*limit);
        }
    }
    None
}
