use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::cloud::{Sessions, Signing};
use crate::dispatch::why_no_target;
use crate::driver::TranslatingDriver;
use crate::health::Health;
use crate::pins::Pins;
use crate::report::Recorder;
use crate::router::Router;
use crate::{
    Api, Credential, Driver, Error, Hooks, HttpDriver, MockDriver, Pool, ProviderType, Reply,
    Request, RequestId, ReqwestTransport, Target, Transport,
};

/// Sends requests to pools of targets. Clones share their pools, connections and knowledge of each target's health.
#[derive(Clone)]
pub struct Engine(Arc<Shared>, Option<Arc<dyn Hooks>>);

struct Shared {
    builtin_drivers: bool,
    drivers: HashMap<String, Box<dyn Driver>>,
    transport: Arc<dyn Transport>,
    hooks: Arc<[Arc<dyn Hooks>]>,
    pools: ArcSwap<HashMap<String, Arc<Pool>>>,
    health: Health,
    pins: Pins,
    sessions: Sessions,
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

    /// Registers a driver for the providers that name it in [`Provider::driver`](crate::Provider::driver).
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

    /// The engine, with no pools yet.
    pub fn build(self) -> Engine {
        Engine(
            Arc::new(Shared {
                builtin_drivers: self.builtin_drivers,
                drivers: self.drivers,
                transport: self
                    .transport
                    .unwrap_or_else(|| Arc::new(ReqwestTransport::default())),
                hooks: self.hooks.into(),
                pools: ArcSwap::default(),
                health: Health::new(),
                pins: Pins::new(),
                sessions: Sessions::default(),
            }),
            None,
        )
    }
}

impl Engine {
    /// A builder with no drivers and no hooks.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// A clone whose requests also go to these hooks, ahead of the builder's. It is cheap enough to make for each request.
    pub fn with_hooks(&self, hooks: Arc<dyn Hooks>) -> Self {
        Self(self.0.clone(), Some(hooks))
    }

    /// Adds a pool or replaces the one of this name. Requests under way finish on the pool that they started with.
    pub fn upsert_pool(&self, name: &str, mut pool: Pool) {
        pool.name = Some(name.into());
        let pool = Arc::new(pool);
        self.0.pools.rcu(|pools| {
            let mut pools = HashMap::clone(pools);
            pools.insert(name.to_owned(), pool.clone());
            pools
        });
    }

    /// Removes a pool and returns it.
    pub fn remove_pool(&self, name: &str) -> Option<Arc<Pool>> {
        let before = self.0.pools.rcu(|pools| {
            let mut pools = HashMap::clone(pools);
            pools.remove(name);
            pools
        });
        before.get(name).cloned()
    }

    /// The pool of this name.
    pub fn pool(&self, name: &str) -> Option<Arc<Pool>> {
        self.0.pools.load().get(name).cloned()
    }

    /// Sends a request to the pool of this name.
    pub async fn send(&self, pool: &str, request: Request) -> Result<Reply, Error> {
        let unknown = || {
            Error::new(
                404,
                "unknown_pool",
                format!("there is no pool named {pool:?}; upsert it first"),
            )
        };
        self.execute(&*self.pool(pool).ok_or_else(unknown)?, request)
            .await
    }

    /// Sends a request to a pool that the caller holds. Dropping the future or the reply cancels the upstream call.
    pub async fn execute(&self, pool: &Pool, request: Request) -> Result<Reply, Error> {
        let mut recorder = self.recorder(request.id, Some(request.api), pool);
        recorder.tag(&[&pool.metadata, &request.metadata]);
        match self.dispatch(pool, &request, &mut recorder).await {
            Ok(answer) => Ok(Reply::new(answer, recorder)),
            Err(error) => Err(recorder.fail(error)),
        }
    }

    /// Ends a request that may try none of a pool's targets, with the error and the report that
    /// [`Engine::execute`] would give it. See [`Request::has_target`].
    pub fn refuse_without_target(&self, pool: &Pool, request: &Request) -> Error {
        let mut recorder = self.recorder(request.id, Some(request.api), pool);
        recorder.tag(&[&pool.metadata, &request.metadata]);
        recorder.fail(why_no_target(pool))
    }

    pub(crate) fn recorder(&self, id: RequestId, api: Option<Api>, pool: &Pool) -> Recorder {
        Recorder::new(self.0.hooks.clone(), self.1.clone(), id, api, pool)
    }

    /// The driver that can take this operation to this target.
    pub(crate) fn driver_for(&self, target: &Target, api: Api) -> Option<&dyn Driver> {
        let driver: &dyn Driver = match (&target.provider.driver, target.provider.upstream().type_)
        {
            (Some(name), _) => self.0.drivers.get(name)?.as_ref(),
            (None, _) if !self.0.builtin_drivers => return None,
            (None, ProviderType::Mock) => &MockDriver,
            (None, _) if self.translates(target, api) => &TranslatingDriver,
            (None, _) => &HttpDriver,
        };
        driver.supports(&target.provider, api).then_some(driver)
    }

    pub(crate) fn translates(&self, target: &Target, api: Api) -> bool {
        target.provider.driver.is_none() && target.provider.translates(api).is_some()
    }

    /// The transport, signing each request if the target signs in to a cloud.
    pub(crate) fn transport_for<'a>(&'a self, target: &'a Target) -> Signing<'a> {
        let session = target
            .credential
            .cloud()
            .map(|sign_in| self.0.sessions.of(sign_in, &self.0.transport));
        Signing {
            transport: &*self.0.transport,
            session,
        }
    }

    /// Starts to sign in to the clouds that this router's Providers use, so that no request has to wait for that.
    /// Without it, or outside a runtime, the first request does it.
    pub fn prepare(&self, router: &Router) {
        if tokio::runtime::Handle::try_current().is_ok() {
            for sign_in in router.credentials().filter_map(Credential::cloud) {
                self.0.sessions.of(sign_in, &self.0.transport);
            }
        }
    }

    pub(crate) fn health(&self) -> &Health {
        &self.0.health
    }

    pub(crate) fn pins(&self) -> &Pins {
        &self.0.pins
    }
}
