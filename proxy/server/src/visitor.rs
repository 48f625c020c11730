//! What the console needs of the proxy: who is asking, and what things cost.

use std::sync::Arc;

use axum::extract::{Request, State};
use http::request::Parts;
use http::{HeaderMap, Response};
use penstock_engine::{Error, ReplyBody, Usage};
use penstock_ledger::Record;
use penstock_snapshot::{
    DEFAULT_NAME, Endpoint, Header, Key, Permission, PiiMode, Role, Routing, TokenHash, Usd,
};

use crate::caller::{self, OnLoopback};
use crate::guards::Origin;
use crate::proxy::{Gateway, Proxy, not_ready};
use crate::tenancy::{Holder, PROJECT};

/// Someone at the console, who is confined to one organisation.
#[derive(Clone)]
pub struct Visitor {
    pub org: String,
    /// The project that its own calls belong to.
    pub project: String,
    /// Whether it sees that project alone: its key is locked, or the request names the project.
    pub is_confined: bool,
    /// Empty where no key is needed, and none was given.
    pub key: String,
    pub environment: String,
    holder: Option<Arc<Holder>>,
    pub(crate) gateway: Arc<Gateway>,
}

impl Proxy {
    /// `on_loopback` says that the request reached a loopback address, where any web page in a browser could send it.
    pub fn visitor(
        &self,
        head: &mut Parts,
        needed: Permission,
        on_loopback: bool,
    ) -> Result<Visitor, Error> {
        let gateway = self.gateway().ok_or_else(not_ready)?;
        on_loopback.then(|| head.extensions.insert(OnLoopback));
        let holder = caller::authenticate(&gateway, head, needed)?;
        match holder {
            None if on_loopback => caller::require_local_host(head)?,
            None => caller::require_own_origin(head)?,
            Some(_) => {}
        }
        Visitor::new(&gateway, holder, &head.headers)
    }

    /// Whoever has the token with this hash; `None` if no key has it.
    pub fn holder_of(
        &self,
        token: &TokenHash,
        headers: &HeaderMap,
    ) -> Option<Result<Visitor, Error>> {
        let gateway = self.gateway()?;
        let holder = gateway.directory.holder(token, penstock_ledger::now)?;
        let checked = caller::check(&holder.key, Permission::ReadAnalytics);
        Some(checked.and_then(|()| Visitor::new(&gateway, Some(holder), headers)))
    }

    /// Someone whom the console has signed in, and who sees one project of an organisation or all of them.
    pub fn person(
        &self,
        name: String,
        role: Role,
        org: &str,
        project: Option<&str>,
    ) -> Result<Visitor, Error> {
        let gateway = self.gateway().ok_or_else(not_ready)?;
        let key = Key {
            name: name.clone(),
            role,
            org: Some(org.into()),
            ..Key::default()
        };
        Ok(Visitor {
            org: org.into(),
            project: project.unwrap_or(DEFAULT_NAME).into(),
            is_confined: project.is_some(),
            key: name,
            environment: String::new(),
            holder: Some(Holder::person(key, &gateway.policy.limits, &self.meter).into()),
            gateway,
        })
    }

    /// Serves a call as the visitor's own, with its scopes and limits, its project's guards, and a record.
    pub async fn call(
        self: Arc<Self>,
        visitor: &Visitor,
        mut request: Request,
    ) -> Response<ReplyBody> {
        request.headers_mut().extend(
            visitor
                .project
                .parse()
                .ok()
                .map(|project| (PROJECT, project)),
        );
        visitor
            .holder
            .clone()
            .map(|holder| request.extensions_mut().insert(holder));
        Box::pin(crate::serve::handle(State(self), request)).await
    }

    /// The header that the policy names for keys.
    pub fn key_header(&self) -> Header {
        self.gateway().map_or(Header::GATEWAY_KEY, |gateway| {
            gateway.policy.key_header.clone()
        })
    }
}

impl Visitor {
    fn new(
        gateway: &Arc<Gateway>,
        holder: Option<&Arc<Holder>>,
        headers: &HeaderMap,
    ) -> Result<Self, Error> {
        let caller = gateway
            .directory
            .caller(holder.map(|holder| &**holder), headers)?;
        let is_named = headers.get(PROJECT).is_some_and(|name| !name.is_empty());
        Ok(Self {
            org: caller.team.org.clone(),
            project: caller.team.name.clone(),
            is_confined: is_named || caller.key().is_some_and(|key| key.locked),
            key: caller.key().map(|key| key.name.clone()).unwrap_or_default(),
            environment: caller
                .key()
                .and_then(|key| key.environment.clone())
                .unwrap_or_default(),
            holder: holder.cloned(),
            gateway: gateway.clone(),
        })
    }

    /// Its key, or what a person has in place of one.
    pub fn grant(&self) -> Option<&Key> {
        self.holder.as_ref().map(|holder| &holder.key)
    }

    /// The whole configuration, other tenants' parts included.
    pub fn routing(&self) -> &Routing {
        &self.gateway.served.routing
    }

    /// Whether it is of the organisation that runs the Gateway.
    pub fn is_own_org(&self) -> bool {
        self.org == DEFAULT_NAME
    }

    /// The names that it can call as models.
    pub fn models(&self) -> Vec<String> {
        let headers = self
            .project
            .parse()
            .ok()
            .map(|project| (PROJECT, project))
            .into_iter()
            .collect();
        let Ok(caller) = self
            .gateway
            .directory
            .caller(self.holder.as_deref(), &headers)
        else {
            return Vec::new();
        };
        self.gateway
            .router
            .models(caller.key(), caller.tenant())
            .into_keys()
            .map(str::to_owned)
            .collect()
    }

    /// The name of the key whose token has this SHA-256.
    pub fn key_with_hash(&self, hash: &str) -> Option<&str> {
        self.gateway.directory.name_of(&hash.parse().ok()?)
    }

    /// The cost of a call that was made elsewhere: as at the Provider of this name, or else by the model's name.
    pub fn cost(&self, provider: &str, model: &str, usage: &Usage) -> Option<Usd> {
        let prices = &self.gateway.prices;
        let price = prices
            .of(provider, model, Endpoint::Chat, None)
            .or_else(|| prices.elsewhere(model))?;
        Some(penstock_meter::cost(&price, usage))
    }

    /// Redacts a record that is about to be stored, as the policy does those of this visitor's own calls.
    pub fn redact(&self, record: &mut Record) {
        let origin = Origin {
            org: &record.org,
            project: &record.project,
            key: Some(&record.key),
            path: &record.detail.path,
            operation: None,
        };
        if self.gateway.guards.mode(origin, Some(&record.provider)) > PiiMode::Disabled {
            self.gateway.guards.redact_record(record);
        }
    }

    /// How much of each body is kept, if any is; an error while the log is off.
    pub fn capture(&self) -> Result<Option<usize>, Error> {
        let off = || {
            Error::new(
                503,
                "log_off",
                "the request log is off; set the Gateway's storage and policy.logging",
            )
        };
        self.gateway
            .is_logged
            .then_some(self.gateway.policy.logging.capture)
            .ok_or_else(off)
    }
}
