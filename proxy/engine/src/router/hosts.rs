//! Chooses where a request that is forwarded unread may go.

use std::cmp::Reverse;

use penstock_snapshot::{Key, check_path};

use super::{Router, Tenant};
use crate::dispatch::{no_target, scope_denied};
use crate::{Error, Passage, Provider, ProviderType, Scopes, Target};

impl Router {
    /// Returns the Provider whose `routePrefix` a path starts with, and the rest of the path.
    pub fn prefixed<'a>(&self, path: &'a str) -> Option<(&str, &'a str)> {
        self.prefixes
            .iter()
            .find_map(|(prefix, provider)| Some((provider.as_str(), below(prefix, path)?)))
    }

    /// Returns whether this Provider's requests are forwarded unread, whatever their path.
    pub fn is_plain_http(&self, provider: &str) -> bool {
        self.providers
            .get(provider)
            .is_some_and(|indexed| indexed.settings.upstream.type_ == ProviderType::Http)
    }

    /// Returns the way to any path of a Provider's API, or of the default Provider's. The path is
    /// below its `baseUrl`.
    pub fn to_provider(
        &self,
        provider: Option<&str>,
        path: &str,
        key: Option<&Key>,
        tenant: Tenant<'_>,
    ) -> Result<Passage, Error> {
        let is_api_path = below("/v1", path).is_some() || below("/api", path).is_some();
        let indexed = match provider {
            Some(name) => self.provider(name)?,
            None if is_api_path => self.default_provider().ok_or_else(no_operation)?,
            None => return Err(no_operation()),
        };
        validate_path(path)?;
        if !admits_provider(key, tenant, indexed.provider.name()) {
            return Err(scope_denied());
        }
        let target = indexed.target.clone().ok_or_else(no_target)?;

        let type_ = indexed.settings.upstream.type_;
        if type_ == ProviderType::Mock {
            return Err(no_operation());
        }
        let is_plain_http = type_ == ProviderType::Http;
        if tenant.own_credentials_only && (is_plain_http || !target.credential.is_callers()) {
            return Err(scope_denied());
        }

        let mut secrets = Vec::new();
        let mut path = path;
        if is_plain_http {
            secrets.push((indexed.provider.name().clone(), indexed.stored.clone()));
        } else {
            // The provider's URL has its own version segment.
            path = below("/v1", path)
                .or(below("/v1beta", path))
                .unwrap_or(path);
        }
        Ok(Passage {
            url: indexed.provider.url(path),
            target,
            pool: indexed.pool.clone(),
            secrets,
            forwards_all_headers: is_plain_http,
            reaches_models: !is_plain_http,
        })
    }

    /// Returns the way to `/gw/{host}{path}`.
    pub fn to_host(
        &self,
        host: &str,
        path: &str,
        key: Option<&Key>,
        tenant: Tenant<'_>,
    ) -> Result<Passage, Error> {
        validate_path(path)?;
        let all = self.providers.values();
        let mut providers: Vec<_> = all
            .filter(|indexed| covers(&indexed.provider, host, path))
            .collect();
        if providers.is_empty() {
            return self.to_allowed_host(host, path, key, tenant);
        }

        providers.retain(|indexed| admits_provider(key, tenant, indexed.provider.name()));
        if providers.is_empty() || tenant.own_credentials_only {
            return Err(scope_denied());
        }

        providers.retain(|indexed| {
            let has_its_secret =
                indexed.stored.secret().is_some() == indexed.settings.credential.is_some();
            indexed.target.is_some() && has_its_secret
        });
        let most_specific = *providers
            .iter()
            .min_by_key(|indexed| Reverse(indexed.provider.root().len()))
            .ok_or_else(no_target)?;

        // A secret is only ever sent to the origin of its own Provider.
        let origin = most_specific.settings.upstream.base_url.url().origin();
        providers.retain(|indexed| indexed.settings.upstream.base_url.url().origin() == origin);
        let secrets = providers
            .iter()
            .map(|indexed| (indexed.provider.name().clone(), indexed.stored.clone()));
        let reaches_models = providers
            .iter()
            .any(|indexed| indexed.settings.upstream.type_ != ProviderType::Http);
        Ok(Passage {
            url: most_specific.provider.url_at(path),
            target: Target::new(most_specific.provider.clone()),
            pool: most_specific.pool.clone(),
            secrets: secrets.collect(),
            forwards_all_headers: true,
            reaches_models,
        })
    }

    /// Returns the way to a host that no Provider covers, if `policy.allowedHosts` has it.
    fn to_allowed_host(
        &self,
        host: &str,
        path: &str,
        key: Option<&Key>,
        tenant: Tenant<'_>,
    ) -> Result<Passage, Error> {
        let mut allowed = self.allowed_hosts.iter();
        let Some(provider) = allowed.find(|provider| covers(provider, host, path)) else {
            let message = "no Provider's baseUrl covers this host and path, \
                           and the Gateway's policy.allowedHosts does not either";
            return Err(Error::new(403, "host_not_allowed", message));
        };
        let has_scopes = key.is_some_and(|key| key.scopes.is_some()) || tenant.scopes.is_some();
        if has_scopes || tenant.own_credentials_only {
            return Err(scope_denied());
        }

        Ok(Passage {
            url: provider.url_at(path),
            target: Target::new(provider.clone()),
            pool: self.accounts.clone(),
            secrets: Vec::new(),
            forwards_all_headers: true,
            reaches_models: false,
        })
    }
}

/// Returns the rest of a path that is `folder` or lies in it.
fn below<'a>(folder: &str, path: &'a str) -> Option<&'a str> {
    path.strip_prefix(folder)
        .filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

fn validate_path(path: &str) -> Result<(), Error> {
    let rooted = below("", path)
        .ok_or_else(|| Error::new(400, "invalid_path", "the path must start with a slash"))?;
    check_path(rooted).map_err(|why| Error::new(400, "invalid_path", format!("the path {why}")))
}

/// Returns whether the key and the project may call any model of a Provider. The body is not read,
/// so scopes that name only some models do not admit it.
fn admits_provider(key: Option<&Key>, tenant: Tenant<'_>, provider: &str) -> bool {
    let admits = |scopes: &Scopes| scopes.admit_target(provider, None);
    let key_scopes = key.and_then(|key| key.scopes.as_ref());
    key_scopes.is_none_or(admits) && tenant.scopes.is_none_or(admits)
}

/// Returns whether a host and a path lie under a provider's `baseUrl`.
fn covers(provider: &Provider, host: &str, path: &str) -> bool {
    let base_url = &provider.upstream().base_url;
    let authority = base_url.authority();
    let port = base_url.url().port_or_known_default().unwrap_or(0);
    let is_same_host = authority.eq_ignore_ascii_case(host)
        || format!("{authority}:{port}").eq_ignore_ascii_case(host);

    is_same_host
        && provider.upstream().type_ != ProviderType::Mock
        && below(provider.root(), path).is_some()
}

fn no_operation() -> Error {
    let message = "there is no operation at this path; SDKs need a base URL that ends in /v1";
    Error::new(404, "not_found", message)
}
