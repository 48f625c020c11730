//! Who is at the console, and which part of the gateway they see.

use std::sync::Arc;

use axum::body::Body;
use http::request::Parts;
use http::{HeaderMap, Request, Response};
use penstock_engine::{Error, ReplyBody, Usage};
use penstock_server::{ActiveConfig, OnLoopback, PROJECT_HEADER, Proxy, Subject};
use penstock_snapshot::{DEFAULT_NAME, Endpoint, Key, Permission, Role, Routing, TokenHash, Usd};

use crate::origin;

/// A key, a person or an anonymous reader, within one organisation.
#[derive(Clone)]
pub(crate) struct Caller {
    pub subject: Subject,
    pub org: String,
    /// The project that the caller's own calls belong to.
    pub project: String,
    /// Whether the caller sees that project alone: its key is locked, or the request names it.
    pub is_confined: bool,
    pub config: Arc<ActiveConfig>,
}

impl Caller {
    /// Authenticates a request by its gateway key, or lets it in without one if the policy does.
    pub fn from_request(proxy: &Proxy, head: &mut Parts, on_loopback: bool) -> Result<Self, Error> {
        let config = proxy.config()?;
        if on_loopback {
            head.extensions.insert(OnLoopback);
        }
        let subject = config.authenticate(head, Permission::ReadAnalytics)?;
        match subject {
            Subject::Anonymous if on_loopback => origin::require_local_host(&head.headers)?,
            Subject::Anonymous => origin::require_own_origin(&head.headers)?,
            Subject::Key(_) | Subject::User(_) => {}
        }
        Self::new(&config, subject, &head.headers)
    }

    /// Finds whoever has the token with this hash. It returns `None` if no key has it.
    pub fn with_token(
        proxy: &Proxy,
        token: &TokenHash,
        headers: &HeaderMap,
    ) -> Option<Result<Self, Error>> {
        let config = proxy.config().ok()?;
        let subject = config.find_token(token)?;
        let checked = subject.require(Permission::ReadAnalytics);
        Some(checked.and_then(|()| Self::new(&config, subject, headers)))
    }

    /// Describes a person who has signed in, and who sees one project or else all of them.
    pub fn person(
        proxy: &Proxy,
        user_id: &str,
        role: Role,
        org: &str,
        project: Option<&str>,
    ) -> Result<Self, Error> {
        Ok(Self {
            subject: proxy.user(user_id.to_owned(), org.to_owned(), role)?,
            org: org.to_owned(),
            project: project.unwrap_or(DEFAULT_NAME).to_owned(),
            is_confined: project.is_some(),
            config: proxy.config()?,
        })
    }

    fn new(
        config: &Arc<ActiveConfig>,
        subject: &Subject,
        headers: &HeaderMap,
    ) -> Result<Self, Error> {
        let tenant = config.principal(subject, headers)?.tenant;
        let names_project = headers
            .get(PROJECT_HEADER)
            .is_some_and(|name| !name.is_empty());
        Ok(Self {
            subject: subject.clone(),
            org: tenant.org.clone(),
            project: tenant.project.clone(),
            is_confined: names_project || subject.key().is_some_and(|key| key.locked),
            config: config.clone(),
        })
    }

    pub fn key(&self) -> Option<&Key> {
        self.subject.key()
    }

    /// Returns what records call the caller. That is empty for an anonymous one.
    pub fn name(&self) -> &str {
        self.subject.name().unwrap_or_default()
    }

    /// Returns the whole configuration, other tenants' parts included.
    pub fn routing(&self) -> &Routing {
        &self.config.routing
    }

    /// Whether the caller is of the organisation that runs the Gateway.
    pub fn is_own_org(&self) -> bool {
        self.org == DEFAULT_NAME
    }

    /// Lists the names that the caller can call as models.
    pub fn models(&self) -> Vec<String> {
        let Ok(principal) = self.config.principal(&self.subject, &self.project_header()) else {
            return Vec::new();
        };
        let models = self.config.models(principal);
        models.into_keys().map(str::to_owned).collect()
    }

    /// Makes a call as the caller's own: with its scopes, limits and guards, and with a record.
    pub async fn call(&self, proxy: Arc<Proxy>, mut request: Request<Body>) -> Response<ReplyBody> {
        request.headers_mut().extend(self.project_header());
        proxy.call_as(&self.subject, request).await
    }

    fn project_header(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        if let Ok(project) = self.project.parse() {
            headers.insert(PROJECT_HEADER, project);
        }
        headers
    }

    /// Returns the name of the key whose token has this SHA-256.
    pub fn key_with_hash(&self, hash: &str) -> Option<&str> {
        self.config.key_name(&hash.parse().ok()?)
    }

    /// Prices a call that was made elsewhere: as at the Provider of this name, or else by the
    /// model's name alone.
    pub fn cost(&self, provider: &str, model: &str, usage: &Usage) -> Option<Usd> {
        let prices = &self.config.prices;
        let at_provider = prices.of(provider, model, Endpoint::Chat, None);
        let price = at_provider.or_else(|| prices.by_model_name(model))?;
        Some(penstock_meter::cost(&price, usage))
    }

    /// Returns how much of each body the log keeps, if it keeps any. It fails while the log is off.
    pub fn capture(&self) -> Result<Option<usize>, Error> {
        if !self.config.is_logged {
            let message = "the request log is off; set the Gateway's storage and policy.logging";
            return Err(Error::new(503, "log_off", message));
        }
        Ok(self.config.policy().logging.capture)
    }
}
