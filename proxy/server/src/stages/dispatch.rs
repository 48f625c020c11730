//! The last stage: it sends a call to where it goes, and returns the start of the reply.

use http::{HeaderName, HeaderValue, Response};
use penstock_engine::{Error, ReplyBody};

use crate::calls::{self, Call, ForwardCall};
use crate::context::RequestContext;

pub(super) const COST: HeaderName = HeaderName::from_static("x-penstock-cost");
const ESTIMATED: HeaderName = HeaderName::from_static("x-penstock-estimated");

pub(super) async fn send(
    cx: &mut RequestContext<'_>,
    call: Call<'_>,
) -> Result<Response<ReplyBody>, Error> {
    match call {
        Call::Model(call) => {
            let reply = cx.engine().execute(call.pool, call.request).await?;
            add_cost_headers(cx);
            Ok(reply.into_response())
        }
        // Boxed, so that it adds nothing to the size of every request's future.
        Call::Forward(call) => Box::pin(forward(cx, *call)).await,
        Call::ListModels { only } => calls::list_models(cx, only),
    }
}

async fn forward(cx: &RequestContext<'_>, call: ForwardCall) -> Result<Response<ReplyBody>, Error> {
    let body = call.body.into_stream(cx.config.policy().max_request_size);
    let request = http::Request::from_parts(call.head, body);
    let engine = cx.engine();
    let reply = engine
        .forward(&call.passage, cx.completion.id, request)
        .await?;
    Ok(reply.into_response())
}

/// A stream gets none of these headers, since its cost is not known until it ends.
fn add_cost_headers(cx: &mut RequestContext<'_>) {
    let Some(charge) = cx.completion.charge() else {
        return;
    };
    if let Some(cost) = charge.cost
        && let Ok(value) = HeaderValue::try_from(cost.to_string())
    {
        cx.response_headers.insert(COST, value);
    }
    if charge.is_estimated {
        let value = HeaderValue::from_static("true");
        cx.response_headers.insert(ESTIMATED, value);
    }
}
