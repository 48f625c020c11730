//! The second stage: runs the compiler, and fetches whatever it turns out to need.
//!
//! Every judgement of a resource is the compiler's. This file only does the I/O around it.

use std::collections::BTreeSet;
use std::sync::Arc;

use kube::api::{DynamicObject, ListParams};
use kube::{Api, ResourceExt};
use penstock_compiler::{Compiled, Resource, cluster, compile_live};
use penstock_crds::Kind;
use penstock_snapshot_client::ApiError;

use super::look_up::Inputs;
use super::{GatewayResources, ReconcileContext, tokens};
use crate::Error;
use crate::index::ResourceRow;

pub(super) async fn validate(
    cx: &mut ReconcileContext<'_>,
    resources: &GatewayResources,
    inputs: &Inputs,
) -> Result<Compiled, Error> {
    let mut compiled = compile_and_issue(cx, resources, inputs).await?;

    // Watches of different kinds can overtake each other. Without a fresh read of the gate, an
    // edit that was made just after a freeze could be seen first and slip through.
    if compiled.state.differs_in_configuration(&inputs.previous)
        && let Some(newer) = with_newer_gate(cx, resources).await?
    {
        compiled = compile_and_issue(cx, &newer, inputs).await?;
    }

    cluster::add_warnings(&resources.gateway, &mut compiled);
    Ok(compiled)
}

/// Compiles, writes the tokens that the compiler asks for, and compiles again with those.
pub(super) async fn compile_and_issue(
    cx: &mut ReconcileContext<'_>,
    resources: &GatewayResources,
    inputs: &Inputs,
) -> Result<Compiled, Error> {
    let compiled = compile(cx, resources, inputs).await?;
    let writes = tokens::issue(&mut cx.secrets, &compiled.issues, &resources.members).await;
    if writes.attempted == 0 {
        return Ok(compiled);
    }

    let mut compiled = compile(cx, resources, inputs).await?;
    for (key, error) in writes.failures {
        let namespace = cx.namespace;
        tracing::warn!(namespace, %key, %error, "cannot issue a token; trying again");
        cx.progress.needs_retry = true;
        if let Some(verdict) = error.verdict() {
            compiled.verdicts.insert(key, verdict);
        }
    }
    Ok(compiled)
}

/// Compiles until the compiler has had every Secret that it asks for.
async fn compile(
    cx: &mut ReconcileContext<'_>,
    resources: &GatewayResources,
    inputs: &Inputs,
) -> Result<Compiled, Error> {
    loop {
        let compiled = compile_live(
            &resources.gateway,
            &resources.members,
            &cx.secrets,
            &inputs.previous,
            &inputs.observed,
            inputs.now,
        );
        if !cx.secrets.fetch_missed().await? {
            return Ok(compiled);
        }
    }
}

/// Returns the resources with the Gateway and the Releases that the API server has at this moment,
/// or `None` if those are the ones that the watches showed.
async fn with_newer_gate(
    cx: &ReconcileContext<'_>,
    seen: &GatewayResources,
) -> Result<Option<GatewayResources>, Error> {
    let name = seen.gateway.name();
    let (mut gateways, releases) =
        tokio::try_join!(list(cx, Kind::Gateway, name), list(cx, Kind::Release, name))?;
    let Some(gateway) = gateways.pop().filter(|found| found.uid == seen.gateway.uid) else {
        return Err(Error::Api(ApiError::Unavailable {
            what: seen.gateway.id.to_string(),
            message: "it has been deleted".into(),
        }));
    };

    let is_release = |member: &&Arc<Resource>| member.id.kind == Kind::Release;
    let seen_releases = seen.members.iter().filter(is_release);
    let seen_releases: BTreeSet<_> = seen_releases.map(Arc::as_ptr).collect();
    let has_same_releases = seen_releases == releases.iter().map(Arc::as_ptr).collect();
    if has_same_releases && Arc::ptr_eq(&gateway, &seen.gateway) {
        return Ok(None);
    }

    let others = seen.members.iter().filter(|member| !is_release(member));
    let members = others.cloned().chain(releases).collect();
    Ok(Some(GatewayResources { gateway, members }))
}

/// Lists a Gateway's resources of one kind. One that has not changed is the index's own `Arc`.
async fn list(
    cx: &ReconcileContext<'_>,
    kind: Kind,
    gateway: &str,
) -> Result<Vec<Arc<Resource>>, Error> {
    let client = cx.operator.client.clone();
    let api = Api::<DynamicObject>::namespaced_with(client, cx.namespace, &kind.api_resource());
    let objects = api.list(&ListParams::default()).await;
    let objects = objects.map_err(Error::api(format!("the list of {kind}s")))?;

    let mut resources = Vec::new();
    for object in objects {
        let known = cx
            .operator
            .index
            .resource(kind, cx.namespace, &object.name_any());
        if let Some(row) = ResourceRow::read(kind, &object, known.as_ref())
            && row.resource.gateway == gateway
        {
            resources.push(row.resource);
        }
    }
    Ok(resources)
}
