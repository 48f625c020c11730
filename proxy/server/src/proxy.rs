use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Once};

use arc_swap::ArcSwapOption;
use http::{HeaderValue, StatusCode};
use penstock_cache::{Cache, Id, id_of};
use penstock_engine::router::Router;
use penstock_engine::{Engine, Error};
use penstock_ledger::{Address, Ledger, Settings};
use penstock_meter::{Meter, Prices, RedisSettings};
use penstock_snapshot::{
    Behind, Credentials, LimitsReport, Policy, Routing, Services, Snapshot, Step, Storage, Store,
    Tally,
};
use penstock_telemetry::{Settings as TelemetrySettings, Telemetry};
use secrecy::ExposeSecret;

use crate::alerts::Alerts;
use crate::budget_metrics::BudgetMetrics;
use crate::caching::Semantics;
use crate::canary::{Scoreboard, Scores};
use crate::capacity::Capacity;
use crate::classifier::Verdicts;
use crate::guards::Guards;
use crate::lookout::Lookout;
use crate::metrics::Metrics;
use crate::served::{self, Served};
use crate::tenancy::Directory;
use crate::tls::Certificate;

/// What outlives a change of configuration: connections, health, and counters.
pub struct Proxy {
    pub(crate) engine: Engine,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) scoreboard: Arc<Scoreboard>,
    /// Its limits and budgets.
    pub meter: Arc<Meter>,
    /// Its request log.
    pub ledger: Arc<Ledger>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) capacity: Capacity,
    pub(crate) verdicts: Verdicts,
    pub(crate) telemetry: Arc<Telemetry>,
    /// What its settings were last made from, so that a change to something else keeps their connections.
    sinks: ArcSwapOption<(Id, Arc<TelemetrySettings>)>,
    lookout: Arc<Lookout>,
    home: Home,
    pub(crate) budget_metrics: BudgetMetrics,
    alerts: Arc<Alerts>,
    /// Why the newest snapshot is not being served.
    pub(crate) behind: ArcSwapOption<Behind>,
    pub(crate) certificate: Certificate,
    gateway: ArcSwapOption<Gateway>,
    stopping: AtomicBool,
}

/// Where a proxy keeps its files.
pub struct Home {
    pub folder: PathBuf,
    /// Whether it keeps a request log there even if the Gateway has no `storage`.
    pub always_logs: bool,
}

/// One snapshot, ready for requests. A request keeps the one that it started with.
pub(crate) struct Gateway {
    pub served: Arc<Served>,
    pub revision: u64,
    pub policy: Policy,
    pub release: Option<HeaderValue>,
    pub router: Router,
    pub directory: Directory,
    pub prices: Arc<Prices>,
    pub is_logged: bool,
    pub telemetry: Arc<TelemetrySettings>,
    pub guards: Arc<Guards>,
    pub semantics: Semantics,
    /// Stands for the models that the classifier asks.
    pub classifier_id: Id,
    pub trial: Option<Box<Trial>>,
}

/// A second configuration that gets a share of the traffic.
pub(crate) struct Trial {
    pub gateway: Gateway,
    pub percent: u8,
    pub scores: Arc<Scores>,
}

impl Proxy {
    /// A proxy that is not ready until it has loaded a snapshot.
    pub fn new(home: Home) -> prometheus::Result<Arc<Self>> {
        let metrics = Arc::new(Metrics::new()?);
        let scoreboard = Arc::new(Scoreboard::default());
        let engine = Engine::builder()
            .builtin_drivers()
            .hooks(metrics.clone())
            .hooks(scoreboard.clone())
            .build();
        let (sinks, cache, verdicts, behind, gateway, stopping) = Default::default();
        let ledger = Ledger::new(home.folder.join("spool"), &metrics.registry)?;
        let budget_metrics = BudgetMetrics::new(&metrics.registry)?;
        let alerts = Arc::new(Alerts::new(budget_metrics.deliveries.clone()));
        let (telemetry, lookout) = (
            Telemetry::new(&metrics.registry)?,
            Lookout::new(ledger.clone(), alerts.clone()),
        );
        let (counted, posted) = (budget_metrics.clone(), alerts.clone());
        let meter = Meter::new(move |crossing| {
            counted.raised(&crossing);
            posted.budget(&crossing);
        });
        Ok(Arc::new(Self {
            engine,
            metrics,
            scoreboard,
            meter,
            ledger,
            cache,
            capacity: Capacity::default(),
            verdicts,
            telemetry,
            sinks,
            lookout,
            home,
            budget_metrics,
            alerts,
            behind,
            certificate: Certificate::default(),
            gateway,
            stopping,
        }))
    }

    /// Serves this snapshot from the next request on.
    pub fn load(&self, snapshot: &Snapshot, credentials: &Credentials) {
        let Snapshot {
            revision,
            routing,
            keys,
        } = snapshot;
        self.connect(routing, credentials);
        self.certificate
            .configure(routing.services.tls.as_ref(), credentials);
        let has_store = self.open_log(routing.services.storage.clone(), credentials);
        let telemetry = self.open_sinks(&routing.services, credentials);
        self.lookout.configure(routing);
        let served = Arc::new(Served::new(snapshot, credentials, &self.home));
        let build = |routing: &Routing, trial| {
            let router = Router::new(routing, credentials);
            self.engine.prepare(&router);
            let release = routing.release.as_ref().and_then(|name| name.parse().ok());
            let (directory, prices) = (
                Directory::new(routing, keys, &self.meter),
                Arc::new(Prices::new(&routing.providers)),
            );
            let classifier = routing
                .policy
                .firewall
                .classifier
                .as_ref()
                .and_then(|it| routing.functions.get(&it.function));
            if prices.need_table() {
                static LOADING: Once = Once::new();
                let prices = prices.clone();
                LOADING.call_once(|| {
                    drop(
                        std::thread::Builder::new()
                            .name("prices".into())
                            .spawn(move || prices.load_table()),
                    )
                });
            }
            Gateway {
                served: served.clone(),
                revision: *revision,
                policy: routing.policy.clone(),
                release,
                router,
                directory,
                prices,
                guards: Arc::new(Guards::new(
                    &routing.policy,
                    routing.policy.logging.capture.is_some() || telemetry.captures_content,
                    credentials,
                )),
                telemetry: telemetry.clone(),
                semantics: Semantics::new(routing),
                classifier_id: id_of_steps(routing, classifier.map_or(&[], |it| &it.steps)),
                is_logged: has_store && !routing.policy.logging.disabled,
                trial,
            }
        };
        let scores = self
            .scoreboard
            .follow(routing.canary.as_ref().map(|canary| canary.trial));
        let trial = routing.canary.as_ref().zip(scores);
        let trial = trial.map(|(canary, scores)| {
            Box::new(Trial {
                gateway: build(&canary.routing, None),
                percent: canary.percent,
                scores,
            })
        });
        self.gateway.store(Some(Arc::new(build(routing, trial))));
        self.metrics.loaded(*revision);
        self.meter.tidy();
    }

    fn connect(&self, routing: &Routing, credentials: &Credentials) {
        let Services { redis, webhook, .. } = &routing.services;
        self.alerts.configure(webhook.as_ref(), credentials);
        let redis = redis.as_ref().map(|settings| RedisSettings {
            url: credentials.get(&settings.url.id()).cloned(),
            ca: settings
                .ca
                .as_ref()
                .and_then(|key| credentials.get(&key.id()))
                .cloned(),
            settings: settings.clone(),
        });
        self.meter.connect(redis.clone());
        let cache = routing.policy.cache.as_ref().or(routing
            .canary
            .as_ref()
            .and_then(|it| it.routing.policy.cache.as_ref()));
        let secret = cache.and_then(|it| credentials.get(&it.encryption_key.as_ref()?.id()));
        self.cache.configure(
            cache.map_or(0, |it| it.memory),
            cache.map_or(0, |it| it.max_entry_size),
            redis.zip(secret),
        );
    }

    fn open_sinks(&self, services: &Services, credentials: &Credentials) -> Arc<TelemetrySettings> {
        let values = services
            .secret_keys()
            .filter_map(|key| credentials.get(&key.id()))
            .map(|it| it.expose_secret().as_bytes());
        let written = format!("{:?}", services.telemetry);
        let id = id_of(&values.chain([written.as_bytes()]).collect::<Vec<_>>());
        let known = self
            .sinks
            .load()
            .as_ref()
            .filter(|it| it.0 == id)
            .map(|it| it.1.clone());
        let settings = known.unwrap_or_else(|| {
            TelemetrySettings::new(&services.telemetry, credentials, |name| {
                std::env::var(name).ok()
            })
            .into()
        });
        self.sinks.store(Some((id, settings.clone()).into()));
        self.telemetry.configure(settings.clone());
        settings
    }

    /// Returns whether there is a log.
    fn open_log(&self, storage: Option<Storage>, credentials: &Credentials) -> bool {
        let values = |database: &_| served::database(database, credentials);
        let settings = storage
            .or(self.home.always_logs.then(Storage::default))
            .map(|Storage { store, retention }| {
                let address = match &store {
                    Store::Sqlite => Ok(Address::Sqlite(self.home.folder.join("log.sqlite"))),
                    Store::Postgres(database) => {
                        values(database).map(|(url, ca)| Address::Postgres(url, ca))
                    }
                    Store::ClickHouse(database) => {
                        values(database).map(|(url, ca)| Address::ClickHouse(url, ca))
                    }
                };
                Settings { address, retention }
            });
        let exists = settings.is_some();
        self.ledger.configure(settings);
        exists
    }

    /// What the operator asks about, apart from the snapshot.
    pub fn report(&self) -> LimitsReport {
        LimitsReport {
            log_error: self.ledger.trouble().map(|why| why.to_string()),
            log_warning: self.ledger.warning().map(|why| why.to_string()),
            ..self.meter.report()
        }
    }

    /// Says in `/status` why the newest snapshot cannot be read, or that it can again.
    pub fn set_behind(&self, behind: Option<Behind>) {
        self.behind.store(behind.map(Arc::new));
    }

    /// Whether TLS can be served.
    pub fn has_certificate(&self) -> bool {
        self.certificate.acceptor().is_some()
    }

    /// How each side of a canary has fared, while one is running.
    pub fn tally(&self) -> Option<Tally> {
        self.scoreboard.tally()
    }

    /// What is being served.
    pub fn served(&self) -> Result<Arc<Served>, Error> {
        Ok(self.gateway().ok_or_else(not_ready)?.served.clone())
    }

    pub(crate) fn gateway(&self) -> Option<Arc<Gateway>> {
        self.gateway.load_full()
    }

    /// The answer to a check of whether it should be sent traffic.
    pub(crate) fn readiness(&self) -> (StatusCode, &'static str) {
        match self.gateway() {
            _ if self.is_stopping() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
            None => (StatusCode::SERVICE_UNAVAILABLE, "no snapshot yet\n"),
            Some(_) => (StatusCode::OK, "ok\n"),
        }
    }

    /// Whether this is a pod with SQLite, which the next pod cannot start beside.
    pub(crate) fn is_only_replica(&self) -> bool {
        let Some(gateway) = self.gateway() else {
            return false;
        };
        let storage = gateway.served.routing.services.storage.as_ref();
        !self.home.always_logs && storage.is_some_and(|storage| storage.store == Store::Sqlite)
    }

    pub(crate) fn begin_stopping(&self) {
        self.stopping.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }
}

pub(crate) fn not_ready() -> Error {
    Error::new(
        503,
        "not_ready",
        "this proxy has no configuration yet; see the Gateway's status",
    )
}

/// Stands for these steps' models, wherever they are served.
pub(crate) fn id_of_steps(routing: &Routing, steps: &[Step]) -> Id {
    let targets = steps.iter().flat_map(|step| &step.targets);
    let upstreams: Vec<_> = targets
        .map(|it| {
            (
                &it.model,
                &it.params,
                routing.providers.get(&it.provider).map(|it| &it.upstream),
            )
        })
        .collect();
    id_of(&[serde_json::json!(upstreams).to_string().as_bytes()])
}
