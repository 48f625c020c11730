//! Who asks, and what they may do.

use std::collections::BTreeMap;

use penstock_snapshot::{DEFAULT_NAME, Key, Limit, Limits, Permission, Role};

use crate::{Error, Result};

/// Whoever asks for an operation, within one organisation.
#[derive(Clone, Debug, PartialEq)]
pub struct Actor {
    /// The name that the audit log records.
    pub name: String,
    pub org: String,
    pub kind: ActorKind,
}

/// What an actor is, and so where its rights come from.
#[derive(Clone, Debug, PartialEq)]
pub enum ActorKind {
    /// A gateway key. Only a key has restrictions beside its role, such as scopes or an expiry.
    Key(Box<Key>),
    /// Someone who has signed in to an account.
    Person {
        /// Their role in the organisation.
        role: Role,
        /// Their role in each project that they belong to. It is `None` for an Admin or an Owner
        /// of the organisation, who reaches every project.
        projects: Option<BTreeMap<String, Role>>,
    },
    /// Whoever sits at the machine of a standalone gateway that needs no key. They own it.
    LocalUser,
    /// Anyone else who gave no key where none is needed. They may read and call, and nothing more.
    Anonymous,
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

    /// Returns the actor's role in its organisation.
    pub fn role(&self) -> Role {
        match &self.kind {
            ActorKind::Key(key) => key.role,
            ActorKind::Person { role, .. } => *role,
            ActorKind::LocalUser => Role::Owner,
            ActorKind::Anonymous => Role::Member,
        }
    }

    /// Returns the gateway key, if the actor is one.
    pub fn key(&self) -> Option<&Key> {
        match &self.kind {
            ActorKind::Key(key) => Some(key),
            ActorKind::Person { .. } | ActorKind::LocalUser | ActorKind::Anonymous => None,
        }
    }

    /// Returns the roles of a person who reaches only the projects that they belong to.
    pub fn project_roles(&self) -> Option<&BTreeMap<String, Role>> {
        match &self.kind {
            ActorKind::Person { projects, .. } => projects.as_ref(),
            ActorKind::Key(_) | ActorKind::LocalUser | ActorKind::Anonymous => None,
        }
    }

    pub fn is_anonymous(&self) -> bool {
        self.kind == ActorKind::Anonymous
    }

    /// Returns whether the actor is a key that is locked to one project.
    pub fn is_locked(&self) -> bool {
        self.locked_key().is_some()
    }

    pub(crate) fn locked_key(&self) -> Option<&Key> {
        self.key().filter(|key| key.locked)
    }

    /// Returns the limits that are set on the actor itself. Only a key has any.
    pub(crate) fn limits(&self) -> Limits {
        self.key().map(|key| key.limits.clone()).unwrap_or_default()
    }

    fn has_permission(&self, permission: Permission) -> bool {
        match self.key() {
            Some(key) => key.may(permission),
            None => self.role().grants(permission),
        }
    }

    /// Returns whether the actor is an Admin or an Owner that no project, scopes or route confine.
    fn is_full_admin(&self) -> bool {
        let is_confined = self
            .key()
            .is_some_and(|key| key.locked || key.scopes.is_some() || key.route.is_some());
        self.role() >= Role::Admin && !is_confined
    }

    /// Returns whether the actor is a key with an environment, limits or an expiry.
    fn is_bounded(&self) -> bool {
        self.key().is_some_and(|key| {
            key.environment.is_some() || !key.limits.amounts.is_empty() || key.expires.is_some()
        })
    }

    /// Returns whether the actor has a capability.
    pub fn may(&self, capability: Capability) -> bool {
        match capability {
            Capability::Read => true,
            Capability::Call => self.has_permission(Permission::Proxy),
            _ if self.is_anonymous() => false,
            Capability::Inspect => self.is_own_org() && !self.is_locked(),
            Capability::Keys => match self.project_roles() {
                Some(projects) => projects.values().any(|role| *role >= Role::Admin),
                None => self.has_permission(Permission::ManageKeys),
            },
            Capability::Projects => self.role() >= Role::Manager && !self.is_locked(),
            // A member has none of a key's bounds, so a key that has any could shed them by
            // inviting itself.
            Capability::Members => self.is_full_admin() && !self.is_bounded(),
            Capability::Configure => self.is_full_admin() && self.is_own_org(),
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
        if let Some(projects) = self.project_roles() {
            // Every person is a member of the project that needs no declaring.
            let implied = (project == DEFAULT_NAME).then_some(Role::Member);
            return projects.get(project).copied().or(implied);
        }
        if let Some(key) = self.locked_key() {
            return (key.project.as_deref() == Some(project)).then_some(Role::Member);
        }
        let has_scopes = self.key().is_some_and(|key| key.scopes.is_some());
        if self.role() >= Role::Admin && !has_scopes {
            Some(Role::Owner)
        } else {
            Some(Role::Member)
        }
    }

    /// Returns whether the actor manages the keys that are locked to this project. `None` stands
    /// for the keys that are locked to no project.
    pub(crate) fn manages_keys_of(&self, project: Option<&str>) -> bool {
        if let Some(projects) = self.project_roles() {
            let role = project.and_then(|name| projects.get(name));
            return role.is_some_and(|role| *role >= Role::Admin);
        }
        let reaches_project = self
            .locked_key()
            .is_none_or(|key| key.project.as_deref() == project);
        self.may(Capability::Keys) && reaches_project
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
        if key.role > self.role() {
            return Some("role");
        }
        let mut permissions = Permission::ALL.into_iter();
        if permissions.any(|permission| key.may(permission) && !self.has_permission(permission)) {
            return Some("permissions");
        }
        let locked_to = key.project.as_deref().filter(|_| key.locked);
        if !self.manages_keys_of(locked_to) {
            return Some("project");
        }
        if let Some(own) = self.key()
            && let Some(restriction) = lifted_restriction(own, key)
        {
            return Some(restriction);
        }
        let ceiling = self.limit_ceiling(default_limits);
        if let Some(limit) = exceeded_limit(&key.limits.or(default_limits), &ceiling) {
            return Some(limit.name());
        }
        if let Some(own_expiry) = self.key().and_then(|own| own.expires)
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
            self.limits()
        } else {
            self.limits().or(default_limits)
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

/// Names the first of one key's scopes, route and environment that another key does not keep to.
fn lifted_restriction(own: &Key, other: &Key) -> Option<&'static str> {
    if let Some(own_scopes) = &own.scopes {
        let scopes = other.scopes.as_ref();
        if !scopes.is_some_and(|scopes| scopes.are_within(own_scopes)) {
            return Some("scopes");
        }
    }
    if own.route.is_some() && other.route != own.route {
        return Some("route");
    }
    if own.environment.is_some() && other.environment != own.environment {
        return Some("environment");
    }
    None
}
