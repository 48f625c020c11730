//! Chooses where a request that is forwarded unread may go.

use penstock_snapshot::{Key, check_path};

use super::{Direct, Router, Tenant};
use crate::dispatch::{no_target, scope_denied};
use crate::{Error, Passage, ProviderType, Target};

impl Router {
    /// The Provider whose `routePrefix` a path starts with, and the rest of the path.
    pub fn prefixed<'a>(&self, path: &'a str) -> Option<(&str, &'a str)> {
        self.prefixes
            .iter()
            .find_map(|(prefix, provider)| Some((provider.as_str(), below(prefix, path)?)))
    }

    /// Whether this Provider's requests are forwarded unread, whatever their path.
    pub fn is_plain_http(&self, provider: &str) -> bool {
        self.providers
            .get(provider)
            .is_some_and(|direct| direct.settings.upstream.type_ == ProviderType::Http)
    }

    /// The way to any path of a Provider's API, or of the default Provider's. The path is below its `baseUrl`.
    pub fn to_provider(
        &self,
        provider: Option<&str>,
        path: &str,
        key: Option<&Key>,
        tenant: Tenant<'_>,
    ) -> Result<Passage, Error> {
        let not_found = || {
            Error::new(
                404,
                "not_found",
                "there is no operation at this path; SDKs need a base URL that ends in /v1",
            )
        };
        let direct = match provider {
            Some(name) => self.provider(name)?,
            None => self
                .default_provider()
                .filter(|_| below("/v1", path).or(below("/api", path)).is_some())
                .ok_or_else(not_found)?,
        };
        checked(path)?;
        admit(key, tenant, direct.provider.name())?;
        let target = direct.target.clone().ok_or_else(no_target)?;
        let (path, any_header) = match direct.settings.upstream.type_ {
            ProviderType::Mock => return Err(not_found()),
            ProviderType::Http => (path, true),
            _ => (
                below("/v1", path)
                    .or(below("/v1beta", path))
                    .unwrap_or(path),
                false,
            ),
        };
        let secrets = any_header
            .then(|| (direct.provider.name().clone(), direct.stored.clone()))
            .into_iter()
            .collect();
        if tenant.own_credentials_only && (any_header || !target.credential.is_callers()) {
            return Err(scope_denied());
        }
        let (url, pool) = (direct.provider.url(path), direct.pool.clone());
        Ok(Passage {
            url,
            target,
            pool,
            secrets,
            any_header,
            reaches_models: !any_header,
        })
    }

    /// The way to `/gw/{host}{path}`.
    pub fn to_host(
        &self,
        host: &str,
        path: &str,
        key: Option<&Key>,
        tenant: Tenant<'_>,
    ) -> Result<Passage, Error> {
        checked(path)?;
        let is_at = |provider: &crate::Provider| {
            let url = &provider.upstream().base_url;
            let with_port = || {
                format!(
                    "{}:{}",
                    url.authority(),
                    url.url().port_or_known_default().unwrap_or(0)
                )
            };
            let named = url.authority().eq_ignore_ascii_case(host)
                || with_port().eq_ignore_ascii_case(host);
            named
                && provider.upstream().type_ != ProviderType::Mock
                && below(provider.root(), path).is_some()
        };
        let declared: Vec<&Direct> = self
            .providers
            .values()
            .filter(|direct| is_at(&direct.provider))
            .collect();
        if declared.is_empty() {
            let message = "no Provider's baseUrl covers this host and path, and the Gateway's policy.allowedHosts does not either";
            let provider = self.allowed_hosts.iter().find(|allowed| is_at(allowed));
            let provider = provider.ok_or_else(|| Error::new(403, "host_not_allowed", message))?;
            if key.is_some_and(|key| key.scopes.is_some())
                || tenant.scopes.is_some()
                || tenant.own_credentials_only
            {
                return Err(scope_denied());
            }
            let (url, target) = (provider.url_at(path), Target::new(provider.clone()));
            return Ok(Passage {
                url,
                target,
                pool: self.accounts.clone(),
                secrets: Vec::new(),
                any_header: true,
                reaches_models: false,
            });
        }

        let mut open: Vec<_> = declared
            .into_iter()
            .filter(|direct| admit(key, tenant, direct.provider.name()).is_ok())
            .collect();
        if open.is_empty() || tenant.own_credentials_only {
            return Err(scope_denied());
        }
        open.retain(|direct| {
            direct.target.is_some()
                && direct.stored.secret().is_some() == direct.settings.credential.is_some()
        });
        let nearest = open
            .iter()
            .min_by_key(|direct| std::cmp::Reverse(direct.provider.root().len()))
            .ok_or_else(no_target)?;
        let origin = nearest.settings.upstream.base_url.url().origin();
        let same_origin = open
            .iter()
            .filter(|direct| direct.settings.upstream.base_url.url().origin() == origin);
        Ok(Passage {
            reaches_models: same_origin
                .clone()
                .any(|direct| direct.settings.upstream.type_ != ProviderType::Http),
            url: nearest.provider.url_at(path),
            target: Target::new(nearest.provider.clone()),
            pool: nearest.pool.clone(),
            secrets: same_origin
                .map(|direct| (direct.provider.name().clone(), direct.stored.clone()))
                .collect(),
            any_header: true,
        })
    }
}

/// The rest of a path that is `folder` or lies in it.
fn below<'a>(folder: &str, path: &'a str) -> Option<&'a str> {
    path.strip_prefix(folder)
        .filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

fn checked(path: &str) -> Result<(), Error> {
    let rooted = below("", path)
        .ok_or_else(|| Error::new(400, "invalid_path", "the path must start with a slash"))?;
    check_path(rooted).map_err(|why| Error::new(400, "invalid_path", format!("the path {why}")))
}

/// The body is not read, so a key that is confined to some models is refused.
fn admit(key: Option<&Key>, tenant: Tenant<'_>, provider: &str) -> Result<(), Error> {
    let mut scopes = key
        .and_then(|key| key.scopes.as_ref())
        .into_iter()
        .chain(tenant.scopes);
    if scopes.all(|scopes| scopes.admit_target(provider, None)) {
        Ok(())
    } else {
        Err(scope_denied())
    }
}
