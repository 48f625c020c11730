//! Health checks on the traffic port, for load balancers that can only ask the port that they send to.

use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderValue, Method, Response};
use penstock_engine::ReplyBody;

use crate::proxy::{Gateway, Proxy};
use crate::serve::PROVIDER;

/// Google's and Amazon's load balancers ask for `/` unless they are told otherwise.
const PATHS: [&str; 3] = ["/", "/healthz", "/readyz"];

/// A request that names a Provider, in a header or by its prefix, is no health check. It is meant for that path at a provider.
pub(crate) fn is_check(head: &Parts, gateway: Option<&Gateway>) -> bool {
    let path = head.uri.path();
    if !PATHS.contains(&path) || !matches!(head.method, Method::GET | Method::HEAD) {
        return false;
    }
    !head.headers.contains_key(PROVIDER)
        && gateway.is_none_or(|gateway| gateway.router.prefixed(path).is_none())
}

/// It says whether this proxy should be sent traffic. It is neither counted nor recorded.
pub(crate) fn answer(proxy: &Proxy) -> Response<ReplyBody> {
    let (status, text) = proxy.readiness();
    let mut response = Response::new(bytes::Bytes::from_static(text.as_bytes()).into());
    *response.status_mut() = status;
    response.headers_mut().insert(
        CONTENT_TYPE,
        HeaderValue::from_static("text/plain; charset=utf-8"),
    );
    response
}
