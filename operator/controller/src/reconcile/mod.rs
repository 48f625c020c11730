//! Brings one Gateway up to date. [`reconcile`] lists the stages.
//!
//! `namespace.rs` runs it for each Gateway whenever something changes, and `recovery.rs` steps in
//! when what was served before has been lost.

mod apply;
mod compare;
mod look_up;
mod memory;
mod namespace;
mod publish;
mod recovery;
mod secrets;
#[cfg(test)]
mod tests;
mod tokens;
mod validate;
mod workload;

use std::sync::Arc;
use std::time::Duration;

use penstock_compiler::children::Workload;
use penstock_compiler::{Compiled, Resource, Verdicts, earliest};

use self::apply::Applier;
use self::look_up::{Inputs, look_up};
use self::memory::GatewayMemory;
pub(crate) use self::namespace::{PassOutcome, run};
use self::publish::PackedSnapshot;
use self::secrets::SecretCache;
use self::validate::validate;
use self::workload::ObservedPods;
use crate::{Error, Operator, events};

/// A Gateway and the other resources that belong to it.
#[derive(Clone)]
struct GatewayResources {
    gateway: Arc<Resource>,
    members: Vec<Arc<Resource>>,
}

/// What the reconciles of one namespace share.
struct ReconcileContext<'a> {
    operator: &'a Operator,
    namespace: &'a str,
    secrets: SecretCache<'a>,
    applier: Applier<'a>,
    pods: ObservedPods,
    progress: PassProgress,
}

/// What one pass over a namespace's Gateways has found so far.
#[derive(Default)]
struct PassProgress {
    verdicts: Verdicts,
    /// When the earliest deadline passes.
    recheck_in: Option<Duration>,
    /// Whether something was left undone.
    needs_retry: bool,
}

/// All that a Gateway should have in the cluster.
struct Children {
    snapshot: Arc<PackedSnapshot>,
    /// What runs the proxies. While the Gateway's `deployment` is invalid, that is left as it is.
    workload: Option<Workload>,
}

/// Brings one Gateway up to date.
async fn reconcile(
    cx: &mut ReconcileContext<'_>,
    memory: &mut GatewayMemory,
    resources: &GatewayResources,
) -> Result<(), Error> {
    // Look up what is served, and what the proxies report.
    let inputs = look_up(cx, memory, resources).await;
    let inputs = inputs.map_err(Error::unpublished)?;

    // Validate. The compiler gives each resource a verdict, and decides what is served next.
    let compiled = validate(cx, resources, &inputs).await;
    let compiled = compiled.map_err(Error::unpublished)?;

    // Build the children, and apply those that differ.
    let applied = match build(cx, memory, &resources.gateway, &compiled) {
        Ok(children) => apply(cx, memory, resources, &inputs, &compiled, children).await,
        Err(error) => Err(error.unpublished()),
    };

    // Report, even if a child was refused. The namespace's other task writes the statuses.
    report(cx, compiled);
    applied
}

/// Builds the children from what the compiler has validated. It does no I/O.
fn build(
    cx: &ReconcileContext<'_>,
    memory: &GatewayMemory,
    gateway: &Resource,
    compiled: &Compiled,
) -> Result<Children, Error> {
    Ok(Children {
        snapshot: memory.published.pack(gateway.name(), &compiled.state)?,
        workload: Workload::of(gateway, &cx.operator.pod_defaults),
    })
}

/// Publishes the snapshot, and then applies what runs the proxies.
async fn apply(
    cx: &mut ReconcileContext<'_>,
    memory: &mut GatewayMemory,
    resources: &GatewayResources,
    inputs: &Inputs,
    compiled: &Compiled,
    children: Children,
) -> Result<(), Error> {
    let GatewayResources { gateway, members } = resources;
    memory
        .published
        .publish(
            &mut cx.applier,
            gateway,
            compiled,
            children.snapshot,
            inputs.now,
        )
        .await
        .map_err(Error::unpublished)?;

    // The published state remembers these alerts, so each is announced once.
    for alert in &compiled.alerts {
        let subject = events::subject_of(alert, members).unwrap_or(gateway);
        events::record(cx.operator, subject, &events::for_alert(alert)).await;
    }
    let needs_report = compiled.state.needs_limits_report();
    memory.limits = needs_report.then(|| inputs.observed.limits.clone());

    // Neither of these may hold up the other.
    let deleted = tokens::delete_unused(cx, &compiled.state, members).await;
    if let Some(workload) = children.workload {
        workload::apply(&mut cx.applier, &mut cx.pods, gateway, workload).await?;
    }
    deleted
}

/// Hands the verdicts over to the pass.
fn report(cx: &mut ReconcileContext<'_>, mut compiled: Compiled) {
    cx.progress.verdicts.append(&mut compiled.verdicts);
    cx.progress.recheck_in = earliest(cx.progress.recheck_in, compiled.recheck_in);
}
