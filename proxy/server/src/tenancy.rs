//! Who a request is made for: its key, organisation, project and environment, and the limits of each.

pub(crate) mod accounts;

use std::collections::HashMap;
use std::sync::Arc;

use http::{HeaderMap, HeaderName};
use penstock_engine::Error;
use penstock_engine::router::Tenant;
use penstock_meter::{Allowance, Meter};
use penstock_snapshot::{
    DEFAULT_NAME, Key, Limits, PolicyLimits, Project, Routing, Subject, TokenHash,
};

pub(crate) const PROJECT: HeaderName = HeaderName::from_static("x-penstock-project-id");

/// The keys and projects of one configuration.
pub(crate) struct Directory {
    /// Each token's key, and when the token stops working.
    tokens: HashMap<TokenHash, (Arc<Holder>, Option<i64>)>,
    projects: HashMap<String, Arc<Team>>,
    /// Each organisation's project for requests that have no other.
    defaults: HashMap<String, Arc<Team>>,
}

/// A key with its allowances.
pub(crate) struct Holder {
    pub key: Key,
    own: Option<Arc<Allowance>>,
    environment: Option<Arc<Allowance>>,
}

/// A project with its allowance.
pub(crate) struct Team {
    pub name: String,
    pub org: String,
    /// Whether a Project resource declares it.
    declared: bool,
    pub project: Project,
    allowance: Option<Arc<Allowance>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Caller<'a> {
    pub holder: Option<&'a Holder>,
    pub team: &'a Team,
}

impl Directory {
    pub fn new(routing: &Routing, keys: &[Key], meter: &Meter) -> Self {
        let limits = &routing.policy.limits;
        let team = |name: &str, project: Project, declared| {
            let org = project.org.clone().unwrap_or(DEFAULT_NAME.into());
            let account = if declared || org == DEFAULT_NAME {
                name.to_owned()
            } else {
                format!("{org}/{name}")
            };
            let allowance = meter.allow(
                Subject::Project(account),
                project.limits.or(&limits.per_project),
            );
            Arc::new(Team {
                name: name.to_owned(),
                org,
                declared,
                project,
                allowance,
            })
        };
        let projects: HashMap<_, _> = routing
            .projects
            .iter()
            .map(|(name, project)| (name.clone(), team(name, project.clone(), true)))
            .collect();
        let mut defaults = HashMap::new();
        let of_projects = projects.values().map(|team| team.org.as_str());
        for org in keys
            .iter()
            .filter_map(|key| key.org.as_deref())
            .chain(of_projects)
            .chain([DEFAULT_NAME])
        {
            let declared = projects
                .get(DEFAULT_NAME)
                .filter(|team| team.org == org)
                .cloned();
            let implied = || {
                team(
                    DEFAULT_NAME,
                    Project {
                        org: Some(org.into()),
                        ..Project::default()
                    },
                    false,
                )
            };
            defaults
                .entry(org.to_owned())
                .or_insert_with(|| declared.unwrap_or_else(implied));
        }

        let environments = limits.environments.iter();
        let environments: HashMap<_, _> = environments
            .map(|(name, it)| {
                (
                    name,
                    meter.allow(Subject::Environment(name.clone()), it.clone()),
                )
            })
            .collect();
        let mut tokens = HashMap::new();
        for key in keys {
            let combine = if key.namespace().is_some() {
                Limits::within
            } else {
                Limits::or
            };
            let own = meter.allow(
                Subject::Key(key.name.clone()),
                combine(&key.limits, &limits.per_key),
            );
            let environment = key
                .environment
                .as_ref()
                .and_then(|name| environments.get(name)?.clone());
            let holder = Arc::new(Holder {
                key: key.clone(),
                own,
                environment,
            });
            for other in &key.other_tokens {
                tokens
                    .entry(other.hash)
                    .or_insert_with(|| (holder.clone(), other.until));
            }
            tokens.insert(key.hash, (holder, None));
        }
        Self {
            tokens,
            projects,
            defaults,
        }
    }

    pub fn holder(&self, token: &TokenHash, now: impl Fn() -> i64) -> Option<&Arc<Holder>> {
        let (holder, until) = self.tokens.get(token)?;
        until.is_none_or(|until| now() < until).then_some(holder)
    }

    pub fn name_of(&self, hash: &TokenHash) -> Option<&str> {
        Some(&self.tokens.get(hash)?.0.key.name)
    }

    /// The key's lock, then the header, then the key's default, then the organisation's.
    pub fn caller<'a>(
        &'a self,
        holder: Option<&'a Holder>,
        headers: &HeaderMap,
    ) -> Result<Caller<'a>, Error> {
        let denied = |message: String| Error::new(403, "project_denied", message);
        let key = holder.map(|holder| &holder.key);
        let unserved = |name| {
            Error::new(
                503,
                "no_project",
                format!("this key's Project {name} is not being served"),
            )
        };
        let own = key.and_then(|key| key.project.as_ref());
        let own = own
            .map(|name| self.projects.get(name).ok_or_else(|| unserved(name)))
            .transpose()?;
        let org = key
            .and_then(|key| key.org.as_deref())
            .or(own.map(|team| &*team.org))
            .unwrap_or(DEFAULT_NAME);

        let named = headers
            .get(PROJECT)
            .filter(|name| !name.is_empty())
            .map(|name| name.to_str().unwrap_or("?"));
        let team = match (named, own) {
            (Some(named), Some(own)) if key.is_some_and(|key| key.locked) && named != own.name => {
                return Err(denied(format!(
                    "this key is locked to project {}; remove {PROJECT}",
                    own.name
                )));
            }
            (Some(DEFAULT_NAME), own) if own.is_none_or(|own| own.name != DEFAULT_NAME) => {
                self.defaults.get(org)
            }
            (Some(named), _) => self.projects.get(named),
            (None, own) => own.or_else(|| self.defaults.get(org)),
        };
        // Another organisation's project looks like none.
        let team = team.filter(|team| team.org == org).ok_or_else(|| {
            let name = named.or(own.map(|team| &*team.name)).unwrap_or_default();
            denied(format!(
                "this organisation has no project {name:.253}; {PROJECT} takes a Project's name"
            ))
        })?;
        match key
            .and_then(Key::namespace)
            .filter(|namespace| !team.project.namespaces.contains(*namespace))
        {
            Some(namespace) => Err(denied(format!(
                "project {} does not list the namespace {namespace}",
                team.name
            ))),
            None => Ok(Caller { holder, team }),
        }
    }
}

impl Holder {
    /// For a person at the console, who has the limits of any key.
    pub fn person(key: Key, policy: &PolicyLimits, meter: &Meter) -> Self {
        Self {
            own: meter.allow(Subject::Key(key.name.clone()), policy.per_key.clone()),
            key,
            environment: None,
        }
    }
}

impl<'a> Caller<'a> {
    pub fn key(&self) -> Option<&'a Key> {
        self.holder.map(|holder| &holder.key)
    }

    pub fn tenant(&self) -> Tenant<'a> {
        let (
            Team {
                name,
                declared,
                project,
                ..
            },
            mut tenant,
        ) = (self.team, Tenant::default());
        (tenant.project, tenant.scopes) =
            (declared.then_some(name.as_str()), project.scopes.as_ref());
        tenant.own_credentials_only = project.is_confined();
        tenant
    }

    /// In the order of their subjects.
    pub fn allowances(&self) -> Vec<Arc<Allowance>> {
        let [own, environment] = self
            .holder
            .map_or([&None; 2], |holder| [&holder.own, &holder.environment]);
        [own, &self.team.allowance, environment]
            .into_iter()
            .flatten()
            .cloned()
            .collect()
    }
}
