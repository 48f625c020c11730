//! What outlives a change of configuration: connections, health, counters and queues.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Once};

use arc_swap::ArcSwapOption;
use axum::body::Body;
use http::{Request, Response};
use penstock_cache::Cache;
use penstock_engine::router::Condition;
use penstock_engine::{Engine, Error, ReplyBody};
use penstock_jobs::Job;
use penstock_ledger::Ledger;
use penstock_meter::{Meter, Prices};
use penstock_snapshot::{Credentials, LimitsReport, Snapshot, SnapshotLag, Store, Tally, Target};
use penstock_telemetry::Telemetry;
use tokio::runtime::Handle;

use crate::auth::Subject;
use crate::background::{AlertEvaluator, Webhook};
use crate::config::{ActiveConfig, ConfigBuilder};
use crate::listener::{Capacity, Certificate};
use crate::metrics::Metrics;
use crate::pipeline;
use crate::services::AppliedTelemetry;
use crate::stages::guards::ScoreCache;
use crate::stages::limits::UsageHistories;

pub struct Proxy {
    /// It keeps the proxy's limits and budgets.
    pub meter: Arc<Meter>,
    /// It is the proxy's request log.
    pub ledger: Arc<Ledger>,
    pub data_dir: LocalStorage,
    pub(crate) engine: Engine,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) classifier_scores: ScoreCache,
    pub(crate) usage_histories: UsageHistories,
    pub(crate) telemetry: Arc<Telemetry>,
    pub(crate) applied_telemetry: ArcSwapOption<AppliedTelemetry>,
    pub(crate) webhook: Arc<Webhook>,
    pub(crate) alert_evaluator: Arc<AlertEvaluator>,
    pub(crate) capacity: Capacity,
    pub(crate) certificate: Certificate,
    /// This says why the newest snapshot is not being served.
    pub(crate) behind: ArcSwapOption<SnapshotLag>,
    config: ArcSwapOption<ActiveConfig>,
    is_stopping: AtomicBool,
    /// Sign-ins to clouds and the cache's connection live here, whichever thread loads a snapshot.
    runtime: Handle,
}

/// The folder in which a proxy keeps its files.
pub struct LocalStorage {
    pub path: PathBuf,
    /// Whether the proxy keeps a request log there even if the Gateway has no `storage`.
    pub always_logs: bool,
}

impl Proxy {
    /// Makes a proxy that is not ready until it has loaded a snapshot.
    ///
    /// # Panics
    ///
    /// It panics outside a Tokio runtime.
    pub fn new(data_dir: LocalStorage) -> prometheus::Result<Arc<Self>> {
        Self::with_engine(data_dir, Engine::builder())
    }

    pub(crate) fn with_engine(
        data_dir: LocalStorage,
        engine: penstock_engine::Builder,
    ) -> prometheus::Result<Arc<Self>> {
        let metrics = Arc::new(Metrics::new()?);
        let ledger = Ledger::new(data_dir.path.join("spool"), &metrics.registry)?;
        let webhook = Arc::new(Webhook::new(&metrics.registry)?);
        let meter = Meter::new({
            let metrics = metrics.clone();
            let webhook = webhook.clone();
            move |crossing| {
                metrics.budgets.count_alert(&crossing);
                webhook.send_budget_alert(&crossing);
            }
        });
        Ok(Arc::new(Self {
            meter,
            engine: engine.builtin_drivers().hooks(metrics.clone()).build(),
            cache: Arc::default(),
            classifier_scores: ScoreCache::default(),
            usage_histories: UsageHistories::default(),
            telemetry: Telemetry::new(&metrics.registry)?,
            applied_telemetry: ArcSwapOption::empty(),
            alert_evaluator: AlertEvaluator::new(ledger.clone(), webhook.clone()),
            capacity: Capacity::default(),
            certificate: Certificate::default(),
            behind: ArcSwapOption::empty(),
            config: ArcSwapOption::empty(),
            is_stopping: AtomicBool::new(false),
            runtime: Handle::current(),
            data_dir,
            ledger,
            metrics,
            webhook,
        }))
    }

    /// Serves this snapshot from the next request on.
    ///
    /// A large one takes a second to index, so call this on a thread that serves no port.
    pub fn load(&self, snapshot: &Snapshot, credentials: &Credentials) {
        let _in_runtime = self.runtime.enter();
        let routing = &snapshot.routing;
        let services = &routing.services;
        self.webhook
            .configure(services.webhook.as_ref(), credentials);
        self.certificate
            .configure(services.tls.as_ref(), credentials);
        self.configure_redis_and_cache(routing, credentials);
        let has_log = self.configure_log(services, credentials);
        let telemetry = self.configure_telemetry(services, credentials);
        self.alert_evaluator.configure(routing);

        let earlier = self.try_config();
        let builder = ConfigBuilder {
            snapshot,
            credentials,
            earlier: earlier.as_deref(),
            meter: &self.meter,
            telemetry,
            has_log,
        };
        let config = builder.build();
        for side in config.sides() {
            self.engine.prepare(&side.router);
            preload_price_table(&side.prices);
        }

        self.config.store(Some(Arc::new(config)));
        self.metrics.set_revision(snapshot.revision);
        // Accounts that only the earlier configuration had are unused once it is gone.
        drop(earlier);
        self.meter.forget_unused_accounts();
    }

    /// Returns what is being served, or the error for a proxy that has no snapshot yet.
    pub fn config(&self) -> Result<Arc<ActiveConfig>, Error> {
        self.try_config().ok_or_else(not_ready)
    }

    pub(crate) fn try_config(&self) -> Option<Arc<ActiveConfig>> {
        self.config.load_full()
    }

    /// Serves a request for a caller who is already known, through the whole pipeline.
    pub async fn call_as(
        self: Arc<Self>,
        subject: &Subject,
        request: Request<Body>,
    ) -> Response<ReplyBody> {
        Box::pin(pipeline::handle(self, request, Some(subject))).await
    }

    /// Returns what the operator asks about: alerts that stand, and the state of Redis and the log.
    pub fn report(&self) -> LimitsReport {
        LimitsReport {
            log_error: self.ledger.write_error().map(|why| why.to_string()),
            log_warning: self.ledger.warning().map(|why| why.to_string()),
            ..self.meter.report()
        }
    }

    /// Returns how each side of a canary has fared, while one is running.
    pub fn tally(&self) -> Option<Tally> {
        Some(self.try_config()?.canary.as_ref()?.counters.tally())
    }

    /// Returns the health of a Route's or Function's target, as this proxy has found it.
    ///
    /// `route` is the name that records have. `models` are those that callers ask for, which matter
    /// for a target without a model of its own. It returns `None` for a target that is not in use.
    pub fn target_health(
        &self,
        route: &str,
        target: &Target,
        models: &[&str],
    ) -> Option<Condition> {
        let config = self.try_config()?;
        config.router.condition(&self.engine, route, target, models)
    }

    /// Says in `/status` why the newest snapshot cannot be read, or that it can again.
    pub fn set_behind(&self, behind: Option<SnapshotLag>) {
        self.behind.store(behind.map(Arc::new));
    }

    /// Whether TLS can be served.
    pub fn has_certificate(&self) -> bool {
        self.certificate.acceptor().is_some()
    }

    /// Whether this is a pod with SQLite, which the next pod cannot start beside.
    pub(crate) fn is_only_replica(&self) -> bool {
        let Some(config) = self.try_config() else {
            return false;
        };
        let storage = config.routing.services.storage.as_ref();
        !self.data_dir.always_logs && storage.is_some_and(|storage| storage.store == Store::Sqlite)
    }

    pub(crate) fn begin_stopping(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }
}

pub(crate) fn not_ready() -> Error {
    let message = "this proxy has no configuration yet; see the Gateway's status";
    Error::new(503, "not_ready", message)
}

/// Reads the table of prices in the background, so that the first request does not have to.
fn preload_price_table(prices: &Arc<Prices>) {
    static STARTED: Once = Once::new();
    if prices.need_table() {
        STARTED.call_once(|| {
            let prices = prices.clone();
            Job::optional("prices").spawn_blocking(move || {
                prices.load_table();
                Ok(())
            });
        });
    }
}
