//! Brings the Gateways of one namespace up to date: look up, compile, publish, apply, and hand over for reporting.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::{DynamicObject, ListParams};
use penstock_compiler::children::Workload;
use penstock_compiler::{
    Compiled, Observed, Problem, Resource, State, Verdict, Verdicts, compile_live, without_gateway,
};
use penstock_crds::Kind;
use tokio::sync::watch;

use crate::alerts::{self, Reports};
use crate::apply::Applier;
use crate::index::Watched;
use crate::operator::Bells;
use crate::publish::{Published, replace_keys};
use crate::secrets::SecretCache;
use crate::workload::SeenPods;
use crate::{Error, Operator, snapshots, workload};

/// What one pass found.
#[derive(Default)]
pub(crate) struct Outcome {
    pub verdicts: Vec<(Arc<Resource>, Verdict)>,
    /// The revision in each Gateway's head.
    pub revisions: BTreeMap<String, u64>,
}

struct Namespace<'a> {
    operator: &'a Operator,
    name: &'a str,
    secrets: SecretCache<'a>,
    applier: Applier<'a>,
    /// By the Gateway's uid.
    published: HashMap<String, Published>,
    reports: Reports,
    /// Whether the pass left something undone.
    unfinished: bool,
    pods: SeenPods,
    /// When the earliest deadline passes.
    recheck_in: Option<Duration>,
}

pub(crate) async fn run(
    operator: &Operator,
    name: &str,
    bells: &Bells,
    outcomes: watch::Sender<Arc<Outcome>>,
) {
    let (secrets, applier) = (
        SecretCache::new(operator, name),
        Applier::new(operator, name),
    );
    let mut namespace = Namespace {
        operator,
        name,
        secrets,
        applier,
        published: HashMap::new(),
        reports: Reports::new(),
        unfinished: false,
        pods: SeenPods::default(),
        recheck_in: None,
    };
    let backoff = ExponentialBuilder::new()
        .with_min_delay(Duration::from_millis(200))
        .with_max_delay(Duration::from_secs(10));
    let mut waits = None;
    loop {
        outcomes.send_replace(Arc::new(namespace.pass().await));
        let wait = match namespace.unfinished {
            true => waits
                .get_or_insert_with(|| backoff.without_max_times().build())
                .next(),
            false => {
                waits = None;
                namespace.recheck_in
            }
        };
        // The echo of its own writes is worth no pass, which the next edit would have to wait for.
        let disturbed = async {
            bells.child.notified().await;
            while !namespace.unfinished
                && namespace.applier.is_undisturbed()
                && !namespace
                    .pods
                    .are_outdated_by(&operator.index.pods_in(name))
            {
                bells.child.notified().await;
            }
        };
        tokio::select! {
            _due = tokio::time::timeout(wait.unwrap_or(Duration::MAX), bells.input.notified()) => {}
            () = disturbed => {}
            () = alerts::news(operator, name, &mut namespace.reports) => {}
        }
    }
}

impl Namespace<'_> {
    async fn reconcile(
        &mut self,
        gateway: &Arc<Resource>,
        members: &[Arc<Resource>],
        verdicts: &mut Verdicts,
    ) -> Result<(), Error> {
        let published = match self.publish(gateway, members, verdicts).await {
            Err(forgotten @ Error::Forgotten(_)) => match self.publish_keys(gateway, members).await
            {
                Ok(()) => return Err(forgotten),
                Err(error) => {
                    tracing::warn!(namespace = self.name, gateway = gateway.name(), %error, "cannot publish the keys");
                    return Err(if error.is_passing() {
                        error
                    } else {
                        forgotten.unpublished()
                    });
                }
            },
            result => result.map_err(Error::unpublished)?,
        };
        // Neither of these may hold up the other.
        let deleted = self.secrets.delete_unused(&published, members).await;
        self.apply_workload(gateway).await?;
        deleted
    }

    async fn apply_workload(&mut self, gateway: &Resource) -> Result<(), Error> {
        let Some(workload) = Workload::of(gateway, &self.operator.pod_defaults) else {
            return Ok(());
        };
        let pods: Vec<_> = self
            .pods
            .all
            .iter()
            .filter(|pod| pod.gateway == gateway.name())
            .cloned()
            .collect();
        self.pods.are_awaited |=
            workload::apply(&mut self.applier, gateway, workload, &pods).await?;
        Ok(())
    }

    async fn publish(
        &mut self,
        gateway: &Arc<Resource>,
        members: &[Arc<Resource>],
        verdicts: &mut Verdicts,
    ) -> Result<Arc<State>, Error> {
        let previous = self.recall(gateway, members).await?;
        let now = self
            .published
            .get(&gateway.uid)
            .and_then(|it| it.failing_since)
            .unwrap_or_else(Timestamp::now);
        let limits = self
            .reports
            .get(gateway.name())
            .cloned()
            .unwrap_or_default();
        let observed = &Observed {
            limits,
            ..self.observe(gateway, &previous).await
        };
        let mut compiled = self
            .compile(gateway, members, &previous, observed, now)
            .await?;
        if compiled.state.differs_in_configuration(&previous)
            && let Some((gateway, members)) = self.with_newer_gate(gateway, members).await?
        {
            compiled = self
                .compile(&gateway, &members, &previous, observed, now)
                .await?;
        }
        if let Some(verdict) = compiled
            .verdicts
            .get_mut(&gateway.id)
            .filter(|_| compiled.state.has_unshared_limits())
        {
            verdict.warn(
                "spec.redis",
                "is not set, so each proxy applies limits alone, and forgets spend when it restarts",
            );
        }
        verdicts.append(&mut compiled.verdicts);
        self.recheck_in = self.recheck_in.into_iter().chain(compiled.recheck_in).min();

        let published = self.published.entry(gateway.uid.clone()).or_default();
        let new_alerts = std::mem::take(&mut compiled.alerts);
        published
            .update(&mut self.applier, gateway, compiled, now)
            .await?;
        for alert in &new_alerts {
            alerts::announce(self.operator, gateway, members, alert).await;
        }
        self.reports.remove(gateway.name());
        self.reports.extend(
            published
                .state
                .needs_limits_report()
                .then(|| (gateway.name().into(), observed.limits.clone())),
        );
        Ok(published.state.clone())
    }

    /// What the proxies have counted, while a canary runs.
    async fn observe(&mut self, gateway: &Resource, state: &State) -> Observed {
        let (Some(trial), Some(published)) = (state.trial(), self.published.get_mut(&gateway.uid))
        else {
            return Observed::default();
        };
        let pods = self.operator.index.proxies_of(self.name, gateway.name());
        self.operator
            .surveyor
            .observe(&pods, trial, &mut published.tallies)
            .await
    }

    /// Keys pass no gate, so they are published even when the configuration behind it has been forgotten.
    async fn publish_keys(
        &mut self,
        gateway: &Resource,
        members: &[Arc<Resource>],
    ) -> Result<(), Error> {
        let api = Api::namespaced(self.operator.client.clone(), self.name);
        let head = snapshots::head(&api, gateway.name()).await?;
        let previous = State::of_keys(snapshots::keys(&api, &head).await?, members);
        let compiled = self
            .compile(
                gateway,
                members,
                &previous,
                &Observed::default(),
                Timestamp::now(),
            )
            .await?;
        replace_keys(
            &mut self.applier,
            gateway,
            head,
            &compiled.state.snapshot().keys,
        )
        .await
    }

    async fn pass(&mut self) -> Outcome {
        let resources = self.operator.index.resources_in(self.name);
        let (gateways, others): (Vec<_>, Vec<_>) = resources
            .iter()
            .cloned()
            .partition(|it| it.id.kind == Kind::Gateway);
        let mut members: BTreeMap<String, Vec<_>> = BTreeMap::new();
        others.into_iter().for_each(|resource| {
            members
                .entry(resource.gateway.clone())
                .or_default()
                .push(resource)
        });
        self.published
            .retain(|uid, _| gateways.iter().any(|gateway| gateway.uid == *uid));
        self.reports
            .retain(|name, _| gateways.iter().any(|gateway| gateway.name() == name));
        self.secrets.begin_pass();
        self.applier.begin_pass();
        (self.unfinished, self.recheck_in) = (false, None);
        self.pods = SeenPods {
            all: self.operator.index.pods_in(self.name),
            are_awaited: false,
        };

        let (mut verdicts, mut revisions) = (Verdicts::new(), BTreeMap::new());
        for gateway in &gateways {
            let (mut own, _timer) = (
                Verdicts::new(),
                self.operator.reconcile_seconds.start_timer(),
            );
            let result = self
                .reconcile(
                    gateway,
                    &members.remove(gateway.name()).unwrap_or_default(),
                    &mut own,
                )
                .await;
            self.operator
                .reconciles
                .with_label_values(&[if result.is_ok() { "ok" } else { "error" }])
                .inc();
            if let Err(error) = result {
                tracing::warn!(namespace = self.name, gateway = gateway.name(), %error, "cannot reconcile; trying again");
                self.unfinished = true;
                own.extend(failure(&error).map(|verdict| (gateway.id.clone(), verdict)));
            }
            verdicts.append(&mut own);
            revisions.extend(
                self.published
                    .get(&gateway.uid)
                    .map(|it| (gateway.name().to_owned(), it.state.revision())),
            );
        }
        for orphans in members.values() {
            verdicts.append(&mut without_gateway(
                orphans,
                gateways.iter().map(|gateway| gateway.name()),
            ));
        }
        let judged = resources.into_iter().filter_map(|resource| {
            verdicts
                .remove(&resource.id)
                .map(|verdict| (resource, verdict))
        });
        Outcome {
            verdicts: judged.collect(),
            revisions,
        }
    }

    /// What is being served: from memory, or after a restart from the ConfigMaps.
    async fn recall(
        &mut self,
        gateway: &Resource,
        members: &[Arc<Resource>],
    ) -> Result<Arc<State>, Error> {
        if let Some(published) = self.published.get(&gateway.uid) {
            return Ok(published.state.clone());
        }
        // The Deployment is made after the first head, so if it is there, a missing head has been lost.
        let deployment = self
            .operator
            .index
            .seen("Deployment", self.name, gateway.name());
        let has_served = deployment.is_some_and(|it| it.owner.as_ref() == Some(&gateway.uid));
        let api = Api::namespaced(self.operator.client.clone(), self.name);
        let state = match snapshots::state(&api, gateway.name(), has_served).await {
            Ok(state) => state,
            Err(error) if error.is_passing() => return Err(error),
            // Starting from nothing behind a closed gate would take down what the proxies are serving.
            Err(error) if !penstock_compiler::gate_is_open(gateway, members, &State::default()) => {
                return Err(Error::Forgotten(error.into()));
            }
            Err(error) => {
                tracing::warn!(namespace = self.name, gateway = gateway.name(), %error, "starting from the resources alone");
                State::default()
            }
        };
        Ok(self
            .published
            .entry(gateway.uid.clone())
            .insert_entry(Published::recalled(state))
            .get()
            .state
            .clone())
    }

    /// Compiles until the compiler has every Secret that it asks for, and issues the tokens that it wants.
    async fn compile(
        &mut self,
        gateway: &Resource,
        members: &[Arc<Resource>],
        previous: &State,
        observed: &Observed,
        now: Timestamp,
    ) -> Result<Compiled, Error> {
        let mut failures = None;
        loop {
            let mut compiled =
                compile_live(gateway, members, &self.secrets, previous, observed, now);
            if self.secrets.fetch_missed().await? {
                continue;
            }
            let Some(failures) = failures else {
                let (wrote, failed) = self.secrets.issue(&compiled.issues, members).await;
                if !wrote {
                    return Ok(compiled);
                }
                failures = Some(failed);
                continue;
            };
            for (key, error) in failures {
                tracing::warn!(namespace = self.name, %key, %error, "cannot issue a token; trying again");
                self.unfinished = true;
                compiled
                    .verdicts
                    .extend(failure(&error).map(|verdict| (key, verdict)));
            }
            return Ok(compiled);
        }
    }

    /// Watches of different kinds can overtake each other. Without a fresh read of the gate, an edit that was made
    /// just after a freeze could be seen first and slip through. `None` if the gate is as it was seen.
    async fn with_newer_gate(
        &self,
        gateway: &Arc<Resource>,
        members: &[Arc<Resource>],
    ) -> Result<Option<(Arc<Resource>, Vec<Arc<Resource>>)>, Error> {
        let list = async |kind: Kind| {
            let api = Api::<DynamicObject>::namespaced_with(
                self.operator.client.clone(),
                self.name,
                &kind.api_resource(),
            );
            let objects = api
                .list(&ListParams::default())
                .await
                .map_err(Error::api(format!("the list of {kind}s")))?;
            let known = |object: &DynamicObject| {
                self.operator.index.resources[&kind].get(self.name, object.metadata.name.as_ref()?)
            };
            let read = objects
                .iter()
                .filter_map(|object| Watched::read(kind, object, known(object).as_ref()));
            Ok::<Vec<_>, Error>(
                read.map(|watched| watched.resource)
                    .filter(|it| it.gateway == gateway.name())
                    .collect(),
            )
        };
        let (mut gateways, releases) = tokio::try_join!(list(Kind::Gateway), list(Kind::Release))?;
        let gone = || Error::Unavailable {
            what: gateway.id.to_string(),
            message: "it has been deleted".into(),
        };
        let current = gateways
            .pop()
            .filter(|current| current.uid == gateway.uid)
            .ok_or_else(gone)?;
        let (seen, others): (Vec<_>, Vec<_>) = members
            .iter()
            .partition(|member| member.id.kind == Kind::Release);
        let addresses =
            |all: Vec<&Arc<Resource>>| all.into_iter().map(Arc::as_ptr).collect::<BTreeSet<_>>();
        let is_same = Arc::ptr_eq(&current, gateway)
            && addresses(seen) == addresses(releases.iter().collect());
        Ok((!is_same).then(|| {
            (
                current,
                others.into_iter().cloned().chain(releases).collect(),
            )
        }))
    }
}

/// A hiccup of the API server is not worth a change of status.
fn failure(error: &Error) -> Option<Verdict> {
    (!error.is_passing()).then(|| Verdict::Stalled {
        problems: vec![Problem::refused(error)],
        last_good: false,
    })
}
