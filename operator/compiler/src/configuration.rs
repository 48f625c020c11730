//! The part of the state that the release gate holds: the policy and the gated kinds, compiled.

use std::collections::BTreeMap;
use std::sync::Arc;

use penstock_crds::Kind;
use penstock_snapshot::{Function, Policy, Project, Provider, Route};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::ResourceId;

/// The last good version of everything that the release gate holds.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Configuration {
    pub policy: Served<Policy>,
    pub providers: BTreeMap<String, Served<Provider>>,
    pub routes: BTreeMap<String, Served<Route>>,
    pub functions: BTreeMap<String, Served<Function>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub projects: BTreeMap<String, Served<Project>>,
}

/// The last good version of a resource.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Served<T> {
    pub spec: Arc<Value>,
    pub compiled: T,
    /// The first revision that had it. A proxy at this revision or later serves it.
    pub since: u64,
}

/// The served resources of one kind, whatever they are compiled to.
pub(crate) trait ServedResources {
    /// Returns each resource's name and spec.
    fn specs(&self) -> Vec<(&str, &Arc<Value>)>;
}

impl<T> ServedResources for BTreeMap<String, Served<T>> {
    fn specs(&self) -> Vec<(&str, &Arc<Value>)> {
        self.iter()
            .map(|(name, served)| (name.as_str(), &served.spec))
            .collect()
    }
}

impl Configuration {
    /// Returns the served resources of each gated kind.
    pub fn gated_resources(&self) -> impl Iterator<Item = (Kind, &dyn ServedResources)> {
        Kind::ALL
            .into_iter()
            .filter_map(|kind| Some((kind, self.of_kind(kind)?)))
    }

    fn of_kind(&self, kind: Kind) -> Option<&dyn ServedResources> {
        match kind {
            Kind::Provider => Some(&self.providers),
            Kind::Route => Some(&self.routes),
            Kind::Function => Some(&self.functions),
            Kind::Project => Some(&self.projects),
            Kind::Gateway | Kind::GatewayKey | Kind::Release => None,
        }
    }

    /// Returns the resources that only one of the two has, or that they would serve differently.
    pub fn changed_resources(&self, old: &Self) -> Vec<ResourceId> {
        let mut changed = Vec::new();
        for kind in Kind::ALL {
            let names = match kind {
                Kind::Provider => changed_names(&self.providers, &old.providers),
                Kind::Route => changed_names(&self.routes, &old.routes),
                Kind::Function => changed_names(&self.functions, &old.functions),
                Kind::Project => changed_names(&self.projects, &old.projects),
                Kind::Gateway | Kind::GatewayKey | Kind::Release => continue,
            };
            changed.extend(names.into_iter().map(|name| ResourceId { kind, name }));
        }
        changed
    }
}

fn changed_names<T: PartialEq>(
    new: &BTreeMap<String, Served<T>>,
    old: &BTreeMap<String, Served<T>>,
) -> Vec<String> {
    let mut names = Vec::new();
    for (name, served) in new {
        if old
            .get(name)
            .is_none_or(|old| old.compiled != served.compiled)
        {
            names.push(name.clone());
        }
    }
    let deleted = old.keys().filter(|name| !new.contains_key(*name));
    names.extend(deleted.cloned());
    names
}

impl Default for Configuration {
    fn default() -> Self {
        Self {
            policy: Served {
                spec: json!({}).into(),
                compiled: Policy::default(),
                since: 0,
            },
            providers: BTreeMap::new(),
            routes: BTreeMap::new(),
            functions: BTreeMap::new(),
            projects: BTreeMap::new(),
        }
    }
}

impl<T: PartialEq> Served<T> {
    /// Returns a new version, which dates from `revision` unless proxies already have the same.
    pub fn replacing(
        previous: Option<&Self>,
        spec: Arc<Value>,
        compiled: T,
        revision: u64,
    ) -> Self {
        let since = match previous {
            Some(previous) if previous.compiled == compiled => previous.since,
            Some(_) | None => revision,
        };
        Self {
            spec,
            compiled,
            since,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Otherwise the digest of the manifests and that of what is served could never be equal.
    #[test]
    fn the_configuration_holds_exactly_the_gated_kinds() {
        let configuration = Configuration::default();
        for kind in Kind::ALL {
            let is_held = configuration.of_kind(kind).is_some();
            assert_eq!(is_held, kind.is_gated(), "{kind}");
        }
    }
}
