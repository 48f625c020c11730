//! Where a request comes from: its address, and the page that sent it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use axum::extract::FromRequestParts;
use http::HeaderMap;
use http::header::{HOST, ORIGIN};
use http::request::Parts;
use ipnet::IpNet;
use penstock_engine::Error;
use penstock_server::{Peer, is_local_host};
use penstock_snapshot::Console;

use crate::Shared;
use crate::failure::Failure;

const FORWARDED_FOR: &str = "x-forwarded-for";

#[derive(Clone, Copy)]
pub(crate) struct Client {
    pub address: IpAddr,
    /// Whether its browser speaks HTTPS.
    pub is_secure: bool,
}

impl Client {
    pub fn of(head: &Parts, settings: &Console) -> Self {
        let connection = head.extensions.get::<Peer>();
        let uses_tls = connection.is_some_and(|peer| peer.uses_tls);
        let peer = connection.map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.address.ip());
        let trusted: Vec<IpNet> = settings
            .trusted_proxies
            .iter()
            .filter_map(|range| range.parse().ok())
            .collect();
        let is_trusted = |address: IpAddr| {
            trusted
                .iter()
                .any(|range| range.contains(&address.to_canonical()))
        };
        let forwards_https = is_trusted(peer)
            && head
                .headers
                .get("x-forwarded-proto")
                .is_some_and(|it| it == "https");
        Self {
            address: address(peer, &head.headers, is_trusted).to_canonical(),
            is_secure: uses_tls
                || forwards_https
                || settings
                    .url
                    .as_ref()
                    .is_some_and(|url| url.url().scheme() == "https"),
        }
    }
}

impl FromRequestParts<Shared> for Client {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, console: &Shared) -> Result<Self, Failure> {
        Ok(Self::of(head, console.config()?.settings()))
    }
}

/// Each trusted proxy vouches for the entry that it added. What is left of those, anyone may have written.
fn address(
    mut address: IpAddr,
    headers: &HeaderMap,
    is_trusted: impl Fn(IpAddr) -> bool,
) -> IpAddr {
    let entries = headers
        .get_all(FORWARDED_FOR)
        .iter()
        .rev()
        .flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    for entry in entries.map(|entry| str::from_utf8(entry).unwrap_or_default().trim()) {
        match entry
            .parse()
            .or_else(|_| entry.parse().map(|with_port: SocketAddr| with_port.ip()))
        {
            Ok(earlier) if is_trusted(address) => address = earlier,
            _ => break,
        }
    }
    address
}

pub(crate) fn is_forwarded(headers: &HeaderMap) -> bool {
    [FORWARDED_FOR, "forwarded", "x-real-ip"]
        .iter()
        .any(|name| headers.contains_key(*name))
}

/// Whether a browser says that another site's page sent it. A program says nothing.
pub(crate) fn is_cross_origin(headers: &HeaderMap, settings: &Console) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    match (text("sec-fetch-site"), text(ORIGIN.as_str())) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => {
            let is_public = settings
                .url
                .as_ref()
                .is_some_and(|url| url.url().origin().ascii_serialization() == origin);
            !is_public
                && origin
                    .split_once("://")
                    .is_none_or(|(_, host)| Some(host) != text(HOST.as_str()))
        }
        (None, None) => false,
    }
}

/// A site can point its own name at a loopback address. Its pages then read from there without
/// sending an `Origin`, so only the `Host` gives them away.
pub(crate) fn require_local_host(headers: &HeaderMap) -> Result<(), Error> {
    if headers.get(HOST).is_none_or(is_local_host) {
        return Ok(());
    }
    let message = "without a gateway key, call this as localhost or 127.0.0.1";
    Err(Error::new(403, "origin_not_allowed", message))
}

/// A browser inside the network would otherwise let any site read an API that needs no key and
/// allows every origin.
pub(crate) fn require_own_origin(headers: &HeaderMap) -> Result<(), Error> {
    let Some(origin) = headers.get(ORIGIN) else {
        return Ok(());
    };
    let authority = origin.to_str().unwrap_or_default().split_once("://");
    let is_own = authority
        .is_some_and(|(_, authority)| headers.get(HOST).is_some_and(|host| host == authority));
    if is_own || is_local_host(origin) {
        return Ok(());
    }
    let message = "a web page of another site needs a gateway key";
    Err(Error::new(403, "origin_not_allowed", message))
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn nothing_that_a_client_writes_changes_its_address(forged in "(10\\.0\\.0\\.[0-9]|[0-9a-f:., ])*", hops in 0..3usize) {
            let (client, proxy): (IpAddr, IpAddr) = ([192, 0, 2, 7].into(), [10, 0, 0, 1].into());
            let added = [format!(", {client}"), format!(", {proxy}")][..hops].concat();
            let headers = HeaderMap::from_iter(format!("{forged}{added}").parse().map(|it| (http::HeaderName::from_static(FORWARDED_FOR), it)));
            let peer = if hops == 0 { client } else { proxy };
            assert_eq!(address(peer, &headers, |it| it.to_string().starts_with("10.")), client);
        }
    }

    #[test]
    fn beyond_loopback_only_the_gateways_own_pages_and_local_ones_may_read_without_a_key() {
        for (origin, is_allowed) in [
            ("https://llm.internal:4001", true),
            ("http://localhost:3000", true),
            ("https://pages.example", false),
            ("https://llm.internal:4001.example", false),
            ("null", false),
        ] {
            let mut headers = HeaderMap::new();
            headers.insert(HOST, "llm.internal:4001".parse().unwrap());
            headers.insert(ORIGIN, origin.parse().unwrap());
            assert_eq!(require_own_origin(&headers).is_ok(), is_allowed, "{origin}");
        }
    }
}
