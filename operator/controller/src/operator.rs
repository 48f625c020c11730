use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::{LocalBoxFuture, join_all};
use kube::Client;
use kube::runtime::events::{Recorder, Reporter};
use penstock_compiler::children::PodDefaults;
use prometheus::{Histogram, HistogramOpts, IntCounterVec, IntGauge, Opts, Registry};
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::JoinSet;

use crate::fleet::Surveyor;
use crate::index::Index;
use crate::watch::News;
use crate::{Error, reconcile, report};

/// Runs every Gateway in the cluster, or in one namespace.
pub struct Operator {
    pub(crate) client: Client,
    pub(crate) index: Index,
    pub(crate) events: Recorder,
    pub(crate) surveyor: Surveyor,
    pub(crate) pod_defaults: PodDefaults,
    pub(crate) namespace: Option<String>,
    pub(crate) reconciles: IntCounterVec,
    pub(crate) reconcile_seconds: Histogram,
    leading: IntGauge,
    registry: Registry,
    synced: AtomicBool,
}

/// Wakes the two tasks of a namespace.
#[derive(Default)]
pub(crate) struct Bells {
    pub input: Notify,
    pub child: Notify,
    progress: Notify,
}

impl Operator {
    /// `instance` names this process in Events.
    pub fn new(
        client: Client,
        pod_defaults: PodDefaults,
        namespace: Option<String>,
        instance: Option<String>,
    ) -> Result<Arc<Self>, Error> {
        let registry = Registry::new();
        let metrics = || {
            let reconciles = IntCounterVec::new(
                Opts::new(
                    "penstock_operator_reconciles_total",
                    "Reconciles of a Gateway.",
                ),
                &["result"],
            )?;
            let seconds = Histogram::with_opts(HistogramOpts::new(
                "penstock_operator_reconcile_seconds",
                "The time that a reconcile takes.",
            ))?;
            let leading = IntGauge::new(
                "penstock_operator_leading",
                "1 on the operator that does the work.",
            )?;
            registry.register(Box::new(reconciles.clone()))?;
            registry.register(Box::new(seconds.clone()))?;
            registry
                .register(Box::new(leading.clone()))
                .map(|()| (reconciles, seconds, leading))
        };
        let (reconciles, reconcile_seconds, leading) =
            metrics().map_err(|error| Error::Setup(error.to_string()))?;
        let events = Recorder::new(
            client.clone(),
            Reporter {
                controller: "penstock.dev/operator".into(),
                instance,
            },
        );
        let (index, surveyor, synced) = (Index::new(), Surveyor::new()?, AtomicBool::new(false));
        Ok(Arc::new(Self {
            client,
            index,
            events,
            surveyor,
            pod_defaults,
            namespace,
            reconciles,
            reconcile_seconds,
            leading,
            registry,
            synced,
        }))
    }

    /// Whether every watch has listed its kind.
    pub fn is_ready(&self) -> bool {
        self.synced.load(Ordering::Relaxed)
    }

    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    /// Runs until it is dropped. It only watches until `elected` resolves.
    pub fn run<'a>(self: &'a Arc<Self>, elected: LocalBoxFuture<'a, ()>) -> LocalBoxFuture<'a, ()> {
        Box::pin(async move {
            let (sender, news) = mpsc::unbounded_channel();
            let watches = crate::watch::all(self, &sender);
            tokio::join!(self.route(watches.len(), news, elected), join_all(watches));
        })
    }

    async fn route(
        self: &Arc<Self>,
        mut unsynced: usize,
        mut news: mpsc::UnboundedReceiver<News>,
        elected: impl Future<Output = ()>,
    ) {
        // Until every kind has been listed, a resource that is not in the index may well exist.
        let mut backlog = BTreeSet::new();
        let mut elected = std::pin::pin!(elected);
        loop {
            self.synced.store(unsynced == 0, Ordering::Relaxed);
            tokio::select! {
                news = news.recv() => match news {
                    Some(News::Input(namespace) | News::Child(namespace) | News::Progress(namespace) | News::Pod(namespace)) => {
                        backlog.insert(namespace);
                    }
                    Some(News::Synced) => unsynced -= 1,
                    None => return,
                },
                () = &mut elected, if unsynced == 0 => break,
            }
        }
        self.leading.set(1);
        tracing::info!(namespace = self.namespace, "reconciling");

        let mut namespaces = HashMap::new();
        let mut wake = |namespace: String, bell| {
            self.index
                .with_homes(&namespace)
                .into_iter()
                .for_each(|home| self.wake(&mut namespaces, home, bell));
        };
        backlog
            .into_iter()
            .for_each(|namespace| wake(namespace, |bells| &bells.input));
        while let Some(news) = news.recv().await {
            match news {
                News::Input(namespace) => wake(namespace, |bells| &bells.input),
                News::Child(namespace) => wake(namespace, |bells| &bells.child),
                News::Progress(namespace) => wake(namespace, |bells| &bells.progress),
                News::Pod(namespace) => {
                    wake(namespace.clone(), |bells| &bells.progress);
                    wake(namespace, |bells| &bells.child);
                }
                News::Synced => {}
            }
        }
    }

    fn wake(
        self: &Arc<Self>,
        namespaces: &mut HashMap<String, (Arc<Bells>, JoinSet<()>)>,
        namespace: String,
        bell: fn(&Bells) -> &Notify,
    ) {
        // Dropping the set stops its tasks. One that has ended has panicked, and starts afresh.
        let broken = namespaces
            .get_mut(&namespace)
            .is_some_and(|(_, tasks)| tasks.try_join_next().is_some());
        let inhabited = self.index.has_resources(&namespace);
        if broken || !inhabited {
            namespaces.remove(&namespace);
        }
        if inhabited {
            bell(
                &namespaces
                    .entry(namespace)
                    .or_insert_with_key(|namespace| self.start(namespace))
                    .0,
            )
            .notify_one();
        }
    }

    fn start(self: &Arc<Self>, namespace: &str) -> (Arc<Bells>, JoinSet<()>) {
        let (bells, mut tasks) = (Arc::new(Bells::default()), JoinSet::new());
        let (outcomes, latest) = watch::channel(Arc::default());
        let shared = || (self.clone(), namespace.to_owned(), bells.clone());
        let (operator, name, bell) = shared();
        tasks.spawn(async move { reconcile::run(&operator, &name, &bell, outcomes).await });
        let (operator, name, bell) = shared();
        tasks.spawn(async move { report::run(&operator, &name, &bell.progress, latest).await });
        (bells, tasks)
    }
}
