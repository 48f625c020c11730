//! Builds a router's indexes from a configuration.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use penstock_snapshot::{Credentials, ModelPattern, Policy, Routing};

use super::pools::PoolFactory;
use super::{FUNCTION_PREFIX, NamedPool, Router, WildcardClaim};
use crate::{Api, Pool, Provider, ProviderType, Strategy, Target, Upstream};

impl Router {
    /// Indexes a configuration.
    pub fn new(routing: &Routing, credentials: &Credentials) -> Self {
        Self::replacing(routing, credentials, &[])
    }

    /// Indexes a configuration that takes over from these routers.
    ///
    /// A Provider keeps its connections, unless its certificate authority has changed.
    pub fn replacing(routing: &Routing, credentials: &Credentials, earlier: &[&Self]) -> Self {
        let factory = PoolFactory::new(routing, credentials, earlier);
        let mut router = Self::empty(&routing.policy);
        router.add_providers(routing, &factory);
        router.add_routes(routing, &factory);
        router.add_functions(routing, &factory);
        router.accounts = Arc::new(router.pool_of_accounts(&routing.policy));
        router
    }

    fn empty(policy: &Policy) -> Self {
        let allowed_hosts = policy.allowed_hosts.iter().map(|url| {
            let upstream = Upstream::new(ProviderType::Http, url.clone());
            Arc::new(Provider::from_upstream(url.authority(), upstream))
        });
        Self {
            providers: BTreeMap::new(),
            listed: HashMap::new(),
            prefixes: Vec::new(),
            routes: HashMap::new(),
            functions: HashMap::new(),
            exact: HashMap::new(),
            wildcards: Vec::new(),
            own_wildcards: HashMap::new(),
            accounts: Arc::new(Pool::empty(policy)),
            default_provider: policy.default_provider.clone(),
            allowed_hosts: allowed_hosts.collect(),
        }
    }

    fn add_providers(&mut self, routing: &Routing, factory: &PoolFactory<'_>) {
        for (name, settings) in &routing.providers {
            if let Some(indexed) = factory.indexed_provider(name) {
                self.providers.insert(name.clone(), indexed);
            }
            for model in &settings.models {
                let providers = self.listed.entry(model.clone()).or_default();
                providers.push(name.clone());
            }
            if let Some(prefix) = &settings.route_prefix {
                self.prefixes.push((prefix.clone(), name.clone()));
            }
        }
        self.prefixes
            .sort_by_key(|(prefix, _)| Reverse(prefix.len()));
    }

    fn add_routes(&mut self, routing: &Routing, factory: &PoolFactory<'_>) {
        for (name, route) in &routing.routes {
            let named = NamedPool {
                project: route.project.clone(),
                endpoint: route.endpoint,
                pool: factory.pool(name, &route.steps, route.retry),
            };
            self.routes.insert(name.clone(), named);
            for pattern in &route.models {
                self.add_claim(name, route.project.as_deref(), pattern);
            }
        }

        for claims in self.own_wildcards.values_mut().chain([&mut self.wildcards]) {
            claims.sort_by_key(|claim| Reverse(claim.pattern.specificity()));
        }
    }

    /// Records that a Route takes the models that match a pattern.
    fn add_claim(&mut self, route: &str, project: Option<&str>, pattern: &ModelPattern) {
        let route = route.to_owned();
        if let Some(model) = pattern.exact() {
            self.exact.entry(model.to_owned()).or_default().push(route);
            return;
        }
        let claims = match project {
            Some(project) => self.own_wildcards.entry(project.to_owned()).or_default(),
            None => &mut self.wildcards,
        };
        claims.push(WildcardClaim {
            pattern: pattern.clone(),
            route,
        });
    }

    fn add_functions(&mut self, routing: &Routing, factory: &PoolFactory<'_>) {
        for (name, function) in &routing.functions {
            let pool_name = format!("{FUNCTION_PREFIX}{name}");
            let named = NamedPool {
                project: function.project.clone(),
                endpoint: function.endpoint,
                pool: factory.pool(&pool_name, &function.steps, function.retry),
            };
            self.functions.insert(name.clone(), named);
        }
    }

    /// Returns a pool with one target for each account that may hold a stored response.
    fn pool_of_accounts(&self, policy: &Policy) -> Pool {
        let of_providers = self
            .providers
            .values()
            .filter_map(|indexed| indexed.target.as_ref());
        let named_pools = self.routes.values().chain(self.functions.values());
        let of_named_pools = named_pools.flat_map(|named| named.pool.targets());

        let mut seen = HashSet::new();
        let mut accounts = Vec::new();
        for target in of_providers.chain(of_named_pools) {
            if target.provider.speaks(Api::StoredResponse) && seen.insert(target.account()) {
                let credential = target.credential.clone();
                accounts.push(Target::new(target.provider.clone()).credential(credential));
            }
        }
        Pool::empty(policy).then(Strategy::Fallback, accounts)
    }
}
