//! What the operator's tasks share, and the loop that hands them the watches' events.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::{LocalBoxFuture, join_all};
use kube::Client;
use kube::runtime::events::{Recorder, Reporter};
use penstock_compiler::children::PodDefaults;
use prometheus::Registry;
use tokio::sync::mpsc;

use crate::Error;
use crate::index::{Index, Trigger, WatchEvent};
use crate::metrics::OperatorMetrics;
use crate::proxy_status::ProxyStatusClient;
use crate::tasks::NamespaceTasks;

/// Runs every Gateway in the cluster, or in one namespace.
pub struct Operator {
    pub(crate) client: Client,
    pub(crate) index: Index,
    pub(crate) events: Recorder,
    pub(crate) proxies: ProxyStatusClient,
    pub(crate) pod_defaults: PodDefaults,
    /// The one namespace that is served, unless all are.
    pub(crate) namespace: Option<String>,
    pub(crate) metrics: OperatorMetrics,
    is_synced: AtomicBool,
}

impl Operator {
    /// Makes an operator that has yet to run. `instance` names this process in Events.
    pub fn new(
        client: Client,
        pod_defaults: PodDefaults,
        namespace: Option<String>,
        instance: Option<String>,
    ) -> Result<Arc<Self>, Error> {
        let reporter = Reporter {
            controller: "penstock.dev/operator".into(),
            instance,
        };
        Ok(Arc::new(Self {
            events: Recorder::new(client.clone(), reporter),
            client,
            index: Index::new(),
            proxies: ProxyStatusClient::new()?,
            pod_defaults,
            namespace,
            metrics: OperatorMetrics::new().map_err(Error::setup)?,
            is_synced: AtomicBool::new(false),
        }))
    }

    /// Returns whether every watch has listed its kind.
    pub fn is_ready(&self) -> bool {
        self.is_synced.load(Ordering::Relaxed)
    }

    /// Returns the registry of the operator's metrics.
    pub fn registry(&self) -> &Registry {
        &self.metrics.registry
    }

    /// Runs until it is dropped. It only watches until `elected` resolves.
    pub fn run<'a>(self: &'a Arc<Self>, elected: LocalBoxFuture<'a, ()>) -> LocalBoxFuture<'a, ()> {
        Box::pin(async move {
            let (sender, mut events) = mpsc::unbounded_channel();
            let watches = crate::watch::all(self, &sender);
            let watch_count = watches.len();
            let work = async {
                self.stand_by(watch_count, &mut events, elected).await;
                self.lead(&mut events).await;
            };
            tokio::join!(work, join_all(watches));
        })
    }

    /// Waits until this operator is elected and every kind has been listed. Until then, a resource
    /// that is not in the index may well exist.
    async fn stand_by(
        &self,
        mut unsynced_watches: usize,
        events: &mut mpsc::UnboundedReceiver<WatchEvent>,
        mut elected: LocalBoxFuture<'_, ()>,
    ) {
        loop {
            let is_synced = unsynced_watches == 0;
            self.is_synced.store(is_synced, Ordering::Relaxed);
            tokio::select! {
                Some(event) = events.recv() => match event {
                    WatchEvent::Synced => unsynced_watches -= 1,
                    // The leader starts with a pass over every namespace.
                    WatchEvent::Changed { .. } => {}
                },
                () = &mut elected, if is_synced => return,
            }
        }
    }

    async fn lead(self: &Arc<Self>, events: &mut mpsc::UnboundedReceiver<WatchEvent>) {
        self.metrics.leading.set(1);
        tracing::info!(namespace = self.namespace, "reconciling");

        let mut tasks = NamespaceTasks::new(self.clone());
        for namespace in self.index.gateway_namespaces() {
            tasks.wake(&namespace, Trigger::Input);
        }
        while let Some(event) = events.recv().await {
            match event {
                WatchEvent::Changed { namespace, trigger } => tasks.wake(&namespace, trigger),
                WatchEvent::Synced => {}
            }
        }
    }
}
