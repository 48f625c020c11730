//! The keys and projects of one configuration, and which project a request is made for.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use http::{HeaderMap, HeaderName};
use penstock_engine::Error;
use penstock_meter::Meter;
use penstock_record::now;
use penstock_snapshot::{
    DEFAULT_NAME, Key, LimitSubject, PolicyLimits, Project, Role, Routing, TokenHash,
};

use super::principal::{Grant, KeyEntry, Principal, Subject, Tenant, User};
use crate::config::ActiveConfig;
use crate::proxy::Proxy;

/// A caller names its project in this header.
pub const PROJECT_HEADER: HeaderName = HeaderName::from_static("x-penstock-project-id");

pub(crate) struct Directory {
    pub(super) tokens: HashMap<TokenHash, TokenEntry>,
    /// The declared projects, by name.
    pub(super) projects: HashMap<String, Arc<Tenant>>,
    /// Each organisation's project for requests that have no other, by the organisation's name.
    pub(super) default_projects: HashMap<String, Arc<Tenant>>,
}

pub(super) struct TokenEntry {
    pub subject: Subject,
    /// A token that has been rotated away stops working at this time.
    until: Option<i64>,
}

impl Directory {
    pub fn new(routing: &Routing, keys: &[Key], meter: &Meter) -> Self {
        let limits = &routing.policy.limits;
        let mut projects = HashMap::new();
        for (name, settings) in &routing.projects {
            let tenant = Tenant::declared(name, settings, limits, meter);
            projects.insert(name.clone(), Arc::new(tenant));
        }

        let mut orgs = BTreeSet::from([DEFAULT_NAME]);
        orgs.extend(keys.iter().filter_map(|key| key.org.as_deref()));
        orgs.extend(projects.values().map(|tenant| tenant.org.as_str()));
        let mut default_projects = HashMap::new();
        for org in orgs {
            let tenant = match projects.get(DEFAULT_NAME) {
                Some(declared) if declared.org == org => declared.clone(),
                _ => Arc::new(Tenant::implied(org, limits, meter)),
            };
            default_projects.insert(org.to_owned(), tenant);
        }

        Self {
            tokens: index_tokens(keys, limits, meter),
            projects,
            default_projects,
        }
    }

    pub fn has_several_tenants(&self) -> bool {
        let has_other_project = self.projects.keys().any(|name| name != DEFAULT_NAME);
        has_other_project || self.default_projects.len() > 1
    }

    /// Chooses by the key's lock, then the header, then the key's default project, and last the
    /// organisation's.
    fn tenant_for(&self, subject: &Subject, named: Option<&str>) -> Result<&Tenant, Error> {
        let denied = |message: String| Error::new(403, "project_denied", message);
        let key = subject.key();
        let own = self.own_project(key)?;
        let org = match subject {
            Subject::Key(entry) => entry.key.org.as_deref(),
            Subject::User(user) => Some(user.org.as_str()),
            Subject::Anonymous => None,
        };
        let org = org.or(own.map(|own| &*own.org)).unwrap_or(DEFAULT_NAME);

        let is_locked = key.is_some_and(|key| key.locked);
        let default_project = || self.default_projects.get(org).map(Arc::as_ref);
        let found = match (named, own) {
            (Some(named), Some(own)) if named == own.project => Some(own),
            (Some(_), Some(own)) if is_locked => {
                let project = &own.project;
                return Err(denied(format!(
                    "this key is locked to project {project}; remove {PROJECT_HEADER}"
                )));
            }
            (Some(DEFAULT_NAME), _) | (None, None) => default_project(),
            (Some(named), _) => self.projects.get(named).map(Arc::as_ref),
            (None, Some(own)) => Some(own),
        };

        // Another organisation's project looks like none.
        let Some(tenant) = found.filter(|tenant| tenant.org == org) else {
            let name = named.or(own.map(|own| &*own.project)).unwrap_or_default();
            return Err(denied(format!(
                "this organisation has no project {name:.253}; \
                 {PROJECT_HEADER} takes a Project's name"
            )));
        };
        if let Some(namespace) = key.and_then(Key::namespace)
            && !tenant.settings.namespaces.contains(namespace)
        {
            let project = &tenant.project;
            return Err(denied(format!(
                "project {project} does not list the namespace {namespace}"
            )));
        }
        Ok(tenant)
    }

    /// Returns the project that a key names, if it names one.
    fn own_project(&self, key: Option<&Key>) -> Result<Option<&Tenant>, Error> {
        let Some(name) = key.and_then(|key| key.project.as_ref()) else {
            return Ok(None);
        };
        match self.projects.get(name) {
            Some(tenant) => Ok(Some(tenant)),
            None => {
                let message = format!("this key's Project {name} is not being served");
                Err(Error::new(503, "no_project", message))
            }
        }
    }
}

fn index_tokens(
    keys: &[Key],
    limits: &PolicyLimits,
    meter: &Meter,
) -> HashMap<TokenHash, TokenEntry> {
    let mut environments = HashMap::new();
    for (name, limits) in &limits.environments {
        let account = LimitSubject::Environment(name.clone());
        environments.insert(name, meter.allow(account, limits.clone()));
    }

    let mut tokens = HashMap::new();
    for key in keys {
        // A key from another namespace may lower the Gateway's limits, and never raise them.
        let own_limits = match key.namespace() {
            Some(_) => key.limits.within(&limits.per_key),
            None => key.limits.or(&limits.per_key),
        };
        let environment = key.environment.as_ref();
        let grant = Grant {
            own: meter.allow(LimitSubject::Key(key.name.clone()), own_limits),
            environment: environment.and_then(|name| environments.get(name)?.clone()),
        };
        let subject = Subject::Key(Arc::new(KeyEntry {
            key: key.clone(),
            grant,
        }));

        // One key's current token outranks the same token among another's old ones.
        for other in &key.other_tokens {
            tokens.entry(other.hash).or_insert_with(|| TokenEntry {
                subject: subject.clone(),
                until: other.until,
            });
        }
        let current = TokenEntry {
            subject,
            until: None,
        };
        tokens.insert(key.hash, current);
    }
    tokens
}

impl Tenant {
    fn declared(name: &str, settings: &Project, policy: &PolicyLimits, meter: &Meter) -> Self {
        let account = LimitSubject::Project(name.to_owned());
        let org = settings.org.as_deref().unwrap_or(DEFAULT_NAME);
        Self {
            id: tenant_id(org, name),
            org: org.to_owned(),
            project: name.to_owned(),
            is_declared: true,
            allowance: meter.allow(account, settings.limits.or(&policy.per_project)),
            settings: settings.clone(),
        }
    }

    fn implied(org: &str, policy: &PolicyLimits, meter: &Meter) -> Self {
        // Every organisation's is called `default`, so their accounts need other names.
        let account = LimitSubject::Project(match org {
            DEFAULT_NAME => DEFAULT_NAME.to_owned(),
            _ => format!("{org}/{DEFAULT_NAME}"),
        });
        Self {
            id: tenant_id(org, DEFAULT_NAME),
            org: org.to_owned(),
            project: DEFAULT_NAME.to_owned(),
            is_declared: false,
            allowance: meter.allow(account, policy.per_project.clone()),
            settings: Project {
                org: Some(org.to_owned()),
                ..Project::default()
            },
        }
    }
}

fn tenant_id(org: &str, project: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one((org, project))
}

impl ActiveConfig {
    /// Finds whoever has this token. It does not check that the key still works.
    pub fn find_token(&self, token: &TokenHash) -> Option<&Subject> {
        let entry = self.directory.tokens.get(token)?;
        let is_current = entry.until.is_none_or(|until| now() < until);
        is_current.then_some(&entry.subject)
    }

    /// Returns the name of the key that has this token, or had it before a rotation.
    pub fn key_name(&self, token: &TokenHash) -> Option<&str> {
        self.directory.tokens.get(token)?.subject.name()
    }

    /// Places a subject in the project that a request with these headers is made for.
    pub fn principal<'a>(
        &'a self,
        subject: &'a Subject,
        headers: &HeaderMap,
    ) -> Result<Principal<'a>, Error> {
        let named = headers.get(PROJECT_HEADER).filter(|name| !name.is_empty());
        let named = named.map(|name| name.to_str().unwrap_or("?"));
        let tenant = self.directory.tenant_for(subject, named)?;
        Ok(Principal { subject, tenant })
    }
}

impl Proxy {
    /// Makes the subject for a person who has signed in. The policy's `perKey` limits apply to
    /// them, in an account that has their id.
    pub fn user(&self, id: String, org: String, role: Role) -> Result<Subject, Error> {
        let limits = self.config()?.policy().limits.per_key.clone();
        let grant = Grant {
            own: self.meter.allow(LimitSubject::Key(id.clone()), limits),
            environment: None,
        };
        Ok(Subject::User(Arc::new(User {
            id,
            org,
            role,
            grant,
        })))
    }
}
