//! One snapshot, indexed and ready for requests.

use std::sync::Arc;

use http::HeaderValue;
use penstock_cache::{Fingerprint, fingerprint};
use penstock_engine::router::Router;
use penstock_meter::{Meter, Prices};
use penstock_snapshot::{Credentials, Policy, Routing, SecretKey, Snapshot, Step};
use penstock_telemetry::TelemetrySettings;
use secrecy::SecretString;

use crate::auth::Directory;
use crate::canary::{ActiveCanary, CanaryCounters};
use crate::stages::cache::SemanticCaches;
use crate::stages::guards::Guards;

/// What a proxy serves. It never changes; a new snapshot makes a new one.
pub struct ActiveConfig {
    pub revision: u64,
    /// The configuration as the operator compiled it, with every tenant's part.
    pub routing: Arc<Routing>,
    pub prices: Arc<Prices>,
    /// Whether there is a request log, and the policy lets requests into it.
    pub is_logged: bool,
    pub(crate) service_credentials: Credentials,
    pub(crate) release_header: Option<HeaderValue>,
    pub(crate) router: Router,
    pub(crate) directory: Directory,
    pub(crate) telemetry: Arc<TelemetrySettings>,
    pub(crate) guards: Arc<Guards>,
    pub(crate) semantic_caches: SemanticCaches,
    pub(crate) canary: Option<Box<ActiveCanary>>,
}

/// Builds the [`ActiveConfig`] of one snapshot.
pub(crate) struct ConfigBuilder<'a> {
    pub snapshot: &'a Snapshot,
    pub credentials: &'a Credentials,
    /// The configuration that is being replaced. Connections and canary counts carry over from it.
    pub earlier: Option<&'a ActiveConfig>,
    pub meter: &'a Meter,
    pub telemetry: Arc<TelemetrySettings>,
    pub has_log: bool,
}

impl ConfigBuilder<'_> {
    pub fn build(self) -> ActiveConfig {
        let routing = &self.snapshot.routing;
        let earlier_canary = self.earlier.and_then(|config| config.canary.as_deref());
        let mut routers: Vec<_> = self
            .earlier
            .into_iter()
            .flat_map(ActiveConfig::routers)
            .collect();

        // The canary is built first, since the limits that were set last decide on alerts.
        let canary = routing.canary.as_ref().map(|canary| ActiveCanary {
            config: self.build_side(&canary.routing, &routers),
            percent: canary.percent,
            counters: CanaryCounters::continuing(earlier_canary, canary.trial),
        });
        if let Some(canary) = &canary {
            routers.push(&canary.config.router);
        }
        let mut config = self.build_side(routing, &routers);
        config.canary = canary.map(Box::new);
        config
    }

    fn build_side(&self, routing: &Routing, earlier_routers: &[&Router]) -> ActiveConfig {
        let logging = routing.policy.logging;
        let captures_bodies = logging.capture.is_some() || self.telemetry.captures_content;
        let service_ids = self
            .snapshot
            .routing
            .services
            .secret_keys()
            .map(SecretKey::id);
        ActiveConfig {
            revision: self.snapshot.revision,
            routing: Arc::new(routing.clone()),
            prices: Arc::new(Prices::new(&routing.providers)),
            is_logged: self.has_log && !logging.disabled,
            service_credentials: service_ids
                .filter_map(|id| Some((id.clone(), self.credentials.get(&id)?.clone())))
                .collect(),
            release_header: routing.release.as_ref().and_then(|name| name.parse().ok()),
            router: Router::replacing(routing, self.credentials, earlier_routers),
            directory: Directory::new(routing, &self.snapshot.keys, self.meter),
            telemetry: self.telemetry.clone(),
            guards: Arc::new(Guards::new(routing, captures_bodies, self.credentials)),
            semantic_caches: SemanticCaches::new(routing),
            canary: None,
        }
    }
}

impl ActiveConfig {
    pub fn policy(&self) -> &Policy {
        &self.routing.policy
    }

    /// Returns the value of a Secret that one of the Gateway's services refers to.
    /// Providers' credentials are not among these.
    pub fn service_credential(&self, key: &SecretKey) -> Option<&SecretString> {
        self.service_credentials.get(&key.id())
    }

    /// Lists this configuration, and the canary's while one runs.
    pub(crate) fn sides(&self) -> impl Iterator<Item = &Self> {
        let canary = self.canary.as_ref().map(|canary| &canary.config);
        std::iter::once(self).chain(canary)
    }

    fn routers(&self) -> impl Iterator<Item = &Router> {
        self.sides().map(|side| &side.router)
    }
}

/// Hashes which models these steps ask, where, and with which parameters.
pub(crate) fn fingerprint_of_models(routing: &Routing, steps: &[Step]) -> Fingerprint {
    let mut models = Vec::new();
    for target in steps.iter().flat_map(|step| &step.targets) {
        let provider = routing.providers.get(&target.provider);
        let upstream = provider.map(|provider| &provider.upstream);
        models.push((&target.model, &target.params, upstream));
    }
    fingerprint(&[serde_json::json!(models).to_string().as_bytes()])
}
