//! The rules that choose where a request goes. The first that applies wins.

use std::fmt;
use std::sync::Arc;

use penstock_snapshot::{Key, ModelPattern};

use super::tenant::binding;
use super::{Direct, Named, Router, Tenant};
use crate::{Api, Credential, Error, Format, Pool, ProviderType, Request, Scopes, Target, headers};

/// What a request says about where it should go. Start from [`Query::new`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Query<'a> {
    /// The operation.
    pub api: Api,
    /// The model that the body names.
    pub model: Option<&'a str>,
    /// The Provider whose `routePrefix` the path starts with.
    pub prefixed: Option<&'a str>,
    /// The Provider in the `x-penstock-provider` header.
    pub header: Option<&'a str>,
    /// The caller's key.
    pub key: Option<&'a Key>,
    /// The Route that takes the call whatever its model. It outranks the key's own.
    pub route: Option<&'a str>,
    /// The caller's project.
    pub tenant: Tenant<'a>,
}

impl<'a> Query<'a> {
    /// A call to this operation and model, with nothing else to go by.
    pub fn new(api: Api, model: Option<&'a str>) -> Self {
        Self {
            api,
            model,
            prefixed: None,
            header: None,
            key: None,
            route: None,
            tenant: Tenant::default(),
        }
    }
}

/// The rule that applied, with the name of the resource that it chose.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Rule<'a> {
    /// The path starts with this Provider's `routePrefix`.
    Prefix(&'a str),
    /// The header names this Provider.
    Header(&'a str),
    /// The model is written `<provider>::<model>`.
    Qualified(&'a str),
    /// The model names this Function.
    Function(&'a str),
    /// The key names this Route.
    KeyRoute(&'a str),
    /// This Route claims the model.
    Route(&'a str),
    /// This Provider lists the model.
    Listed(&'a str),
    /// This Provider lists no models, and its format owns the path.
    OwnsPath(&'a str),
    /// This is the Gateway's `defaultProvider`.
    Default(&'a str),
    /// A stored response goes to the account that issued it.
    Issuer,
}

impl fmt::Display for Rule<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefix(name) => write!(f, "the path is under the routePrefix of Provider {name}"),
            Self::Header(name) => write!(f, "x-penstock-provider names Provider {name}"),
            Self::Qualified(name) => write!(f, "the model names Provider {name}"),
            Self::Function(name) => write!(f, "the model names Function {name}"),
            Self::KeyRoute(name) => write!(f, "the key names Route {name}"),
            Self::Route(name) => write!(f, "Route {name} claims the model"),
            Self::Listed(name) => write!(f, "Provider {name} lists the model"),
            Self::OwnsPath(name) => write!(
                f,
                "Provider {name} lists no models, and its format owns the path"
            ),
            Self::Default(name) => write!(f, "Provider {name} is the defaultProvider"),
            Self::Issuer => f.write_str("a stored response goes to the account that issued it"),
        }
    }
}

/// Where a request goes.
#[derive(Debug)]
#[non_exhaustive]
pub struct Resolution<'a> {
    /// Why.
    pub rule: Rule<'a>,
    /// The targets.
    pub pool: &'a Arc<Pool>,
    /// The model for a target that names none.
    pub model: Option<String>,
    /// What binds each target.
    pub scopes: Option<Scopes>,
    /// A Provider that the caller addressed, and that is out of service.
    absent: Option<&'a Direct>,
    /// The [`Target::address`] of each target that the project may not use.
    barred: Vec<usize>,
}

impl<'a> Resolution<'a> {
    /// Readies the request for [`Engine::execute`](crate::Engine::execute) with the pool that this returns.
    pub fn apply(self, request: &mut Request) -> Result<&'a Pool, Error> {
        // A suspension must not open the fallbacks' credentials to a caller who has none.
        if let Some(direct) = self.absent.filter(|direct| !direct.settings.managed) {
            let target = Target::new(direct.provider.clone()).credential(Credential::callers());
            headers::require_credential(&target, &request.headers)?;
        }
        (request.model, request.scopes, request.barred) = (self.model, self.scopes, self.barred);
        Ok(self.pool)
    }

    pub(super) fn admits(&self, target: &Target) -> bool {
        target.is_admitted(self.scopes.as_ref(), self.model.as_deref())
            && !self.barred.contains(&target.address())
    }

    fn new(rule: Rule<'a>, pool: &'a Arc<Pool>, model: Option<&str>) -> Self {
        Self {
            rule,
            pool,
            model: model.map(str::to_owned),
            scopes: None,
            absent: None,
            barred: Vec::new(),
        }
    }
}

impl Router {
    /// Chooses the pool for a request.
    pub fn resolve<'a>(&'a self, query: &Query<'_>) -> Result<Resolution<'a>, Error> {
        let mut resolution = match self.addressed(query)? {
            Some(resolution) => resolution,
            None => self
                .by_model(query)?
                .or_else(|| self.by_default(query))
                .ok_or_else(|| self.unresolved(query))?,
        };
        resolution.scopes = binding(
            query.key.and_then(|key| key.scopes.as_ref()),
            resolution.rule,
            query.api,
        );
        let scopes = binding(query.tenant.scopes, resolution.rule, query.api);
        let barred = resolution.pool.targets().filter(|target| {
            !target.is_admitted(scopes.as_ref(), resolution.model.as_deref())
                || (query.tenant.own_credentials_only && !target.credential.is_callers())
        });
        resolution.barred = barred.map(Target::address).collect();
        Ok(resolution)
    }

    /// The path, the header, or a model with `::`.
    fn addressed(&self, query: &Query<'_>) -> Result<Option<Resolution<'_>>, Error> {
        let qualified = query.model.and_then(|model| model.split_once("::"));
        if let Some(name) = query.prefixed.or(query.header) {
            let rule = if query.prefixed.is_some() {
                Rule::Prefix
            } else {
                Rule::Header
            };
            let model = qualified
                .filter(|(provider, _)| *provider == name)
                .map(|(_, model)| model)
                .or(query.model);
            return Ok(Some(self.provider(name)?.resolution(rule, model)));
        }
        Ok(match qualified {
            Some(("function", name)) => Some(
                self.function(name, query)
                    .ok_or_else(|| self.unresolved(query))?,
            ),
            Some((name, model)) if !model.is_empty() => self
                .providers
                .get(name)
                .map(|direct| direct.resolution(Rule::Qualified, Some(model))),
            _ if query.api == Api::StoredResponse && self.accounts.targets().next().is_some() => {
                Some(Resolution::new(Rule::Issuer, &self.accounts, None))
            }
            _ => None,
        })
    }

    /// A Function, the key's Route, a Route for the model, or the Provider that lists it.
    fn by_model<'a>(&'a self, query: &Query<'_>) -> Result<Option<Resolution<'a>>, Error> {
        if let Some(function) = query.model.and_then(|model| self.function(model, query)) {
            return Ok(Some(function));
        }
        if let Some(name) = query.route.or_else(|| query.key?.route.as_deref()) {
            if !self
                .routes
                .get(name)
                .is_some_and(|route| route.exists_for(query.tenant))
            {
                return Err(Error::new(
                    503,
                    "no_target",
                    format!("this key's Route {name} is not being served to its project"),
                ));
            }
            if let Some(route) = self.route(name, Rule::KeyRoute, query) {
                return Ok(Some(route));
            }
        }
        let Some(model) = query.model else {
            return Ok(None);
        };
        let exact = self.exact.get(model).into_iter().flatten();
        let matching =
            |(pattern, route): &'a (ModelPattern, String)| pattern.matches(model).then_some(route);
        let own_wildcards = query
            .tenant
            .project
            .and_then(|project| self.own_wildcards.get(project));
        let is_own = |name: &&String| {
            query.tenant.project.is_some()
                && self
                    .routes
                    .get(*name)
                    .is_some_and(|route| route.project.is_some())
        };
        let mut own = exact
            .clone()
            .filter(is_own)
            .chain(own_wildcards.into_iter().flatten().filter_map(matching));
        let mut claimants = exact.chain(self.wildcards.iter().filter_map(matching));
        let route = |name: &String| self.route(name, Rule::Route, query);
        let listed = || {
            let listers = self
                .listed
                .get(model)?
                .iter()
                .filter_map(|name| self.providers.get(name));
            let best = listers.min_by_key(|direct| {
                (direct.target.is_none(), !direct.provider.speaks(query.api))
            })?;
            Some(best.resolution(Rule::Listed, query.model))
        };
        Ok(own
            .find_map(route)
            .or_else(|| claimants.find_map(route))
            .or_else(listed))
    }

    /// A Provider that takes any model on this path, or the default one.
    fn by_default(&self, query: &Query<'_>) -> Option<Resolution<'_>> {
        // Most likely a mistyped Provider, which no other Provider knows as a model.
        if query.model.is_some_and(|model| {
            model
                .split_once("::")
                .is_some_and(|(name, _)| !name.contains(':'))
        }) {
            return None;
        }
        let owner = match query.api.format() {
            Format::Anthropic => ProviderType::Anthropic,
            Format::Ollama => ProviderType::Ollama,
            _ => ProviderType::OpenAI,
        };
        let default = self.default_provider();
        let is_mock = |direct: &Direct| direct.settings.upstream.type_ == ProviderType::Mock;
        let owners = self.providers.values().filter(|direct| {
            direct.settings.models.is_empty()
                && (direct.settings.upstream.type_ == owner || is_mock(direct))
        });
        let is_default =
            |direct: &Direct| default.is_some_and(|default| std::ptr::eq(default, direct));
        let best = owners.min_by_key(|direct| {
            (
                is_mock(direct),
                direct.pool.targets().next().is_none(),
                !is_default(direct),
            )
        });
        let owned = best.map(|direct| direct.resolution(Rule::OwnsPath, query.model));
        owned.or_else(|| Some(default?.resolution(Rule::Default, query.model)))
    }

    fn function(&self, name: &str, query: &Query<'_>) -> Option<Resolution<'_>> {
        let (name, function) = self.functions.get_key_value(name)?;
        function.resolution(Rule::Function(name), query, None)
    }

    fn route<'a>(
        &'a self,
        name: &str,
        rule: fn(&'a str) -> Rule<'a>,
        query: &Query<'_>,
    ) -> Option<Resolution<'a>> {
        let (name, route) = self.routes.get_key_value(name)?;
        route.resolution(rule(name), query, query.model)
    }

    pub(super) fn provider(&self, name: &str) -> Result<&Direct, Error> {
        let unknown = || {
            Error::new(
                404,
                "unknown_provider",
                format!("no Provider named {name:.256?} is being served"),
            )
        };
        self.providers.get(name).ok_or_else(unknown)
    }

    pub(super) fn default_provider(&self) -> Option<&Direct> {
        self.providers.get(self.default_provider.as_ref()?)
    }

    fn unresolved(&self, query: &Query<'_>) -> Error {
        let Some(model) = query.model else {
            let message = "the request names no model; set `model`, or name a Provider in x-penstock-provider";
            return Error::new(400, "no_provider", message);
        };
        let message = format!(
            "no Function, Route or Provider takes the model {model:?} at {}; GET /v1/models lists those that can be called",
            query.api.path()
        );
        Error::new(404, "unknown_model", message)
    }
}

impl Direct {
    fn resolution<'a>(
        &'a self,
        rule: fn(&'a str) -> Rule<'a>,
        model: Option<&str>,
    ) -> Resolution<'a> {
        let absent = self.target.is_none().then_some(self);
        Resolution {
            absent,
            ..Resolution::new(rule(self.provider.name()), &self.pool, model)
        }
    }
}

impl Named {
    fn exists_for(&self, tenant: Tenant<'_>) -> bool {
        self.project.is_none() || self.project.as_deref() == tenant.project
    }

    fn resolution<'a>(
        &'a self,
        rule: Rule<'a>,
        query: &Query<'_>,
        model: Option<&str>,
    ) -> Option<Resolution<'a>> {
        let applies = self.endpoint == query.api.endpoint() && self.exists_for(query.tenant);
        applies.then(|| Resolution::new(rule, &self.pool, model))
    }
}
