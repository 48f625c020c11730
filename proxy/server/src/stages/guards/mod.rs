//! Applies the blocklist, the PII modes and the classifier to a call, before any of it leaves.

mod classifier;
mod policy;
mod scan;
mod storage;

use penstock_engine::{Error, Payload};

pub(crate) use self::classifier::ScoreCache;
pub(crate) use self::policy::{Guards, ScopeAttributes};
use crate::calls::{Call, ForwardCall, ModelCall};
use crate::context::{Initiator, RequestContext};

pub(crate) async fn inspect(cx: &RequestContext<'_>, call: &mut Call<'_>) -> Result<(), Error> {
    match call {
        Call::Model(call) => match cx.initiator {
            Initiator::Caller => inspect_callers_request(cx, call).await,
            Initiator::Gateway { .. } => redact_subrequest(cx, call),
        },
        Call::Forward(call) => refuse_unread_body(cx, call),
        Call::ListModels { .. } => Ok(()),
    }
}

/// The futures are boxed, so that they add nothing to the size of a request that needs neither.
async fn inspect_callers_request(
    cx: &RequestContext<'_>,
    call: &mut ModelCall<'_>,
) -> Result<(), Error> {
    let guards = &cx.config.guards;
    if guards.must_read_prompts || guards.keeps_pii_from_providers(call.pii_mode) {
        Box::pin(scan::inspect(cx, call)).await?;
    }
    if let Some(settings) = &cx.config.policy().firewall.classifier
        && call.request.api.generates_text()
    {
        Box::pin(classifier::inspect(cx, &call.request, settings)).await?;
    }
    Ok(())
}

/// A subrequest quotes a request that has passed the blocklist, so it is never blocked. But its
/// Provider's PII mode may be stricter than the request's own.
fn redact_subrequest(cx: &RequestContext<'_>, call: &mut ModelCall<'_>) -> Result<(), Error> {
    if let Some(json) = scan::redacted(cx, &call.request.payload, call.pii_mode)? {
        call.request.payload = Payload::json(json.into())?;
    }
    Ok(())
}

/// Refuses a body that is forwarded unread, if it would have been inspected.
fn refuse_unread_body(cx: &RequestContext<'_>, call: &ForwardCall) -> Result<(), Error> {
    let guards = &cx.config.guards;
    let is_guarded = guards.keeps_pii_from_providers(call.pii_mode)
        || (guards.must_read_prompts && call.passage.reaches_models());
    if is_guarded && !call.body.is_empty() {
        return Err(uninspectable("it would be forwarded unread"));
    }
    Ok(())
}

fn uninspectable(why: &str) -> Error {
    let message = format!("this gateway must inspect the request's body, and cannot: {why}");
    Error::new(503, "uninspectable", message)
}

/// Lists what was found without the values, as in `2 EMAIL, 1 PHONE`.
fn summarize(found: &penstock_guard::Found) -> String {
    let counts = found.iter().map(|(kind, count)| format!("{count} {kind}"));
    counts.collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests;
