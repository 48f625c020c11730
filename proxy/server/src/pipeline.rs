//! The life of a request.
//!
//! Every call takes these stages: those on the traffic port, the console's playground, and the
//! subrequests that the gateway makes for itself. How a request ends is in `completion.rs`.

use std::sync::Arc;

use axum::body::Body;
use http::header::CONNECTION;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use penstock_engine::{Error, ReplyBody, RequestId};

use crate::auth::{self, Subject};
use crate::calls::{self, ParsedRequest};
use crate::completion::Completion;
use crate::context::{Arrival, RequestContext};
use crate::listener::{RequestBody, health};
use crate::proxy::{Proxy, not_ready};
use crate::stages::{authorize, cache, guards, limits, route};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-penstock-request-id");
const RELEASE: HeaderName = HeaderName::from_static("x-penstock-release");

/// Serves a caller's request.
async fn serve(
    arrival: Arrival<'_>,
    mut head: Parts,
    body: RequestBody,
) -> Result<Response<ReplyBody>, Error> {
    let mut cx = auth::authenticate(arrival, &mut head)?;
    let request = calls::read(&mut cx, head, body).await?;
    run_stages(&mut cx, request).await
}

/// Takes a request of a known principal to its reply. Subrequests start here.
///
/// Limits come before guards, so that a key which is throttled makes the proxy scan nothing.
pub(crate) async fn run_stages<'a>(
    cx: &mut RequestContext<'a>,
    request: ParsedRequest<'a>,
) -> Result<Response<ReplyBody>, Error> {
    let mut call = route::resolve(cx, request)?;
    authorize::check(cx, &call)?;
    limits::admit(cx, &mut call).await?;
    guards::inspect(cx, &mut call).await?;
    cache::or_dispatch(cx, call).await
}

/// Answers a request, whatever goes wrong with it.
///
/// `signed_in` is set if the caller is already known, and then no key is looked for.
pub(crate) async fn handle(
    proxy: Arc<Proxy>,
    request: Request<Body>,
    signed_in: Option<&Subject>,
) -> Response<ReplyBody> {
    let (head, body) = request.into_parts();
    let body = RequestBody::new(body);
    let active = proxy.try_config();
    if health::is_check(&head, active.as_deref()) {
        return health::answer(&proxy);
    }
    let Some(active) = active else {
        return refuse_unrecorded(&proxy, &head, not_ready());
    };

    let (config, canary_side) = active.choose_side(&head.headers);
    let completion = Completion::start(&proxy, config, canary_side, &head);
    let format = calls::callers_format(&head);
    let uri = head.uri.clone();
    let mut response_headers = HeaderMap::new();
    let arrival = Arrival {
        proxy: &proxy,
        config,
        signed_in,
        path: uri.path(),
        completion: &completion,
        response_headers: &mut response_headers,
    };

    let mut response = match serve(arrival, head, body).await {
        Ok(response) => response,
        Err(error) => {
            completion.fail(&proxy.metrics, &error);
            error.into_response(format)
        }
    };
    response.headers_mut().extend(response_headers);
    if let Some(release) = &config.release_header {
        response.headers_mut().insert(RELEASE, release.clone());
    }
    add_common_headers(&proxy, completion.id, response.headers_mut());
    completion.start_reply(response.status(), response.headers());
    response
}

/// Refuses a request that the proxy has no configuration or no room for. It is counted in the
/// metrics and leaves no record, since that would take both.
pub(crate) fn refuse_unrecorded(proxy: &Proxy, head: &Parts, error: Error) -> Response<ReplyBody> {
    let id = RequestId::random();
    let format = calls::callers_format(head);
    proxy.metrics.count_refusal(id, &error);
    let mut response = error.into_response(format);
    add_common_headers(proxy, id, response.headers_mut());
    response
}

fn add_common_headers(proxy: &Proxy, id: RequestId, headers: &mut HeaderMap) {
    // The engine has set the id on whatever it answered.
    if !headers.contains_key(REQUEST_ID)
        && let Ok(id) = HeaderValue::try_from(id.to_string())
    {
        headers.insert(REQUEST_ID, id);
    }
    if proxy.is_stopping() {
        headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
}

#[cfg(test)]
mod tests;
