//! The engine and its builder: the entry points for sending a request.

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::cloud::{SignInSessions, SigningTransport};
use crate::dispatch::why_no_target;
use crate::driver::TranslatingDriver;
use crate::health::Health;
use crate::issuers::IssuerTable;
use crate::report::ReportWriter;
use crate::router::Router;
use crate::{
    Api, Credential, Driver, Error, Hooks, HttpDriver, MockDriver, Pool, ProviderType, Reply,
    Request, RequestId, ReqwestTransport, Target, Transport,
};

/// Sends requests to pools of targets. Clones share their pools, connections and knowledge of each
/// target's health.
#[derive(Clone)]
pub struct Engine {
    state: Arc<EngineState>,
    /// The hooks of this clone alone. See [`Engine::with_hooks`].
    own_hooks: Option<Arc<dyn Hooks>>,
}

struct EngineState {
    builtin_drivers: bool,
    drivers: HashMap<String, Box<dyn Driver>>,
    transport: Arc<dyn Transport>,
    hooks: Arc<[Arc<dyn Hooks>]>,
    pools: ArcSwap<HashMap<String, Arc<Pool>>>,
    health: Health,
    issuers: IssuerTable,
    sessions: SignInSessions,
}

/// Puts an [`Engine`] together.
#[derive(Default)]
pub struct Builder {
    builtin_drivers: bool,
    drivers: HashMap<String, Box<dyn Driver>>,
    transport: Option<Arc<dyn Transport>>,
    hooks: Vec<Arc<dyn Hooks>>,
}

impl Builder {
    /// Serves each provider that names no driver with the built-in one for its type.
    pub fn builtin_drivers(mut self) -> Self {
        self.builtin_drivers = true;
        self
    }

    /// Registers a driver for the providers that name it in
    /// [`Provider::driver`](crate::Provider::driver).
    pub fn driver(mut self, name: impl Into<String>, driver: impl Driver + 'static) -> Self {
        self.drivers.insert(name.into(), Box::new(driver));
        self
    }

    /// Replaces the [`ReqwestTransport`].
    pub fn transport(mut self, transport: impl Transport + 'static) -> Self {
        self.transport = Some(Arc::new(transport));
        self
    }

    /// Adds hooks. They are called in the order that they were added.
    pub fn hooks(mut self, hooks: Arc<dyn Hooks>) -> Self {
        self.hooks.push(hooks);
        self
    }

    /// Builds the engine, with no pools yet.
    pub fn build(self) -> Engine {
        let transport = self
            .transport
            .unwrap_or_else(|| Arc::new(ReqwestTransport::default()));
        let state = EngineState {
            builtin_drivers: self.builtin_drivers,
            drivers: self.drivers,
            transport,
            hooks: self.hooks.into(),
            pools: ArcSwap::default(),
            health: Health::new(),
            issuers: IssuerTable::new(),
            sessions: SignInSessions::default(),
        };
        Engine {
            state: Arc::new(state),
            own_hooks: None,
        }
    }
}

impl Engine {
    /// Returns a builder with no drivers and no hooks.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Returns a clone whose requests also go to these hooks, ahead of the builder's. It is cheap
    /// enough to make for each request.
    pub fn with_hooks(&self, hooks: Arc<dyn Hooks>) -> Self {
        Self {
            state: self.state.clone(),
            own_hooks: Some(hooks),
        }
    }

    /// Adds a pool or replaces the one of this name. Requests under way finish on the pool that
    /// they started with.
    pub fn upsert_pool(&self, name: &str, mut pool: Pool) {
        pool.name = Some(name.into());
        let pool = Arc::new(pool);
        self.state.pools.rcu(|pools| {
            let mut pools = HashMap::clone(pools);
            pools.insert(name.to_owned(), pool.clone());
            pools
        });
    }

    /// Removes a pool and returns it.
    pub fn remove_pool(&self, name: &str) -> Option<Arc<Pool>> {
        let before = self.state.pools.rcu(|pools| {
            let mut pools = HashMap::clone(pools);
            pools.remove(name);
            pools
        });
        before.get(name).cloned()
    }

    /// Returns the pool of this name.
    pub fn pool(&self, name: &str) -> Option<Arc<Pool>> {
        self.state.pools.load().get(name).cloned()
    }

    /// Sends a request to the pool of this name.
    pub async fn send(&self, pool: &str, request: Request) -> Result<Reply, Error> {
        let Some(pool) = self.pool(pool) else {
            let message = format!("there is no pool named {pool:?}; upsert it first");
            return Err(Error::new(404, "unknown_pool", message));
        };
        self.execute(&pool, request).await
    }

    /// Sends a request to a pool that the caller holds. Dropping the future or the reply cancels
    /// the upstream call.
    pub async fn execute(&self, pool: &Pool, request: Request) -> Result<Reply, Error> {
        let mut reporter = self.reporter(request.id, Some(request.api), pool);
        reporter.set_metadata(&[&pool.metadata, &request.metadata]);
        match self.dispatch(pool, &request, &mut reporter).await {
            Ok(answer) => Ok(Reply::new(answer, reporter)),
            Err(error) => Err(reporter.fail(error)),
        }
    }

    /// Ends a request that may try none of a pool's targets, with the error and the report that
    /// [`Engine::execute`] would give it. See [`Request::has_target`].
    pub fn refuse_without_target(&self, pool: &Pool, request: &Request) -> Error {
        let mut reporter = self.reporter(request.id, Some(request.api), pool);
        reporter.set_metadata(&[&pool.metadata, &request.metadata]);
        reporter.fail(why_no_target(pool))
    }

    pub(crate) fn reporter(&self, id: RequestId, api: Option<Api>, pool: &Pool) -> ReportWriter {
        ReportWriter::new(
            self.state.hooks.clone(),
            self.own_hooks.clone(),
            id,
            api,
            pool,
        )
    }

    /// Returns the driver that can take this operation to this target.
    pub(crate) fn driver_for(&self, target: &Target, api: Api) -> Option<&dyn Driver> {
        let provider = &target.provider;
        let driver: &dyn Driver = if let Some(name) = &provider.driver {
            self.state.drivers.get(name)?.as_ref()
        } else if !self.state.builtin_drivers {
            return None;
        } else if provider.upstream().type_ == ProviderType::Mock {
            &MockDriver
        } else if self.translates(target, api) {
            &TranslatingDriver
        } else {
            &HttpDriver
        };
        driver.supports(provider, api).then_some(driver)
    }

    pub(crate) fn translates(&self, target: &Target, api: Api) -> bool {
        target.provider.driver.is_none() && target.provider.translates(api).is_some()
    }

    /// Returns the transport, signing each request if the target signs in to a cloud.
    pub(crate) fn transport_for<'a>(&'a self, target: &'a Target) -> SigningTransport<'a> {
        let session = target.credential.cloud().map(|sign_in| {
            self.state
                .sessions
                .get_or_start(sign_in, &self.state.transport)
        });
        SigningTransport {
            transport: &*self.state.transport,
            session,
        }
    }

    /// Starts to sign in to the clouds that this router's Providers use, so that no request has to
    /// wait for that. Without it, or outside a runtime, the first request does it.
    pub fn prepare(&self, router: &Router) {
        if tokio::runtime::Handle::try_current().is_ok() {
            for sign_in in router.credentials().filter_map(Credential::cloud) {
                self.state
                    .sessions
                    .get_or_start(sign_in, &self.state.transport);
            }
        }
    }

    pub(crate) fn health(&self) -> &Health {
        &self.state.health
    }

    pub(crate) fn issuers(&self) -> &IssuerTable {
        &self.state.issuers
    }
}
