//! Builds the providers, targets and pools of a configuration. Whatever refers to a missing
//! Provider or Secret is left out, and the rest is served.

use std::collections::BTreeMap;
use std::sync::Arc;

use penstock_snapshot::{self as snapshot, Credentials, Routing, SecretKey, SignIn};
use secrecy::ExposeSecret;

use super::{IndexedProvider, Router};
use crate::{Cloud, Credential, Pool, Provider, Strategy, Target, Trust, Upstream};

/// Holds the providers and credentials that all pools of one configuration share.
pub(super) struct PoolFactory<'a> {
    routing: &'a Routing,
    credentials: &'a Credentials,
    providers: BTreeMap<&'a str, BuiltProvider>,
}

struct BuiltProvider {
    provider: Arc<Provider>,
    /// This is false while the Provider is suspended, or lacks its certificate authority.
    is_usable: bool,
    /// The Provider's own credential, unless its Secret is missing.
    credential: Option<Credential>,
}

impl<'a> PoolFactory<'a> {
    pub fn new(routing: &'a Routing, credentials: &'a Credentials, earlier: &[&Router]) -> Self {
        let mut factory = Self {
            routing,
            credentials,
            providers: BTreeMap::new(),
        };
        for (name, settings) in &routing.providers {
            let ca = settings
                .ca
                .as_ref()
                .and_then(|key| credentials.get(&key.id()));
            let ca = ca.map(ExposeSecret::expose_secret);
            let provider = build_provider(name, &settings.upstream, ca, earlier);
            let built = BuiltProvider {
                is_usable: !settings.suspended && provider.trust.is_some() == settings.ca.is_some(),
                credential: factory.own_credential(settings),
                provider,
            };
            factory.providers.insert(name, built);
        }
        factory
    }

    /// Builds the pool of a Route or a Function.
    pub fn pool(&self, name: &str, steps: &[snapshot::Step], retry: snapshot::Retry) -> Arc<Pool> {
        let mut pool = Pool::empty(&self.routing.policy);
        pool.name = Some(name.into());
        pool.max_retries = retry.max_retries.unwrap_or(pool.max_retries);
        pool.backoff_base = retry.backoff_base.unwrap_or(pool.backoff_base);
        for step in steps {
            let targets = step.targets.iter().filter_map(|target| self.target(target));
            pool = pool.then(step.strategy, targets);
        }
        Arc::new(pool)
    }

    /// Builds what serves the requests that go straight to a Provider.
    pub fn indexed_provider(&self, name: &str) -> Option<IndexedProvider> {
        let settings = self.routing.providers.get(name)?;
        let built = self.providers.get(name)?;
        let target = if settings.managed {
            self.managed_target(name, None)
        } else {
            self.target_with(name, Credential::callers())
        };

        let chain = self.fallback_chain(name);
        let fallbacks = chain[1..]
            .iter()
            .filter_map(|name| self.fallback_target(name));
        let targets = target.clone().into_iter().chain(fallbacks);
        let pool = Pool::empty(&self.routing.policy).then(Strategy::Fallback, targets);

        let stored = match &built.credential {
            Some(credential) if built.is_usable => credential.clone(),
            _ => Credential::none(),
        };
        Some(IndexedProvider {
            settings: settings.clone(),
            provider: built.provider.clone(),
            stored,
            target,
            pool: Arc::new(pool),
        })
    }

    /// Returns a Provider's own credential, or `None` if it cannot be had.
    fn own_credential(&self, settings: &snapshot::Provider) -> Option<Credential> {
        match &settings.sign_in {
            None => self.credential(settings.credential.as_ref()),
            Some(SignIn { cloud, keys }) if keys.is_empty() => workload_identity(cloud, settings),
            Some(SignIn { cloud, keys }) => self.sign_in_with_secret(cloud, keys),
        }
    }

    fn sign_in_with_secret(&self, cloud: &Cloud, keys: &[SecretKey]) -> Option<Credential> {
        let mut variables = BTreeMap::new();
        for key in keys {
            if let Some(credential) = self.credential(Some(key))
                && let Some(secret) = credential.secret()
            {
                variables.insert(key.key.clone(), secret.to_owned());
            }
        }

        // A missing Secret must never fall through to the workload's identity.
        let (required, _optional) = cloud.secret_keys();
        let is_complete = required.iter().all(|name| variables.contains_key(*name));
        is_complete.then(|| Credential::sign_in(cloud.clone(), variables))
    }

    /// Returns the credential in a Secret's key, or `None` if the Secret is missing.
    fn credential(&self, key: Option<&SecretKey>) -> Option<Credential> {
        let Some(id) = key.map(SecretKey::id) else {
            return Some(Credential::none());
        };
        if !self.routing.credentials.contains(&id) {
            return None;
        }
        let secret = self.credentials.get(&id)?;
        Some(Credential::of_account(&id, secret.clone()))
    }

    /// Returns a target at a Provider, unless the Provider cannot be called.
    fn target_with(&self, name: &str, credential: Credential) -> Option<Target> {
        let built = self.providers.get(name).filter(|built| built.is_usable)?;
        Some(Target::new(built.provider.clone()).credential(credential))
    }

    /// Returns a target with a stored credential: the one in `key`, or else the Provider's own.
    fn managed_target(&self, name: &str, key: Option<&SecretKey>) -> Option<Target> {
        let credential = match key {
            Some(key) => self.credential(Some(key))?,
            None => self.providers.get(name)?.credential.clone()?,
        };
        self.target_with(name, credential)
    }

    fn target(&self, settings: &snapshot::Target) -> Option<Target> {
        let target = self.managed_target(&settings.provider, settings.credential.as_ref())?;
        let params = settings
            .params
            .iter()
            .map(|(name, value)| (name.clone(), value.to_string()));
        Some(Target {
            model: settings.model.clone(),
            weight: settings.weight,
            timeout: settings.timeout,
            variant: settings.variant.as_deref().map(Arc::from),
            params: params.collect(),
            ..target
        })
    }

    fn fallback_target(&self, name: &str) -> Option<Target> {
        let settings = self.routing.providers.get(name)?;
        if settings.managed {
            return self.managed_target(name, None);
        }
        // A Passthrough fallback may have neither the caller's credential nor its stored one.
        if settings.needs_callers_credential() {
            return None;
        }
        self.target_with(name, Credential::none())
    }

    /// Returns a Provider's name and then those of all its fallbacks. The search is breadth first,
    /// so that a Provider's own list comes before its fallbacks' lists.
    fn fallback_chain<'s>(&'s self, first: &'s str) -> Vec<&'s str> {
        let mut chain = vec![first];
        let mut next = 0;
        while let Some(&name) = chain.get(next) {
            next += 1;
            let Some(settings) = self.routing.providers.get(name) else {
                continue;
            };
            for fallback in &settings.fallback {
                if !chain.contains(&fallback.as_str()) {
                    chain.push(fallback);
                }
            }
        }
        chain
    }
}

/// Returns the process's own cloud identity, if the Provider's address really is that cloud's.
fn workload_identity(cloud: &Cloud, settings: &snapshot::Provider) -> Option<Credential> {
    if !cloud.owns(&settings.upstream.base_url) || settings.ca.is_some() {
        return None;
    }
    let names = cloud.identity_variables().iter();
    let variables = names.filter_map(|name| Some((name.to_string(), std::env::var(name).ok()?)));
    Some(Credential::sign_in(cloud.clone(), variables))
}

/// Builds a provider. Connections belong to a [`Trust`], so it takes over an earlier router's for
/// as long as the certificate authority stays the same.
fn build_provider(
    name: &str,
    upstream: &Upstream,
    ca: Option<&str>,
    earlier: &[&Router],
) -> Arc<Provider> {
    let earlier_trust = earlier
        .iter()
        .filter_map(|router| router.providers.get(name)?.provider.trust.as_ref())
        .find(|trust| trust.as_pem() == ca);

    let mut provider = Provider::from_upstream(name, upstream.clone());
    provider.trust = earlier_trust.cloned().or_else(|| Trust::pem(ca?).ok());
    Arc::new(provider)
}
