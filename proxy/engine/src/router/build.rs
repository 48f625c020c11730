//! Builds a router. Whatever refers to a missing Provider or Secret is left out, and the rest is served.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use penstock_snapshot::{self as snapshot, Credentials, Routing, SecretKey, SignIn};
use secrecy::ExposeSecret;

use super::{Direct, Named, Router};
use crate::{Api, Credential, Pool, Provider, ProviderType, Strategy, Target, Trust, Upstream};

impl Router {
    /// Indexes a configuration.
    pub fn new(routing: &Routing, credentials: &Credentials) -> Self {
        Self::replacing(routing, credentials, &[])
    }

    /// Indexes a configuration that takes over from these routers.
    ///
    /// A Provider that is unchanged keeps its connections, and what has been learnt about it.
    pub fn replacing(routing: &Routing, credentials: &Credentials, earlier: &[&Self]) -> Self {
        let parts = Parts::new(routing, credentials, earlier);
        let named = |name: String, project: &Option<String>, endpoint, steps, retry| Named {
            project: project.clone(),
            endpoint,
            pool: parts.pool(name, steps, retry),
        };
        let routes = routing.routes.iter().map(|(n, r)| {
            (
                n.clone(),
                named(n.clone(), &r.project, r.endpoint, &r.steps, r.retry),
            )
        });
        let functions = routing.functions.iter();
        let functions = functions.map(|(n, f)| {
            (
                n.clone(),
                named(
                    format!("function::{n}"),
                    &f.project,
                    f.endpoint,
                    &f.steps,
                    f.retry,
                ),
            )
        });
        let allowed = |url: &snapshot::BaseUrl| {
            Provider::from_upstream(
                url.authority(),
                Upstream::new(ProviderType::Http, url.clone()),
            )
        };

        let mut router = Self {
            providers: routing
                .providers
                .keys()
                .filter_map(|name| Some((name.clone(), parts.direct(name)?)))
                .collect(),
            listed: HashMap::new(),
            prefixes: Vec::new(),
            routes: routes.collect(),
            functions: functions.collect(),
            exact: HashMap::new(),
            wildcards: Vec::new(),
            own_wildcards: HashMap::new(),
            accounts: Arc::new(Pool::empty(&routing.policy)),
            default_provider: routing.policy.default_provider.clone(),
            allowed_hosts: routing
                .policy
                .allowed_hosts
                .iter()
                .map(allowed)
                .map(Arc::new)
                .collect(),
        };
        router.index(routing);
        router
    }

    fn index(&mut self, routing: &Routing) {
        for (name, provider) in &routing.providers {
            for model in &provider.models {
                self.listed
                    .entry(model.clone())
                    .or_default()
                    .push(name.clone());
            }
            self.prefixes.extend(
                provider
                    .route_prefix
                    .clone()
                    .map(|prefix| (prefix, name.clone())),
            );
        }
        for (name, route) in &routing.routes {
            for pattern in &route.models {
                let claim = || (pattern.clone(), name.clone());
                match (pattern.exact(), &route.project) {
                    (Some(model), _) => self
                        .exact
                        .entry(model.to_owned())
                        .or_default()
                        .push(name.clone()),
                    (None, Some(project)) => self
                        .own_wildcards
                        .entry(project.clone())
                        .or_default()
                        .push(claim()),
                    (None, None) => self.wildcards.push(claim()),
                }
            }
        }
        self.prefixes
            .sort_by_key(|(prefix, _)| Reverse(prefix.len()));
        for wildcards in self.own_wildcards.values_mut().chain([&mut self.wildcards]) {
            wildcards.sort_by_key(|(pattern, _)| Reverse(pattern.specificity()));
        }

        let named = self
            .routes
            .values()
            .chain(self.functions.values())
            .flat_map(|named| named.pool.targets());
        let all = self
            .providers
            .values()
            .filter_map(|direct| direct.target.as_ref())
            .chain(named);
        let mut seen = HashSet::new();
        let accounts = all.filter(|target| {
            target.provider.speaks(Api::StoredResponse) && seen.insert(target.account())
        });
        let plain = |target: &Target| {
            Target::new(target.provider.clone()).credential(target.credential.clone())
        };
        self.accounts =
            Arc::new(Pool::empty(&routing.policy).then(Strategy::Fallback, accounts.map(plain)));
    }
}

/// Connections belong to a [`Trust`], so they last for as long as the authority stays the same.
fn reuse_or_build(
    name: &str,
    upstream: &Upstream,
    authority: Option<&str>,
    earlier: &[&Router],
) -> Arc<Provider> {
    let mut trust = None;
    for direct in earlier
        .iter()
        .filter_map(|router| router.providers.get(name))
    {
        let provider = &direct.provider;
        if provider.trust.as_ref().and_then(Trust::as_pem) != authority {
            continue;
        }
        if provider.upstream() == upstream {
            return provider.clone();
        }
        trust.clone_from(&provider.trust);
    }
    let mut provider = Provider::from_upstream(name, upstream.clone());
    provider.trust = trust.or_else(|| Trust::pem(authority?).ok());
    Arc::new(provider)
}

struct Parts<'a> {
    routing: &'a Routing,
    credentials: &'a Credentials,
    /// Each Provider, and whether it can be called.
    providers: BTreeMap<&'a str, (Arc<Provider>, bool)>,
    /// The own credential of each Provider that is not missing a Secret.
    stored: BTreeMap<&'a str, Credential>,
}

impl<'a> Parts<'a> {
    fn new(routing: &'a Routing, credentials: &'a Credentials, earlier: &[&Router]) -> Self {
        let provider = |(name, settings): (&'a String, &'a snapshot::Provider)| {
            let pem = settings
                .ca
                .as_ref()
                .and_then(|key| credentials.get(&key.id()));
            let pem = pem.map(ExposeSecret::expose_secret);
            let provider = reuse_or_build(name, &settings.upstream, pem, earlier);
            let usable = !settings.suspended && provider.trust.is_some() == settings.ca.is_some();
            (name.as_str(), (provider, usable))
        };
        let providers = routing.providers.iter().map(provider).collect();
        let parts = Self {
            routing,
            credentials,
            providers,
            stored: BTreeMap::new(),
        };
        let stored = routing
            .providers
            .iter()
            .filter_map(|(name, settings)| Some((name.as_str(), parts.own_credential(settings)?)));
        Self {
            stored: stored.collect(),
            ..parts
        }
    }

    fn own_credential(&self, settings: &snapshot::Provider) -> Option<Credential> {
        let Some(SignIn { cloud, keys }) = &settings.sign_in else {
            return self.credential(settings.credential.as_ref());
        };
        if keys.is_empty() {
            let variables = cloud
                .identity_variables()
                .iter()
                .filter_map(|name| Some((name.to_string(), std::env::var(name).ok()?)));
            let is_safe = cloud.owns(&settings.upstream.base_url) && settings.ca.is_none();
            return is_safe.then(|| Credential::sign_in(cloud.clone(), variables));
        }
        let value = |key: &SecretKey| {
            Some((
                key.key.clone(),
                self.credential(Some(key))?.secret()?.to_owned(),
            ))
        };
        let variables: BTreeMap<_, _> = keys.iter().filter_map(value).collect();
        // A missing Secret must never fall through to the workload's identity.
        let is_whole = cloud
            .secret_keys()
            .0
            .iter()
            .all(|required| variables.contains_key(*required));
        is_whole.then(|| Credential::sign_in(cloud.clone(), variables))
    }

    /// `None` if the Secret is missing.
    fn credential(&self, key: Option<&SecretKey>) -> Option<Credential> {
        let Some(id) = key.map(SecretKey::id) else {
            return Some(Credential::none());
        };
        let secret = self
            .credentials
            .get(&id)
            .filter(|_| self.routing.credentials.contains(&id))?;
        Some(Credential::of_account(&id, secret.clone()))
    }

    /// A Provider with a stored credential: this one, or else its own.
    fn managed(&self, name: &str, credential: Option<&SecretKey>) -> Option<Target> {
        let (provider, _) = self.providers.get(name).filter(|(_, usable)| *usable)?;
        let credential = credential.map_or_else(
            || self.stored.get(name).cloned(),
            |key| self.credential(Some(key)),
        )?;
        Some(Target::new(provider.clone()).credential(credential))
    }

    fn pool(&self, name: String, steps: &[snapshot::Step], retry: snapshot::Retry) -> Arc<Pool> {
        let mut pool = Pool::empty(&self.routing.policy);
        pool.name = Some(name.into());
        pool.max_retries = retry.max_retries.unwrap_or(pool.max_retries);
        pool.backoff_base = retry.backoff_base.unwrap_or(pool.backoff_base);
        let add = |pool: Pool, step: &snapshot::Step| {
            pool.then(
                step.strategy,
                step.targets.iter().filter_map(|t| self.target(t)),
            )
        };
        Arc::new(steps.iter().fold(pool, add))
    }

    fn target(&self, settings: &snapshot::Target) -> Option<Target> {
        Some(Target {
            model: settings.model.clone(),
            weight: settings.weight,
            timeout: settings.timeout,
            variant: settings.variant.as_deref().map(Arc::from),
            params: settings
                .params
                .iter()
                .map(|(name, value)| (name.clone(), value.to_string()))
                .collect(),
            ..self.managed(&settings.provider, settings.credential.as_ref())?
        })
    }

    fn direct(&self, name: &str) -> Option<Direct> {
        let (settings, (provider, usable)) =
            (self.routing.providers.get(name)?, self.providers.get(name)?);
        let target = match settings.managed {
            true => self.managed(name, None),
            false => {
                usable.then(|| Target::new(provider.clone()).credential(Credential::callers()))
            }
        };
        let mut chain = vec![name];
        self.add_fallbacks(&mut chain);
        let fallbacks =
            chain[1..]
                .iter()
                .filter_map(|name| match self.routing.providers.get(*name)? {
                    fallback if fallback.managed => self.managed(name, None),
                    // It may have neither the caller's credential nor its stored one.
                    fallback if fallback.needs_callers_credential() => None,
                    _ => self
                        .providers
                        .get(name)
                        .filter(|(_, usable)| *usable)
                        .map(|(provider, _)| Target::new(provider.clone())),
                });
        let pool = Pool::empty(&self.routing.policy).then(
            Strategy::Fallback,
            target.clone().into_iter().chain(fallbacks),
        );
        let stored = self
            .stored
            .get(name)
            .filter(|_| *usable)
            .cloned()
            .unwrap_or_default();
        Some(Direct {
            settings: settings.clone(),
            provider: provider.clone(),
            stored,
            target,
            pool: Arc::new(pool),
        })
    }

    /// Breadth first, so that a Provider's own list comes before its fallbacks' lists.
    fn add_fallbacks<'n>(&self, chain: &mut Vec<&'n str>)
    where
        'a: 'n,
    {
        let mut next = 0;
        while let Some(name) = chain.get(next) {
            for fallback in self
                .routing
                .providers
                .get(*name)
                .into_iter()
                .flat_map(|provider| &provider.fallback)
            {
                if !chain.contains(&fallback.as_str()) {
                    chain.push(fallback);
                }
            }
            next += 1;
        }
    }
}
