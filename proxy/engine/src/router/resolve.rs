//! The rules that choose where a request goes. The first that applies wins.

use std::fmt;
use std::sync::Arc;

use penstock_snapshot::Key;

use super::tenant::target_scopes;
use super::{IndexedProvider, NamedPool, Router, Tenant, WildcardClaim};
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
    /// Creates a query for this operation and model, with nothing else to go by.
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
    /// The rule that chose the pool.
    pub rule: Rule<'a>,
    /// The targets.
    pub pool: &'a Arc<Pool>,
    /// The model for a target that names none.
    pub model: Option<String>,
    /// The key's scopes, which each target must satisfy.
    pub scopes: Option<Scopes>,
    /// A Provider that the caller addressed, and that is out of service.
    out_of_service: Option<&'a IndexedProvider>,
    /// The [`Target::address`] of each target that the project may not use.
    excluded: Vec<usize>,
}

impl<'a> Resolution<'a> {
    /// Readies the request for [`Engine::execute`](crate::Engine::execute) with the pool that this
    /// returns.
    pub fn apply(self, request: &mut Request) -> Result<&'a Pool, Error> {
        // A suspension must not open the fallbacks' credentials to a caller who has none.
        if let Some(indexed) = self
            .out_of_service
            .filter(|indexed| !indexed.settings.managed)
        {
            let target = Target::new(indexed.provider.clone()).credential(Credential::callers());
            headers::require_credential(&target, &request.headers)?;
        }
        request.model = self.model;
        request.scopes = self.scopes;
        request.excluded = self.excluded;
        Ok(self.pool)
    }

    pub(super) fn admits(&self, target: &Target) -> bool {
        target.is_admitted(self.scopes.as_ref(), self.model.as_deref())
            && !self.excluded.contains(&target.address())
    }

    fn new(rule: Rule<'a>, pool: &'a Arc<Pool>, model: Option<&str>) -> Self {
        Self {
            rule,
            pool,
            model: model.map(str::to_owned),
            scopes: None,
            out_of_service: None,
            excluded: Vec::new(),
        }
    }
}

impl Router {
    /// Chooses the pool for a request.
    pub fn resolve<'a>(&'a self, query: &Query<'_>) -> Result<Resolution<'a>, Error> {
        let mut resolution = self.choose_pool(query)?;
        let key_scopes = query.key.and_then(|key| key.scopes.as_ref());
        resolution.scopes = target_scopes(key_scopes, resolution.rule, query.api);

        let project_scopes = target_scopes(query.tenant.scopes, resolution.rule, query.api);
        for target in resolution.pool.targets() {
            let is_in_scope =
                target.is_admitted(project_scopes.as_ref(), resolution.model.as_deref());
            let may_use_credential =
                !query.tenant.own_credentials_only || target.credential.is_callers();
            if !is_in_scope || !may_use_credential {
                resolution.excluded.push(target.address());
            }
        }
        Ok(resolution)
    }

    fn choose_pool(&self, query: &Query<'_>) -> Result<Resolution<'_>, Error> {
        if let Some(resolution) = self.by_address(query)? {
            return Ok(resolution);
        }
        if let Some(resolution) = self.by_model(query)? {
            return Ok(resolution);
        }
        self.by_default(query).ok_or_else(|| self.unresolved(query))
    }

    /// Resolves a request that names its destination: in the path, the header, or a model with
    /// `::`.
    fn by_address(&self, query: &Query<'_>) -> Result<Option<Resolution<'_>>, Error> {
        let qualified = query.model.and_then(|model| model.split_once("::"));
        if let Some(name) = query.prefixed.or(query.header) {
            let rule = if query.prefixed.is_some() {
                Rule::Prefix
            } else {
                Rule::Header
            };
            let model = match qualified {
                Some((provider, model)) if provider == name => Some(model),
                _ => query.model,
            };
            return Ok(Some(self.provider(name)?.resolution(rule, model)));
        }

        match qualified {
            Some(("function", name)) => match self.function(name, query) {
                Some(resolution) => Ok(Some(resolution)),
                None => Err(self.unresolved(query)),
            },
            Some((name, model)) if !model.is_empty() => {
                let provider = self.providers.get(name);
                Ok(provider.map(|indexed| indexed.resolution(Rule::Qualified, Some(model))))
            }
            _ if query.api == Api::StoredResponse && self.accounts.targets().next().is_some() => {
                Ok(Some(Resolution::new(Rule::Issuer, &self.accounts, None)))
            }
            _ => Ok(None),
        }
    }

    /// Resolves to a Function, the key's Route, a Route for the model, or the Provider that lists
    /// it.
    fn by_model(&self, query: &Query<'_>) -> Result<Option<Resolution<'_>>, Error> {
        if let Some(function) = query.model.and_then(|model| self.function(model, query)) {
            return Ok(Some(function));
        }
        if let Some(route) = self.by_key_route(query)? {
            return Ok(Some(route));
        }
        let Some(model) = query.model else {
            return Ok(None);
        };
        Ok(self
            .by_claim(model, query)
            .or_else(|| self.by_listing(model, query)))
    }

    fn by_key_route(&self, query: &Query<'_>) -> Result<Option<Resolution<'_>>, Error> {
        let Some(name) = query.route.or_else(|| query.key?.route.as_deref()) else {
            return Ok(None);
        };
        let route = self.routes.get(name);
        if !route.is_some_and(|route| route.exists_for(query.tenant)) {
            let message = format!("this key's Route {name} is not being served to its project");
            return Err(Error::new(503, "no_target", message));
        }
        Ok(self.route(name, Rule::KeyRoute, query))
    }

    /// Resolves to a Route that claims the model. The project's own Routes come before shared ones,
    /// and within each, an exact claim comes before a wildcard.
    fn by_claim(&self, model: &str, query: &Query<'_>) -> Option<Resolution<'_>> {
        let exact = self.exact.get(model).map_or(&[][..], Vec::as_slice);
        let resolve = |name: &String| self.route(name, Rule::Route, query);
        let by_wildcard = |claims: &[WildcardClaim]| {
            let mut matching = claims.iter().filter(|claim| claim.pattern.matches(model));
            matching.find_map(|claim| resolve(&claim.route))
        };

        if let Some(project) = query.tenant.project {
            let has_project = |name: &&String| {
                self.routes
                    .get(*name)
                    .is_some_and(|route| route.project.is_some())
            };
            let own_exact = exact.iter().filter(has_project).find_map(resolve);
            let own = own_exact.or_else(|| by_wildcard(self.own_wildcards.get(project)?));
            if own.is_some() {
                return own;
            }
        }
        exact
            .iter()
            .find_map(resolve)
            .or_else(|| by_wildcard(&self.wildcards))
    }

    /// Resolves to a Provider that lists the model. One that is in service is preferred, and then
    /// one that needs no translation.
    fn by_listing(&self, model: &str, query: &Query<'_>) -> Option<Resolution<'_>> {
        let names = self.listed.get(model)?;
        let providers = names.iter().filter_map(|name| self.providers.get(name));
        let best = providers.min_by_key(|indexed| {
            (
                indexed.target.is_none(),
                !indexed.provider.speaks(query.api),
            )
        })?;
        Some(best.resolution(Rule::Listed, query.model))
    }

    /// Resolves to a Provider that takes any model on this path, or else to the default one.
    fn by_default(&self, query: &Query<'_>) -> Option<Resolution<'_>> {
        // This is most likely a mistyped Provider, which no other Provider knows as a model.
        if let Some((name, _)) = query.model.and_then(|model| model.split_once("::"))
            && !name.contains(':')
        {
            return None;
        }

        match self.path_owner(query.api) {
            Some(owner) => Some(owner.resolution(Rule::OwnsPath, query.model)),
            None => Some(
                self.default_provider()?
                    .resolution(Rule::Default, query.model),
            ),
        }
    }

    /// Returns a Provider that lists no models, and is a Mock or has the operation's format. A real
    /// one is preferred, then one that has a target, then the default one.
    fn path_owner(&self, api: Api) -> Option<&IndexedProvider> {
        let owning_type = match api.format() {
            Format::Anthropic => ProviderType::Anthropic,
            Format::Ollama => ProviderType::Ollama,
            _ => ProviderType::OpenAI,
        };
        let owners = self.providers.values().filter(|indexed| {
            let type_ = indexed.settings.upstream.type_;
            indexed.settings.models.is_empty()
                && (type_ == owning_type || type_ == ProviderType::Mock)
        });

        let default = self.default_provider();
        owners.min_by_key(|indexed| {
            let is_mock = indexed.settings.upstream.type_ == ProviderType::Mock;
            let has_no_target = indexed.pool.targets().next().is_none();
            let is_default = default.is_some_and(|default| std::ptr::eq(default, *indexed));
            (is_mock, has_no_target, !is_default)
        })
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

    pub(super) fn provider(&self, name: &str) -> Result<&IndexedProvider, Error> {
        let unknown = || {
            Error::new(
                404,
                "unknown_provider",
                format!("no Provider named {name:.256?} is being served"),
            )
        };
        self.providers.get(name).ok_or_else(unknown)
    }

    pub(super) fn default_provider(&self) -> Option<&IndexedProvider> {
        self.providers.get(self.default_provider.as_ref()?)
    }

    fn unresolved(&self, query: &Query<'_>) -> Error {
        let Some(model) = query.model else {
            let message = "the request names no model; set `model`, or name a Provider \
                           in x-penstock-provider";
            return Error::new(400, "no_provider", message);
        };
        let message = format!(
            "no Function, Route or Provider takes the model {model:?} at {}; \
             GET /v1/models lists those that can be called",
            query.api.path()
        );
        Error::new(404, "unknown_model", message)
    }
}

impl IndexedProvider {
    fn resolution<'a>(
        &'a self,
        rule: fn(&'a str) -> Rule<'a>,
        model: Option<&str>,
    ) -> Resolution<'a> {
        let out_of_service = self.target.is_none().then_some(self);
        Resolution {
            out_of_service,
            ..Resolution::new(rule(self.provider.name()), &self.pool, model)
        }
    }
}

impl NamedPool {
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
