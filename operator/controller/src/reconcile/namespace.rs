//! The task that reconciles the Gateways of one namespace, in passes, and decides when to run one.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use penstock_compiler::{Resource, Verdict, without_gateway};
use penstock_crds::Kind;
use tokio::sync::watch;

use super::apply::Applier;
use super::memory::GatewayMemory;
use super::secrets::SecretCache;
use super::workload::ObservedPods;
use super::{GatewayResources, PassProgress, ReconcileContext, reconcile, recovery};
use crate::tasks::ReconcileTriggers;
use crate::{Error, Operator};

const MIN_RETRY_DELAY: Duration = Duration::from_millis(200);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(10);
/// How often the proxies are asked about their limits.
const LIMITS_POLL: Duration = Duration::from_secs(1);

/// What one pass over a namespace found.
#[derive(Default)]
pub(crate) struct PassOutcome {
    pub verdicts: Vec<(Arc<Resource>, Verdict)>,
    /// The revision in each Gateway's head, by the Gateway's name.
    pub revisions: BTreeMap<String, u64>,
}

pub(super) struct NamespaceReconciler<'a> {
    pub cx: ReconcileContext<'a>,
    /// What is remembered of each Gateway, by its uid.
    pub gateways: HashMap<String, GatewayMemory>,
}

/// Runs a pass whenever there is work, and sends its outcome to the task that writes status.
pub(crate) async fn run(
    operator: Arc<Operator>,
    namespace: String,
    triggers: Arc<ReconcileTriggers>,
    outcomes: watch::Sender<Arc<PassOutcome>>,
) {
    let mut reconciler = NamespaceReconciler::new(&operator, &namespace);
    let mut delays = retry_delays();
    loop {
        outcomes.send_replace(Arc::new(reconciler.pass().await));

        let progress = &reconciler.cx.progress;
        let due_in = if progress.needs_retry {
            delays.next()
        } else {
            delays = retry_delays();
            progress.recheck_in
        };
        tokio::select! {
            () = triggers.input.notified() => {}
            () = tokio::time::sleep(due_in.unwrap_or_default()), if due_in.is_some() => {}
            () = wait_for_drift(&reconciler.cx, &triggers) => {}
            () = wait_for_limits(&reconciler.cx, &mut reconciler.gateways) => {}
        }
    }
}

fn retry_delays() -> ExponentialBackoff {
    ExponentialBuilder::new()
        .with_min_delay(MIN_RETRY_DELAY)
        .with_max_delay(MAX_RETRY_DELAY)
        .without_max_times()
        .build()
}

/// Resolves when a child or a pod has changed in a way that needs a pass. The echo of the
/// operator's own writes is worth none, and the next edit would have to wait for it.
async fn wait_for_drift(cx: &ReconcileContext<'_>, triggers: &ReconcileTriggers) {
    loop {
        triggers.child.notified().await;
        if cx.progress.needs_retry
            || cx.applier.has_drifted()
            || cx
                .pods
                .are_outdated_by(&cx.operator.index.pods(cx.namespace))
        {
            return;
        }
    }
}

/// Resolves when the proxies of a Gateway report something new about their limits.
async fn wait_for_limits(cx: &ReconcileContext<'_>, gateways: &mut HashMap<String, GatewayMemory>) {
    if gateways.values().all(|memory| memory.limits.is_none()) {
        return std::future::pending().await;
    }
    loop {
        tokio::time::sleep(LIMITS_POLL).await;
        for memory in gateways.values_mut() {
            let Some(last_report) = &mut memory.limits else {
                continue;
            };
            let pods = cx.operator.index.serving_pods(cx.namespace, &memory.name);
            let report = cx.operator.proxies.limits(&pods).await;
            if report != *last_report {
                *last_report = report;
                return;
            }
        }
    }
}

impl<'a> NamespaceReconciler<'a> {
    pub fn new(operator: &'a Operator, namespace: &'a str) -> Self {
        let cx = ReconcileContext {
            operator,
            namespace,
            secrets: SecretCache::new(operator, namespace),
            applier: Applier::new(operator, namespace),
            pods: ObservedPods::default(),
            progress: PassProgress::default(),
        };
        Self {
            cx,
            gateways: HashMap::new(),
        }
    }

    /// Reconciles every Gateway of the namespace.
    pub async fn pass(&mut self) -> PassOutcome {
        let resources = self.cx.operator.index.resources_of(self.cx.namespace);
        let mut gateways = Vec::new();
        let mut members: BTreeMap<&str, Vec<_>> = BTreeMap::new();
        for resource in &resources {
            if resource.id.kind == Kind::Gateway {
                gateways.push(resource.clone());
            } else {
                members
                    .entry(&resource.gateway)
                    .or_default()
                    .push(resource.clone());
            }
        }
        self.begin_pass(&gateways);

        let mut was_interrupted = false;
        for gateway in &gateways {
            let own = GatewayResources {
                gateway: gateway.clone(),
                members: members.remove(gateway.name()).unwrap_or_default(),
            };
            if let Err(error) = self.reconcile_or_recover(&own).await {
                self.record_failure(gateway, &error);
                was_interrupted |= error.is_transient();
            }
        }
        // An interrupted reconcile may not have got as far as asking for its Secrets.
        if !was_interrupted {
            self.cx.secrets.forget_unused();
        }

        for orphans in members.values() {
            let names = gateways.iter().map(|gateway| gateway.name());
            self.cx
                .progress
                .verdicts
                .extend(without_gateway(orphans, names));
        }
        self.take_outcome(&resources)
    }

    /// Forgets what is gone or out of date.
    fn begin_pass(&mut self, gateways: &[Arc<Resource>]) {
        self.gateways
            .retain(|uid, _| gateways.iter().any(|gateway| gateway.uid == *uid));
        self.cx.secrets.forget_changed();
        self.cx.applier.forget_deleted();
        self.cx.pods = ObservedPods::new(self.cx.operator.index.pods(self.cx.namespace));
        self.cx.progress = PassProgress::default();
    }

    async fn reconcile_or_recover(&mut self, resources: &GatewayResources) -> Result<(), Error> {
        let metrics = &self.cx.operator.metrics;
        let _timer = metrics.reconcile_seconds.start_timer();
        let gateway = &resources.gateway;
        let memory = self.gateways.entry(gateway.uid.clone());
        let memory = memory.or_insert_with(|| GatewayMemory::new(gateway.name()));

        let result = match reconcile(&mut self.cx, memory, resources).await {
            Ok(()) => Ok(()),
            Err(error) => Err(recovery::recover(&mut self.cx, resources, error).await),
        };
        metrics.count_reconcile(result.is_ok());
        result
    }

    fn record_failure(&mut self, gateway: &Resource, error: &Error) {
        tracing::warn!(
            namespace = self.cx.namespace,
            gateway = gateway.name(),
            %error,
            "cannot reconcile; trying again"
        );
        self.cx.progress.needs_retry = true;
        if let Some(verdict) = error.verdict() {
            self.cx
                .progress
                .verdicts
                .insert(gateway.id.clone(), verdict);
        }
    }

    fn take_outcome(&mut self, resources: &[Arc<Resource>]) -> PassOutcome {
        let mut outcome = PassOutcome::default();
        for resource in resources {
            if let Some(verdict) = self.cx.progress.verdicts.remove(&resource.id) {
                outcome.verdicts.push((resource.clone(), verdict));
            }
        }
        for memory in self.gateways.values() {
            if let Some(state) = memory.published.state() {
                outcome
                    .revisions
                    .insert(memory.name.clone(), state.revision());
            }
        }
        outcome
    }
}
