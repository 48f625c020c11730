//! Builds the configuration that would be served if the gate were open.

mod cache;
mod cloud;
mod console;
mod fallbacks;
mod function;
mod guards;
pub(crate) mod limits;
mod policy;
mod price;
pub(crate) mod project;
mod provider;
mod route;
mod services;
mod telemetry;
pub(crate) mod tls;
pub(crate) mod units;

use std::collections::BTreeMap;
use std::sync::Arc;

use penstock_crds::Kind;
pub(crate) use services::services;

use crate::admission::{Draft, admit};
use crate::configuration::Configuration;
use crate::problem::suggest;
use crate::{Problem, Resource, Secrets, Spec, Verdicts, children};

/// What a resource can refer to.
pub(crate) struct Scope<'a> {
    resources: BTreeMap<Kind, BTreeMap<&'a str, &'a Resource>>,
    pub secrets: &'a dyn Secrets,
    /// The revision that a change would get.
    pub revision: u64,
    /// Whether the Gateway's policy has a cache.
    has_cache: bool,
}

impl<'a> Scope<'a> {
    pub fn new(
        gateway: &Resource,
        all: &'a [Arc<Resource>],
        secrets: &'a dyn Secrets,
        revision: u64,
    ) -> Self {
        let mut resources: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
        for resource in all {
            resources
                .entry(resource.id.kind)
                .or_default()
                .insert(resource.name(), &**resource);
        }
        Self {
            resources,
            secrets,
            revision,
            has_cache: gateway.written["policy"]["cache"].is_object(),
        }
    }

    /// Returns the resources of a kind, in order of name.
    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &'a Resource> {
        self.resources
            .get(&kind)
            .into_iter()
            .flat_map(BTreeMap::values)
            .copied()
    }

    pub fn get(&self, kind: Kind, name: &str) -> Option<&'a Resource> {
        self.resources.get(&kind)?.get(name).copied()
    }

    /// Returns the problem with a reference to something that cannot be served.
    pub fn missing(&self, kind: Kind, name: &str, field: &str) -> Problem {
        if self.get(kind, name).is_some() {
            return Problem::missing(
                field,
                format!("{kind} {name} has a problem of its own; fix that first"),
            );
        }
        let hint = suggest(
            name,
            self.of_kind(kind).map(Resource::name),
            "create it, or name another",
        );
        Problem::missing(field, format!("this Gateway has no {kind} {name}; {hint}"))
    }
}

pub(crate) fn configuration(
    gateway: &Resource,
    scope: &Scope<'_>,
    served: &Configuration,
    verdicts: &mut Verdicts,
) -> Arc<Configuration> {
    let drafts = scope.of_kind(Kind::Provider).map(|resource| {
        Draft::new(resource, |spec, findings| match spec {
            Spec::Provider(spec) => provider::build(resource.name(), spec, scope, served, findings),
            _ => None,
        })
    });
    let providers = admit(
        drafts.collect(),
        &served.providers,
        provider::claims,
        scope.revision,
        verdicts,
    );

    let drafts = scope.of_kind(Kind::Project).map(|resource| {
        Draft::new(resource, |spec, findings| match spec {
            Spec::Project(spec) => Some(project::build(spec, scope, findings)),
            _ => None,
        })
    });
    let projects = admit(
        drafts.collect(),
        &served.projects,
        |_| Vec::new(),
        scope.revision,
        verdicts,
    );

    let provider_index = route::ProviderIndex::new(scope, &providers);
    let drafts = scope.of_kind(Kind::Route).map(|resource| {
        Draft::new(resource, |spec, findings| match spec {
            Spec::Route(spec) => Some(route::build(spec, &provider_index, findings)),
            _ => None,
        })
    });
    let routes = admit(
        drafts.collect(),
        &served.routes,
        route::claims,
        scope.revision,
        verdicts,
    );

    let drafts = scope.of_kind(Kind::Function).map(|resource| {
        Draft::new(resource, |spec, findings| match spec {
            Spec::Function(spec) => Some(function::build(spec, &provider_index, findings)),
            _ => None,
        })
    });
    let functions = admit(
        drafts.collect(),
        &served.functions,
        |_| Vec::new(),
        scope.revision,
        verdicts,
    );

    let mut draft = Draft::new(gateway, |spec, findings| match spec {
        Spec::Gateway(spec) => {
            children::check(gateway, spec, findings);
            Some(policy::build(spec, scope, findings))
        }
        _ => None,
    });
    // The rest of a Gateway is infrastructure, which no Release holds.
    draft.spec = draft
        .spec
        .get("policy")
        .cloned()
        .unwrap_or(serde_json::json!({}))
        .into();
    let mut last_good = served.policy.clone();
    // The default policy must not stand in for one that is meant to protect.
    let protects = ["pii", "firewall", "limits"]
        .iter()
        .any(|field| !draft.spec[field].is_null());
    last_good.compiled.withheld = protects && last_good.since == 0 && draft.compiled.is_none();
    let (policy, verdict) = draft.settle(Some(&last_good), scope.revision);
    verdicts.insert(gateway.id.clone(), verdict);

    let policy = policy.unwrap_or_else(|| served.policy.clone());
    Arc::new(Configuration {
        policy,
        providers,
        routes,
        functions,
        projects,
    })
}
