//! Finds where a request goes, and which PII mode applies there.

use penstock_engine::Error;
use penstock_engine::router::Query;

use crate::calls::{
    Call, ForwardCall, ForwardDestination, ForwardRequest, ModelCall, ModelRequest, ParsedRequest,
};
use crate::context::{Initiator, RequestContext};

pub(crate) fn resolve<'a>(
    cx: &RequestContext<'a>,
    request: ParsedRequest<'a>,
) -> Result<Call<'a>, Error> {
    // The record is redacted in this mode even if a later stage refuses the call.
    let set_pii_mode = |mode| cx.recorder().set_pii_mode(&cx.config.guards, mode);
    let call = match request {
        ParsedRequest::Model(request) => {
            let call = resolve_model(cx, cx.initiator, request)?;
            set_pii_mode(call.pii_mode);
            Call::Model(call)
        }
        ParsedRequest::Forward(request) => {
            let call = resolve_forward(cx, *request)?;
            set_pii_mode(call.pii_mode);
            // Its body is not read, so this is the first moment at which its size can be refused.
            call.body
                .announced_size(cx.config.policy().max_request_size)?;
            Call::Forward(Box::new(call))
        }
        ParsedRequest::ListModels { only } => Call::ListModels { only },
    };
    cx.recorder().end_stage("route");
    Ok(call)
}

/// Chooses the pool. The targets that scopes rule out stay in it, barred for this request.
pub(crate) fn resolve_model<'a>(
    cx: &RequestContext<'a>,
    initiator: Initiator<'_>,
    model_request: ModelRequest<'_>,
) -> Result<ModelCall<'a>, Error> {
    let mut request = model_request.request;
    request.tenant = Some(cx.principal.tenant.id);
    let tenant = cx.principal.routing_tenant();
    let mut query = Query::new(request.api, request.payload.model());
    query.prefixed = model_request.provider_in_path;
    query.header = model_request.provider_in_header.as_deref();
    match initiator {
        Initiator::Caller => {
            query.key = cx.principal.subject.key();
            query.tenant = tenant;
        }
        // The policy asks for this call, so the principal's scopes do not bind it.
        Initiator::Gateway { route } => {
            query.route = route;
            query.tenant.project = tenant.project;
        }
    }

    let resolution = cx.config.router.resolve(&query)?;
    let semantic_cache = cx.config.semantic_caches.for_rule(resolution.rule);
    let pool = resolution.apply(&mut request)?;
    let guards = &cx.config.guards;
    Ok(ModelCall {
        pii_mode: guards.strictest_pii_mode(cx.scope_attributes(), &mut request, pool),
        request,
        pool,
        semantic_cache,
    })
}

fn resolve_forward(
    cx: &RequestContext<'_>,
    request: ForwardRequest<'_>,
) -> Result<ForwardCall, Error> {
    let router = &cx.config.router;
    let key = cx.principal.subject.key();
    let tenant = cx.principal.routing_tenant();
    let passage = match request.destination {
        ForwardDestination::Provider { name, path } => {
            router.to_provider(name.as_deref(), path, key, tenant)?
        }
        ForwardDestination::Host { host, path } => router.to_host(host, path, key, tenant)?,
    };
    let guards = &cx.config.guards;
    Ok(ForwardCall {
        pii_mode: guards.pii_mode(cx.scope_attributes(), Some(passage.name())),
        passage,
        head: request.head,
        body: request.body,
    })
}

#[cfg(test)]
mod tests;
