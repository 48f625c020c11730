//! Health checks on the traffic port, for load balancers that can only ask the port that they send
//! to.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};
use penstock_engine::ReplyBody;

use crate::calls::PROVIDER_HEADER;
use crate::config::ActiveConfig;
use crate::proxy::Proxy;

/// Google's and Amazon's load balancers ask for `/` unless they are told otherwise.
const PATHS: [&str; 3] = ["/", "/healthz", "/readyz"];

/// A request that names a Provider, in a header or by its prefix, is no health check. It is meant
/// for that path at the provider.
pub(crate) fn is_check(head: &Parts, config: Option<&ActiveConfig>) -> bool {
    let path = head.uri.path();
    if !PATHS.contains(&path) || !matches!(head.method, Method::GET | Method::HEAD) {
        return false;
    }
    let has_prefix = config.is_some_and(|config| config.router.prefixed(path).is_some());
    !has_prefix && !head.headers.contains_key(PROVIDER_HEADER)
}

/// Says whether this proxy should be sent traffic. The check is neither counted nor recorded.
pub(crate) fn answer(proxy: &Proxy) -> Response<ReplyBody> {
    let (status, text) = if proxy.is_stopping() {
        (StatusCode::SERVICE_UNAVAILABLE, "stopping\n")
    } else if proxy.try_config().is_none() {
        (StatusCode::SERVICE_UNAVAILABLE, "no snapshot yet\n")
    } else {
        (StatusCode::OK, "ok\n")
    };
    let mut response = Response::new(Bytes::from_static(text.as_bytes()).into());
    *response.status_mut() = status;
    let content_type = HeaderValue::from_static("text/plain; charset=utf-8");
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    response
}
