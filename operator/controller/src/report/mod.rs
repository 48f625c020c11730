//! The one writer of a namespace's statuses. It writes only what has changed.

mod changes;
mod fleet;
mod rollout;

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use k8s_openapi::jiff::Timestamp;
use kube::api::{DynamicObject, Patch, PatchParams};
use kube::{Api, ResourceExt};
use serde_json::json;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use self::changes::{StatusChange, StatusPlanner};
use self::fleet::ServingProxies;
pub(crate) use self::rollout::ReplicaFailure;
use crate::reconcile::PassOutcome;
use crate::tasks::ReconcileTriggers;
use crate::{Error, FIELD_MANAGER, Operator, events};

/// Proxies usually catch up within this time, which saves writing Reconciling and then Ready.
const PROPAGATION_WAIT: Duration = Duration::from_millis(250);
const PROPAGATION_POLL: Duration = Duration::from_millis(20);
/// The wait before the next look, while a proxy is behind or a write has failed.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// After this many writes, a newer outcome takes over.
const BATCH_SIZE: usize = 256;
const CONCURRENT_WRITES: usize = 8;

/// Writes the statuses for each outcome of the namespace's reconcile task, until that task ends.
pub(crate) async fn run(
    operator: Arc<Operator>,
    namespace: String,
    triggers: Arc<ReconcileTriggers>,
    mut outcomes: watch::Receiver<Arc<PassOutcome>>,
) {
    let mut proxies = ServingProxies::default();
    loop {
        let outcome = outcomes.borrow_and_update().clone();
        proxies.set_pods(operator.index.pods(&namespace));
        let is_propagating = wait_for_proxies(&operator, &mut proxies, &outcome).await;

        let mut planner = StatusPlanner {
            index: &operator.index,
            pod_defaults: &operator.pod_defaults,
            namespace: &namespace,
            proxies: &proxies,
            now: Timestamp::now(),
            recheck_in: None,
        };
        let changes: Vec<_> = outcome
            .verdicts
            .iter()
            .filter_map(|(resource, verdict)| planner.change(resource, verdict))
            .take(BATCH_SIZE)
            .collect();
        let recheck_in = planner.recheck_in;
        let has_more = changes.len() == BATCH_SIZE;

        let written = write_all(&operator, changes).await;
        match &written {
            Err(error) => tracing::warn!(namespace, %error, "cannot write a status; trying again"),
            Ok(()) if has_more => continue,
            Ok(()) => {}
        }

        tokio::select! {
            changed = outcomes.changed() => if changed.is_err() { return },
            () = triggers.status.notified() => {}
            () = sleep(RETRY_INTERVAL), if is_propagating || written.is_err() => {}
            () = sleep(recheck_in.unwrap_or_default()), if recheck_in.is_some() => {}
        }
    }
}

/// Gives the proxies a moment to reach the published revisions. Returns whether any is behind.
async fn wait_for_proxies(
    operator: &Operator,
    proxies: &mut ServingProxies,
    outcome: &PassOutcome,
) -> bool {
    let started = Instant::now();
    while proxies.refresh(&operator.proxies, &outcome.revisions).await {
        if started.elapsed() >= PROPAGATION_WAIT {
            return true;
        }
        sleep(PROPAGATION_POLL).await;
    }
    false
}

/// Tries every write, and returns the first error.
async fn write_all(operator: &Operator, changes: Vec<StatusChange>) -> Result<(), Error> {
    let results: Vec<_> = stream::iter(changes)
        .map(|change| write(operator, change))
        .buffer_unordered(CONCURRENT_WRITES)
        .collect()
        .await;
    results.into_iter().collect()
}

async fn write(operator: &Operator, change: StatusChange) -> Result<(), Error> {
    let resource = &change.resource;
    let api = Api::<DynamicObject>::namespaced_with(
        operator.client.clone(),
        resource.namespace.as_deref().unwrap_or_default(),
        &resource.id.kind.api_resource(),
    );
    let params = PatchParams {
        field_manager: Some(FIELD_MANAGER.into()),
        ..PatchParams::default()
    };
    // The uid keeps this status off a new resource of the same name.
    let patch = Patch::Merge(json!({"metadata": {"uid": resource.uid}, "status": change.after}));
    let written = api
        .patch_status(resource.own_name(), &params, &patch)
        .await
        .map_err(Error::api(&resource.id))?;

    let version = written.resource_version().unwrap_or_default();
    let version = version.parse().unwrap_or(0);
    operator
        .index
        .record_status(resource, &change.after, version);

    if let Some(event) = events::for_status(&change.before, &change.after) {
        events::record(operator, resource, &event).await;
    }
    Ok(())
}
