//! What a key is allowed, apart from its token.

use k8s_openapi::jiff::Timestamp;
use penstock_crds::{self as crds, GatewayKeySpec, Kind};
use penstock_snapshot::{DEFAULT_NAME, Key, Permission, Role};

use super::KeyInputs;
use crate::build::{limits, project};
use crate::problem::{Findings, suggest};
use crate::{Problem, Resource};

impl KeyInputs<'_> {
    pub(super) fn grant(
        &self,
        resource: &Resource,
        spec: &GatewayKeySpec,
        findings: &mut Findings,
    ) -> Key {
        // A key from elsewhere is not told what else there is.
        let known = Some(self.scope).filter(|_| resource.guest_from().is_none());
        let mut key = Key {
            name: resource.name().to_owned(),
            scopes: project::scopes(spec.scopes.as_deref(), known, findings),
            route: spec.route.clone(),
            suspended: spec.suspended,
            expires: spec
                .expires_at
                .as_ref()
                .and_then(|text| self.expiry(text, findings)),
            org: spec.org.clone(),
            project: spec.project.clone().or(spec.default_project.clone()),
            locked: spec.project.is_some(),
            environment: spec.environment.clone(),
            role: spec.role.map(role).unwrap_or_default(),
            permissions: spec.permissions.iter().copied().map(permission).collect(),
            limits: limits::build(spec.limits.as_ref(), "spec.limits", findings),
            ..Key::default()
        };
        if known.is_none() && key.may(Permission::ManageKeys) {
            findings.warn(
                "spec.role",
                "a key from another namespace is at most a Developer, and cannot manage keys",
            );
            key.role = key.role.min(Role::Developer);
            key.permissions.remove(&Permission::ManageKeys);
        }
        self.check_project(&key, findings);
        self.check_route(&key, findings);
        self.check_environment(&key, findings);
        key
    }

    fn expiry(&self, text: &str, findings: &mut Findings) -> Option<i64> {
        let time = findings.check("spec.expiresAt", time(text))?;
        if time <= self.now {
            findings.warn(
                "spec.expiresAt",
                "has passed, so the token is refused; move it, or delete the key",
            );
        }
        Some(time.as_millisecond())
    }

    fn check_project(&self, key: &Key, findings: &mut Findings) {
        let Some(name) = &key.project else {
            return;
        };
        let field = if key.locked {
            "spec.project"
        } else {
            "spec.defaultProject"
        };
        let Some(project) = self
            .candidate
            .projects
            .get(name)
            .or(self.served.projects.get(name))
        else {
            return findings.add(self.scope.missing(Kind::Project, name, field));
        };
        let org = project.compiled.org.as_deref().unwrap_or(DEFAULT_NAME);
        if key.org.as_ref().is_some_and(|own| own != org) {
            findings.invalid(
                "spec.org",
                format!("Project {name} is of the organisation {org}; remove this field"),
            );
        } else if !self.served.projects.contains_key(name) {
            findings.warn(
                field,
                format!("Project {name} is held by the release gate, so the key's calls get 503"),
            );
        }
    }

    fn check_route(&self, key: &Key, findings: &mut Findings) {
        let Some(name) = &key.route else { return };
        let route = self
            .candidate
            .routes
            .get(name)
            .or(self.served.routes.get(name));
        let is_open = |owner: &Option<String>| owner.is_none() || *owner == key.project;
        match route {
            Some(route) if is_open(&route.compiled.project) => {}
            None if key.namespace().is_none() => {
                findings.add(self.scope.missing(Kind::Route, name, "spec.route"))
            }
            _ => findings.add(Problem::missing(
                "spec.route",
                format!("this key's project has no Route {name}; name another"),
            )),
        }
    }

    /// An environment needs no limits, so only a near miss is worth a word.
    fn check_environment(&self, key: &Key, findings: &mut Findings) {
        let limited = &self.candidate.policy.compiled.limits.environments;
        let Some(name) = key
            .environment
            .as_ref()
            .filter(|name| !limited.contains_key(*name))
        else {
            return;
        };
        let hint = suggest(name, limited.keys().map(String::as_str), "");
        if !hint.is_empty() {
            findings.warn(
                "spec.environment",
                format!("has no limits in the Gateway's policy; {hint}"),
            );
        }
    }
}

pub(super) fn time(text: &str) -> Result<Timestamp, &'static str> {
    text.parse()
        .map_err(|_| "must be a time with its zone, as in 2030-01-01T00:00:00Z")
}

pub(crate) fn role(role: crds::Role) -> Role {
    match role {
        crds::Role::Owner => Role::Owner,
        crds::Role::Admin => Role::Admin,
        crds::Role::Manager => Role::Manager,
        crds::Role::Developer => Role::Developer,
        crds::Role::Member => Role::Member,
        crds::Role::Viewer => Role::Viewer,
    }
}

fn permission(permission: crds::Permission) -> Permission {
    match permission {
        crds::Permission::Proxy => Permission::Proxy,
        crds::Permission::ReadAnalytics => Permission::ReadAnalytics,
        crds::Permission::ManageKeys => Permission::ManageKeys,
    }
}
