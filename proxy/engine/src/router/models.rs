//! Lists the models that a key can call.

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
    /// Returns the names that this key can call, each with the resource that takes it. Wildcards
    /// have no name to list.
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

    /// Returns the resource that takes this model, unless the key may use none of its targets.
    fn owner(&self, model: &str, key: Option<&Key>, tenant: Tenant<'_>) -> Option<&str> {
        for &api in OPERATIONS.iter() {
            let query = Query {
                key,
                tenant,
                ..Query::new(api, Some(model))
            };
            let Ok(resolution) = self.resolve(&query) else {
                continue;
            };
            if let Rule::Function(owner)
            | Rule::KeyRoute(owner)
            | Rule::Route(owner)
            | Rule::Listed(owner) = resolution.rule
            {
                let mut targets = resolution.pool.targets();
                return targets
                    .any(|target| resolution.admits(target))
                    .then_some(owner);
            }
        }
        None
    }
}
