//! Who asks, and what they may do.

use std::collections::BTreeMap;

use penstock_snapshot::{DEFAULT_NAME, Key, Limit, Limits, Permission, Role};

use crate::{Error, Result};

/// A gateway key, a person, or someone who gave no name where none is needed.
#[derive(Clone, Debug, PartialEq)]
pub struct Actor {
    /// What the audit log calls it.
    pub name: String,
    pub org: String,
    /// A person's has a role and nothing else.
    pub key: Key,
    /// A person's role in each project that they belong to. Keys and the organisation's Admins have no need of it.
    pub projects: Option<BTreeMap<String, Role>>,
    /// It may read and call, and nothing more.
    pub is_anonymous: bool,
}

/// What a route asks of an actor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Power {
    Read,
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

impl Actor {
    pub fn is_own_org(&self) -> bool {
        self.org == DEFAULT_NAME
    }

    pub fn may(&self, power: Power) -> bool {
        let Key {
            role,
            locked,
            scopes,
            route,
            environment,
            limits,
            expires,
            ..
        } = &self.key;
        let reaches_all = !locked && scopes.is_none() && route.is_none();
        match power {
            Power::Read => true,
            Power::Call => self.key.may(Permission::Proxy),
            _ if self.is_anonymous => false,
            Power::Inspect => self.is_own_org() && !locked,
            Power::Keys => match &self.projects {
                Some(projects) => projects.values().any(|role| *role >= Role::Admin),
                None => self.key.may(Permission::ManageKeys),
            },
            Power::Projects => *role >= Role::Manager && !locked,
            // A member has none of a key's bounds, so a key that has any could shed them by inviting itself.
            Power::Members => {
                let is_unbounded =
                    environment.is_none() && limits.amounts.is_empty() && expires.is_none();
                *role >= Role::Admin && reaches_all && is_unbounded
            }
            Power::Configure => *role >= Role::Admin && reaches_all && self.is_own_org(),
        }
    }

    pub fn need(&self, power: Power) -> Result<()> {
        let needed = match power {
            _ if self.may(power) => return Ok(()),
            Power::Read => "the permission analytics:read",
            Power::Call => "the permission proxy:write",
            Power::Inspect => {
                "a member of the Gateway's own organisation, or one of its keys without a project"
            }
            Power::Keys => "the permission keys:manage, or an admin of a project",
            Power::Projects => "the role Manager or higher, and no lock to a project",
            Power::Members => {
                "the role Admin or Owner, and no project, scopes, route, environment, limits or expiry"
            }
            Power::Configure => {
                "an Admin or Owner of the Gateway's own organisation, with no project, scopes or route"
            }
        };
        Err(Error::denied(format!("this needs {needed}")))
    }

    /// Its role in one of its organisation's projects, if it can see that.
    pub fn role_in(&self, project: &str) -> Option<Role> {
        match &self.projects {
            Some(projects) => projects
                .get(project)
                .copied()
                .or((project == DEFAULT_NAME).then_some(Role::Member)),
            None if self.key.locked => {
                (self.key.project.as_deref() == Some(project)).then_some(Role::Member)
            }
            None if self.key.role >= Role::Admin && self.key.scopes.is_none() => Some(Role::Owner),
            None => Some(Role::Member),
        }
    }

    /// Whether it manages the keys that are locked to this project, or those that are locked to none.
    pub(crate) fn manages_keys_of(&self, project: Option<&str>) -> bool {
        match &self.projects {
            Some(projects) => project
                .and_then(|name| projects.get(name))
                .is_some_and(|role| *role >= Role::Admin),
            None => {
                self.may(Power::Keys)
                    && (!self.key.locked || self.key.project.as_deref() == project)
            }
        }
    }

    /// A resource's name. Those of other organisations are set apart, so that none can take or learn of another's.
    pub(crate) fn qualify(&self, slug: &str) -> String {
        if self.is_own_org() {
            slug.to_owned()
        } else {
            format!("{}.{slug}", self.org)
        }
    }

    /// The most that it may allow a key, where the policy has these defaults.
    pub(crate) fn ceiling(&self, defaults: &Limits) -> Limits {
        if self.may(Power::Configure) {
            self.key.limits.clone()
        } else {
            self.key.limits.or(defaults)
        }
    }

    /// Refuses a key that can do anything that this actor cannot.
    pub(crate) fn covers(&self, key: &Key, defaults: &Limits) -> Result<()> {
        let own = &self.key;
        let same = |own: &Option<String>, its: &Option<String>| own.is_none() || own == its;
        let scopes = own
            .scopes
            .as_ref()
            .is_none_or(|own| key.scopes.as_ref().is_some_and(|its| its.are_within(own)));
        let limit = exceeded(&key.limits.or(defaults), &self.ceiling(defaults));
        let checks = [
            (key.role <= own.role, "role"),
            (
                Permission::ALL
                    .into_iter()
                    .all(|it| !key.may(it) || own.may(it)),
                "permissions",
            ),
            (
                self.manages_keys_of(key.project.as_deref().filter(|_| key.locked)),
                "project",
            ),
            (scopes, "scopes"),
            (same(&own.route, &key.route), "route"),
            (same(&own.environment, &key.environment), "environment"),
            (limit.is_none(), limit.map_or("", Limit::name)),
            (
                own.expires
                    .is_none_or(|own| key.expires.is_some_and(|its| its <= own)),
                "expiry",
            ),
        ];
        match checks.into_iter().find(|(holds, _)| !holds) {
            Some((_, what)) => Err(Error::denied(format!(
                "the key goes beyond your own {what}; nobody grants more than they have"
            ))),
            None => Ok(()),
        }
    }
}

/// A limit of the ceiling's that these lack, or set higher.
pub(crate) fn exceeded(limits: &Limits, ceiling: &Limits) -> Option<Limit> {
    let mut amounts = ceiling.amounts.iter();
    amounts
        .find(|(limit, most)| limits.amounts.get(limit).is_none_or(|amount| amount > most))
        .map(|(limit, _)| *limit)
}
