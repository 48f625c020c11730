//! The one writer of a namespace's statuses and Events. It writes only what has changed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::jiff::Timestamp;
use kube::api::{DynamicObject, Patch, PatchParams};
use kube::runtime::events::{Event, EventType};
use kube::{Api, ResourceExt};
use penstock_compiler::children::{self, Workload, hash};
use penstock_compiler::status::{status, wait_for_references};
use penstock_compiler::{Problem, Reason, Resource, Verdict};
use penstock_crds::{API_VERSION, Kind, Status};
use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};

use crate::apply::FIELD_MANAGER;
use crate::fleet::{Heard, fleet};
use crate::pods::ProxyPod;
use crate::reconcile::Outcome;
use crate::rollout::Rollout;
use crate::{Error, Operator};

/// Proxies usually catch up within this, which saves writing Reconciling and then Ready.
const PATIENCE: Duration = Duration::from_millis(250);
const RECHECK: Duration = Duration::from_millis(500);
/// After this many writes, a newer outcome takes over.
const BATCH: usize = 256;
const AT_ONCE: usize = 8;
const MAX_NOTE: usize = 1024;

struct Change {
    resource: Arc<Resource>,
    before: Status,
    after: Status,
}

pub(crate) async fn run(
    operator: &Operator,
    namespace: &str,
    progress: &Notify,
    mut outcomes: watch::Receiver<Arc<Outcome>>,
) {
    let mut heard = Heard::new();
    loop {
        let outcome = outcomes.borrow_and_update().clone();
        let pods = operator
            .index
            .pods
            .rows(namespace, |_, pod| pod.is_serving().then(|| pod.clone()));
        let started = Instant::now();
        let mut behind = operator
            .surveyor
            .survey(&pods, &outcome.revisions, &mut heard)
            .await;
        while behind && started.elapsed() < PATIENCE {
            sleep(Duration::from_millis(20)).await;
            behind = operator
                .surveyor
                .survey(&pods, &outcome.revisions, &mut heard)
                .await;
        }

        let mut review = Review {
            operator,
            namespace,
            serving: &pods,
            heard: &heard,
            now: Timestamp::now(),
            recheck_in: None,
        };
        let changes = review.changes(&outcome);
        let recheck_in = review.recheck_in;
        let more = changes.len() == BATCH;
        let writes = stream::iter(changes)
            .map(|change| write(operator, change))
            .buffer_unordered(AT_ONCE);
        let failure = writes
            .fold(None, async |first, result| first.or(result.err()))
            .await;
        match &failure {
            Some(error) => tracing::warn!(namespace, %error, "cannot write a status; trying again"),
            None if more => continue,
            None => {}
        }
        tokio::select! {
            changed = outcomes.changed() => if changed.is_err() { return },
            () = progress.notified() => {}
            () = sleep(RECHECK), if behind || failure.is_some() => {}
            () = sleep(recheck_in.unwrap_or_default()), if recheck_in.is_some() => {}
        }
    }
}

/// One look at every status of a namespace.
struct Review<'a> {
    operator: &'a Operator,
    namespace: &'a str,
    /// The pods that get traffic.
    serving: &'a [ProxyPod],
    heard: &'a Heard,
    now: Timestamp,
    /// When a status will change even if nothing else does.
    recheck_in: Option<Duration>,
}

impl Review<'_> {
    fn changes(&mut self, outcome: &Outcome) -> Vec<Change> {
        outcome
            .verdicts
            .iter()
            .filter_map(|(resource, verdict)| self.change(resource, verdict))
            .take(BATCH)
            .collect()
    }

    fn change(&mut self, resource: &Arc<Resource>, verdict: &Verdict) -> Option<Change> {
        let table = &self.operator.index.resources[&resource.id.kind];
        let current = table.get(resource.namespace.as_deref()?, resource.own_name());
        // A verdict on an older generation is about to be replaced.
        let before = current
            .filter(|current| Arc::ptr_eq(&current.resource, resource))?
            .status;

        let is_gateway = resource.id.kind == Kind::Gateway;
        let with_pods = is_gateway.then(|| {
            self.unreadable(resource)
                .unwrap_or_else(|| self.rollout(resource, verdict))
        });
        let verdict = with_pods.as_ref().unwrap_or(verdict);
        let fleet = fleet(&resource.gateway, self.serving, self.heard);
        let mut after = status(verdict, fleet, resource.generation, &before, self.now);
        let grace = wait_for_references(&mut after, verdict, &before, self.now);
        self.recheck_within(grace);
        if is_gateway {
            self.describe_proxies(resource, &mut after);
        }
        (after != before).then(|| Change {
            resource: resource.clone(),
            before,
            after,
        })
    }

    fn recheck_within(&mut self, wait: Option<Duration>) {
        self.recheck_in = self.recheck_in.into_iter().chain(wait).min();
    }

    fn proxies_of(&self, gateway: &Resource) -> impl Iterator<Item = &ProxyPod> {
        self.serving
            .iter()
            .filter(move |pod| pod.gateway == gateway.name())
    }

    /// The verdict on a Gateway that has a proxy which cannot read its snapshot.
    fn unreadable(&self, gateway: &Resource) -> Option<Verdict> {
        let problem = |pod: &ProxyPod| {
            let answer = self.heard.get(&pod.uid)?;
            let keys = if answer.keys_current {
                "with the newest keys"
            } else {
                "so key revocations are waiting"
            };
            let message = format!(
                "proxy {} keeps serving an earlier snapshot, {keys}: {:.300}",
                pod.name,
                answer.error.as_ref()?
            );
            Some(Problem {
                reason: Reason::ProxyBehind,
                ..Problem::invalid("", message)
            })
        };
        let problems: Vec<_> = self.proxies_of(gateway).filter_map(problem).collect();
        (!problems.is_empty()).then_some(Verdict::Stalled {
            problems,
            last_good: false,
        })
    }

    /// The compiler's verdict on a Gateway, with what its pods add to that.
    fn rollout(&mut self, gateway: &Resource, verdict: &Verdict) -> Verdict {
        let Operator {
            index,
            pod_defaults,
            ..
        } = self.operator;
        let Some(workload) = Workload::of(gateway, pod_defaults) else {
            return verdict.clone();
        };
        let name = gateway.name();
        let rollout = Rollout {
            gateway: name,
            template: workload.template_hash(),
            pods: &index.pods.rows(self.namespace, |_, pod| {
                (pod.gateway == name).then(|| pod.clone())
            }),
            deadline: workload.progress_deadline(),
            refusals: &index.refusals.rows(self.namespace, |_, it| {
                (it.gateway == name).then(|| it.clone())
            }),
            now: self.now,
        };
        self.recheck_within(rollout.recheck_in());
        rollout.judge(verdict.clone())
    }

    fn describe_proxies(&self, gateway: &Resource, status: &mut Status) {
        let answers = self
            .proxies_of(gateway)
            .filter_map(|pod| self.heard.get(&pod.uid));
        let versions: BTreeSet<_> = answers
            .map(|answer| format!("{:.64}", answer.version))
            .collect();
        status.address = Some(children::address(gateway));
        status.ready_replicas = self.proxies_of(gateway).count().try_into().ok();
        status.version = Some(Vec::from_iter(versions).join(", "));
    }
}

async fn write(operator: &Operator, change: Change) -> Result<(), Error> {
    let Change {
        resource, after, ..
    } = &change;
    let namespace = resource.namespace.as_deref().unwrap_or_default();
    let api = Api::<DynamicObject>::namespaced_with(
        operator.client.clone(),
        namespace,
        &resource.id.kind.api_resource(),
    );
    let params = PatchParams {
        field_manager: Some(FIELD_MANAGER.into()),
        ..PatchParams::default()
    };
    // The uid keeps this status off a new resource of the same name.
    let patch = Patch::Merge(json!({"metadata": {"uid": resource.uid}, "status": after}));
    let written = api
        .patch_status(resource.own_name(), &params, &patch)
        .await
        .map_err(Error::api(&resource.id))?;

    let version = written
        .resource_version()
        .and_then(|version| version.parse().ok())
        .unwrap_or(0);
    operator.index.resources[&resource.id.kind].update(namespace, resource.own_name(), |row| {
        if row.status_version < version {
            (row.status, row.status_version) = (after.clone(), version);
        }
    });
    announce(operator, &change).await;
    Ok(())
}

/// An Event for each result, and none for the steps on the way to it.
async fn announce(
    operator: &Operator,
    Change {
        resource,
        before,
        after,
    }: &Change,
) {
    let Some(ready) = after
        .condition("Ready")
        .filter(|_| after.condition("Reconciling").is_none())
    else {
        return;
    };
    let said_the_same = before
        .condition("Ready")
        .is_some_and(|was| (&was.reason, &was.message) == (&ready.reason, &ready.message));
    // A missing reference keeps its words when it goes from Reconciling to Stalled, and has had no Event until then.
    if said_the_same && before.condition("Reconciling").is_none() {
        return;
    }
    let troubled = after.condition("Stalled").is_some() || ready.reason == "ServingWithWarnings";
    let event = Event {
        type_: if troubled {
            EventType::Warning
        } else {
            EventType::Normal
        },
        reason: ready.reason.clone(),
        note: Some(ready.message[..ready.message.floor_char_boundary(MAX_NOTE)].to_owned()),
        // Events are merged by action, and a merged one would keep the earlier note.
        action: format!(
            "ReconcileGeneration{}-{:.8}",
            resource.generation,
            hash(&json!(ready.message))
        ),
        secondary: None,
    };
    record(operator, resource, &event).await;
}

pub(crate) async fn record(operator: &Operator, resource: &Resource, event: &Event) {
    let regarding = ObjectReference {
        api_version: Some(API_VERSION.into()),
        kind: Some(resource.id.kind.name().into()),
        name: Some(resource.own_name().into()),
        namespace: resource.namespace.clone(),
        uid: Some(resource.uid.clone()),
        ..ObjectReference::default()
    };
    if let Err(error) = operator.events.publish(event, &regarding).await {
        tracing::debug!(resource = %resource.id, %error, "cannot record an Event");
    }
}
