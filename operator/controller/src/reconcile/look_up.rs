//! The first stage: gathers what the compiler needs beside the resources and their Secrets.

use std::sync::Arc;

use futures_util::future::join_all;
use k8s_openapi::jiff::Timestamp;
use penstock_compiler::{Observed, State};

use super::memory::GatewayMemory;
use super::{GatewayResources, ReconcileContext, recovery};
use crate::Error;

/// What one compilation starts from.
pub(super) struct Inputs {
    /// What is being served.
    pub previous: Arc<State>,
    /// What the proxies report.
    pub observed: Observed,
    pub now: Timestamp,
}

pub(super) async fn look_up(
    cx: &ReconcileContext<'_>,
    memory: &mut GatewayMemory,
    resources: &GatewayResources,
) -> Result<Inputs, Error> {
    let previous = match memory.published.state() {
        Some(state) => state,
        None => {
            let stored = recovery::read_stored_state(cx, resources).await?;
            memory.published.restore(stored)
        }
    };
    let now = memory
        .published
        .failing_since()
        .unwrap_or_else(Timestamp::now);

    memory.tallies.keep_only(previous.canary_id());
    let mut observed = match previous.canary_id() {
        Some(canary_id) => observe_canary(cx, memory, canary_id).await,
        None => Observed::default(),
    };
    observed.limits = memory.limits.clone().unwrap_or_default();

    Ok(Inputs {
        previous,
        observed,
        now,
    })
}

/// Asks every serving pod how the canary is going.
async fn observe_canary(
    cx: &ReconcileContext<'_>,
    memory: &mut GatewayMemory,
    canary_id: u64,
) -> Observed {
    let pods = cx.operator.index.serving_pods(cx.namespace, &memory.name);
    let questions = pods.into_iter().map(|pod| async move {
        let tally = cx.operator.proxies.tally(&pod).await;
        (pod.uid, tally)
    });
    memory.tallies.add_up(canary_id, join_all(questions).await)
}
