//! Keeps web pages away from a gateway that needs no key.
//!
//! Any page that is open in a browser can send requests to a laptop's loopback address, and would
//! spend the credentials of the gateway there.

use std::net::IpAddr;

use http::header::{HOST, ORIGIN};
use http::request::Parts;
use http::{HeaderValue, Uri};
use penstock_engine::Error;

/// Marks, among its extensions, a request that has reached a loopback address.
#[derive(Clone, Copy)]
pub struct OnLoopback;

/// Whether a `Host` or an `Origin` header names this machine.
pub fn is_local_host(value: &HeaderValue) -> bool {
    let uri = Uri::try_from(value.as_bytes()).unwrap_or_default();
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost"
        || host.ends_with(".localhost")
        || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

pub(super) fn refuse_foreign_page(head: &Parts) -> Result<(), Error> {
    let headers = &head.headers;
    let is_foreign = match (headers.get(ORIGIN), headers.get("sec-fetch-site")) {
        (Some(origin), _) => !is_local_host(origin),
        (None, Some(site)) => site == "cross-site" || !headers.get(HOST).is_some_and(is_local_host),
        (None, None) => false,
    };
    if is_foreign && head.extensions.get::<OnLoopback>().is_some() {
        let message = "a web page of another site needs a gateway key";
        return Err(Error::new(403, "origin_not_allowed", message));
    }
    Ok(())
}
