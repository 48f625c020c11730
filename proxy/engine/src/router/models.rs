use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use penstock_snapshot::Key;

use super::{Query, Router, Rule, Tenant};
use crate::Api;

/// One operation of each endpoint.
static OPERATIONS: LazyLock<Vec<Api>> = LazyLock::new(|| {
    let mut endpoints = BTreeSet::new();
    let all = Api::ALL.iter().copied();
    all.filter(|api| endpoints.insert(api.endpoint())).collect()
});

impl Router {
    /// The names that this key can call, each with the resource that takes it. Wildcards have no name to list.
    pub fn models(&self, key: Option<&Key>, tenant: Tenant<'_>) -> BTreeMap<&str, &str> {
        let names = self
            .functions
            .keys()
            .chain(self.exact.keys())
            .chain(self.listed.keys());
        names
            .filter_map(|name| Some((name.as_str(), self.owner(name, key, tenant)?)))
            .collect()
    }

    fn owner(&self, model: &str, key: Option<&Key>, tenant: Tenant<'_>) -> Option<&str> {
        let mut resolutions = OPERATIONS.iter().copied().filter_map(|api| {
            let resolution = self
                .resolve(&Query {
                    key,
                    tenant,
                    ..Query::new(api, Some(model))
                })
                .ok()?;
            match resolution.rule {
                Rule::Function(name)
                | Rule::KeyRoute(name)
                | Rule::Route(name)
                | Rule::Listed(name) => Some((name, resolution)),
                _ => None,
            }
        });
        let (owner, resolution) = resolutions.next()?;
        resolution
            .pool
            .targets()
            .any(|target| resolution.admits(target))
            .then_some(owner)
    }
}
