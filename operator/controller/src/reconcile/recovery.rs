//! Finds out what a Gateway was serving after a restart, and keeps its keys current if that is
//! lost.

use k8s_openapi::jiff::Timestamp;
use penstock_compiler::{Observed, State, gate_is_open};
use penstock_snapshot_client::{self as client, SnapshotReader};

use super::look_up::Inputs;
use super::validate::compile_and_issue;
use super::{GatewayResources, ReconcileContext, publish};
use crate::Error;
use crate::child_kind::ChildKind;

/// Reads the state from the Gateway's ConfigMaps. A new Gateway has an empty one.
pub(super) async fn read_stored_state(
    cx: &ReconcileContext<'_>,
    resources: &GatewayResources,
) -> Result<State, Error> {
    let GatewayResources { gateway, members } = resources;
    match read_state(cx, resources).await {
        Ok(state) => Ok(state),
        Err(error) if error.is_transient() => Err(error.into()),
        // Starting from nothing behind a closed gate would take down what the proxies are serving.
        Err(error) if !gate_is_open(gateway, members, &State::default()) => {
            Err(Error::StateLost(error))
        }
        Err(error) => {
            tracing::warn!(
                namespace = cx.namespace,
                gateway = gateway.name(),
                %error,
                "starting from the resources alone"
            );
            Ok(State::default())
        }
    }
}

async fn read_state(
    cx: &ReconcileContext<'_>,
    resources: &GatewayResources,
) -> Result<State, client::Error> {
    let name = resources.gateway.name();
    let reader = SnapshotReader::new(cx.operator.client.clone(), cx.namespace);

    // The Deployment is made after the first head, so if it is there, a missing head has been lost.
    let deployment = cx
        .operator
        .index
        .child(ChildKind::Deployment, cx.namespace, name);
    if deployment.is_some_and(|deployment| deployment.is_owned_by(&resources.gateway)) {
        let head = reader.head(name).await?;
        return reader.part(&head.state).await;
    }
    Ok(reader.state(name).await?.unwrap_or_default())
}

/// Does what can still be done after a failed reconcile, and returns the error to report.
///
/// Keys pass no gate, so they are published even when the configuration behind it has been lost.
pub(super) async fn recover(
    cx: &mut ReconcileContext<'_>,
    resources: &GatewayResources,
    cause: Error,
) -> Error {
    if !matches!(cause, Error::StateLost(_)) {
        return cause;
    }
    let Err(error) = publish_keys(cx, resources).await else {
        return cause;
    };
    tracing::warn!(
        namespace = cx.namespace,
        gateway = resources.gateway.name(),
        %error,
        "cannot publish the keys"
    );
    if error.is_transient() {
        error
    } else {
        Error::Unpublished(cause.into())
    }
}

async fn publish_keys(
    cx: &mut ReconcileContext<'_>,
    resources: &GatewayResources,
) -> Result<(), Error> {
    let reader = SnapshotReader::new(cx.operator.client.clone(), cx.namespace);
    let head = reader.head(resources.gateway.name()).await?;
    let served_keys = match reader.part(&head.keys).await {
        Ok(keys) => keys,
        Err(error) if error.is_transient() => return Err(error.into()),
        Err(_lost) => Vec::new(),
    };

    let inputs = Inputs {
        previous: State::of_keys(served_keys, &resources.members).into(),
        observed: Observed::default(),
        now: Timestamp::now(),
    };
    let compiled = compile_and_issue(cx, resources, &inputs).await?;
    let keys = compiled.state.snapshot().keys;
    publish::replace_keys(&mut cx.applier, &resources.gateway, head, &keys).await
}
