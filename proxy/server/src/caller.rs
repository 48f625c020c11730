//! Finds the caller's key, and takes every trace of a gateway key out of the request.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{HOST, ORIGIN};
use http::request::Parts;
use http::{HeaderValue, Uri};
use memchr::memmem;
use penstock_engine::Error;
use penstock_ledger::now;
use penstock_snapshot::{Header, Key, Permission, TOKEN_PREFIX, TokenHash};
use percent_encoding::percent_decode_str;

use crate::proxy::Gateway;
use crate::tenancy::Holder;

/// A `tokenSha256` key may be shorter, and then occurs in honest text.
const SHORTEST_SEARCHED: usize = 16;

/// Set on requests that reach a loopback address.
#[derive(Clone, Copy)]
pub(crate) struct OnLoopback;

/// The caller's key; `None` if the policy asks for none and none was given.
pub(crate) fn authenticate<'a>(
    gateway: &'a Gateway,
    head: &mut Parts,
    needed: Permission,
) -> Result<Option<&'a Arc<Holder>>, Error> {
    let own = &gateway.policy.key_header;
    let (mut found, mut presented) = (Vec::new(), false);
    for header in [own].into_iter().chain(&Header::CREDENTIALS) {
        for value in head.headers.get_all(header.name()) {
            presented = true;
            found.extend(
                gateway
                    .directory
                    .holder(&TokenHash::of(token(value)), now)
                    .map(|key| (header == own, key, value.clone())),
            );
        }
    }
    // A wrong key in the gateway's own header is not excused by a right one elsewhere.
    let own_only = head.headers.contains_key(own.name()) && !Header::CREDENTIALS.contains(own);
    let key = found
        .iter()
        .find(|(in_own, ..)| *in_own || !own_only)
        .map(|(_, key, _)| *key);
    match key {
        Some(holder) => check(&holder.key, needed)?,
        None if !gateway.policy.key_required => refuse_web_pages(head)?,
        None if presented => {
            return Err(Error::new(
                401,
                "invalid_api_key",
                "this is not a key of this gateway",
            ));
        }
        None => {
            let message = format!(
                "a gateway key is needed; send it as the SDK's API key, or in the {own} header"
            );
            return Err(Error::new(401, "missing_api_key", message));
        }
    }
    if own_only {
        head.headers.remove(own.name());
    }
    strip(
        head,
        &found
            .iter()
            .map(|(_, _, value)| token(value))
            .collect::<Vec<_>>(),
    );
    Ok(key)
}

pub(crate) fn check(key: &Key, needed: Permission) -> Result<(), Error> {
    let (status, code, why) = match key {
        Key {
            suspended: true, ..
        } => (401, "key_suspended", "is suspended"),
        Key { revoked: true, .. } => (
            401,
            "key_revoked",
            "was revoked when its project's budget was spent",
        ),
        Key {
            expires: Some(at), ..
        } if *at <= now() => (401, "key_expired", "has expired"),
        _ if !key.may(needed) => {
            let message = format!(
                "this gateway key lacks the permission {}; give it another role",
                serde_json::json!(needed)
            );
            return Err(Error::new(403, "permission_denied", message));
        }
        _ => return Ok(()),
    };
    Err(Error::new(status, code, format!("this gateway key {why}")))
}

fn token(value: &HeaderValue) -> &[u8] {
    let value = value.as_bytes();
    value
        .split_at_checked(7)
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "))
        .map_or(value, |(_, rest)| rest)
        .trim_ascii()
}

/// Removes the headers and query parameters that hold one of these tokens, or anything that looks like an issued one.
fn strip(head: &mut Parts, tokens: &[&[u8]]) {
    let searched = || {
        tokens
            .iter()
            .copied()
            .filter(|token| token.len() >= SHORTEST_SEARCHED)
            .chain([TOKEN_PREFIX.as_bytes()])
    };
    let holds_key = |text: &[u8]| {
        searched().any(|token| text.len() >= token.len() && memmem::find(text, token).is_some())
    };
    let tainted = head
        .headers
        .iter()
        .filter(|(_, value)| tokens.contains(&token(value)) || holds_key(value.as_bytes()));
    for name in tainted.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
        head.headers.remove(name);
    }

    let Some(query) = head.uri.query() else {
        return;
    };
    let clean: Vec<_> = query
        .split('&')
        .filter(|pair| !holds_key(&percent_decode_str(pair).collect::<Vec<_>>()))
        .collect();
    let clean = if clean.is_empty() {
        String::new()
    } else {
        format!("?{}", clean.join("&"))
    };
    head.uri = format!("{}{clean}", head.uri.path())
        .parse()
        .unwrap_or_default();
}

fn is_local(value: &HeaderValue) -> bool {
    let uri = Uri::try_from(value.as_bytes()).unwrap_or_default();
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost"
        || host.ends_with(".localhost")
        || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

/// A site can point its own name at a loopback address, and its pages then read from there without an `Origin`.
pub(crate) fn require_local_host(head: &Parts) -> Result<(), Error> {
    let refusal = || {
        Error::new(
            403,
            "origin_not_allowed",
            "without a gateway key, call this as localhost or 127.0.0.1",
        )
    };
    head.headers
        .get(HOST)
        .is_none_or(is_local)
        .then_some(())
        .ok_or_else(refusal)
}

/// A browser inside the network would let any site read an API that needs no key and allows every origin.
pub(crate) fn require_own_origin(head: &Parts) -> Result<(), Error> {
    let host = head.headers.get(HOST).and_then(|host| host.to_str().ok());
    let is_own = |origin: &HeaderValue| {
        is_local(origin)
            || origin
                .to_str()
                .ok()
                .and_then(|it| it.split_once("://"))
                .is_some_and(|(_, it)| Some(it) == host)
    };
    let refusal = || {
        Error::new(
            403,
            "origin_not_allowed",
            "a web page of another site needs a gateway key",
        )
    };
    head.headers
        .get(ORIGIN)
        .is_none_or(is_own)
        .then_some(())
        .ok_or_else(refusal)
}

/// Any web page that is open in a browser can send requests to a laptop's loopback address, and spend its credentials.
fn refuse_web_pages(head: &Parts) -> Result<(), Error> {
    let foreign = match (head.headers.get(ORIGIN), head.headers.get("sec-fetch-site")) {
        (Some(origin), _) => !is_local(origin),
        (None, Some(site)) => site == "cross-site" || !head.headers.get(HOST).is_some_and(is_local),
        (None, None) => false,
    };
    if foreign && head.extensions.get::<OnLoopback>().is_some() {
        return Err(Error::new(
            403,
            "origin_not_allowed",
            "a web page of another site needs a gateway key",
        ));
    }
    Ok(())
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use super::*;

    #[test]
    fn beyond_loopback_only_the_gateways_own_pages_and_local_ones_may_read_without_a_key() {
        let passes = |origin| {
            let request = http::Request::builder()
                .header(HOST, "llm.internal:4001")
                .header(ORIGIN, origin);
            require_own_origin(&request.body(()).unwrap().into_parts().0).is_ok()
        };
        assert_eq!(
            ["https://llm.internal:4001", "http://localhost:3000"].map(passes),
            [true; 2]
        );
        assert_eq!(
            [
                "https://pages.example",
                "https://llm.internal:4001.example",
                "null"
            ]
            .map(passes),
            [false; 3]
        );
    }
}
