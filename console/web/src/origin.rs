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

use crate::SharedConsole;
use crate::failure::Failure;

const FORWARDED_FOR: &str = "x-forwarded-for";

/// The program or the browser that sent a request, behind any trusted proxies.
#[derive(Clone, Copy)]
pub(crate) struct Client {
    pub address: IpAddr,
    /// Whether its browser speaks HTTPS.
    pub is_secure: bool,
}

impl Client {
    pub fn of(head: &Parts, settings: &Console) -> Self {
        let connection = head.extensions.get::<Peer>();
        let peer = connection.map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.address.ip());

        let ranges = settings.trusted_proxies.iter();
        let trusted: Vec<IpNet> = ranges.filter_map(|range| range.parse().ok()).collect();
        let is_trusted = |address: IpAddr| {
            let address = address.to_canonical();
            trusted.iter().any(|range| range.contains(&address))
        };

        let uses_tls = connection.is_some_and(|peer| peer.uses_tls);
        let forwarded_scheme = head.headers.get("x-forwarded-proto");
        let forwards_https =
            is_trusted(peer) && forwarded_scheme.is_some_and(|scheme| scheme == "https");
        let public_url = settings.url.as_ref();
        let has_https_url = public_url.is_some_and(|url| url.url().scheme() == "https");
        Self {
            address: client_address(peer, &head.headers, is_trusted).to_canonical(),
            is_secure: uses_tls || forwards_https || has_https_url,
        }
    }
}

impl FromRequestParts<SharedConsole> for Client {
    type Rejection = Failure;

    async fn from_request_parts(
        head: &mut Parts,
        console: &SharedConsole,
    ) -> Result<Self, Failure> {
        Ok(Self::of(head, console.config()?.settings()))
    }
}

/// Follows `X-Forwarded-For` from the right, up to the first address that is no trusted proxy.
/// Each trusted proxy vouches for the entry that it added. Anyone may have written the rest.
fn client_address(
    peer: IpAddr,
    headers: &HeaderMap,
    is_trusted: impl Fn(IpAddr) -> bool,
) -> IpAddr {
    let lines = headers.get_all(FORWARDED_FOR).iter().rev();
    let entries = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));

    let mut address = peer;
    for entry in entries {
        match parse_forwarded_address(entry) {
            Some(previous_hop) if is_trusted(address) => address = previous_hop,
            _ => break,
        }
    }
    address
}

/// Reads an address, with or without a port.
fn parse_forwarded_address(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry).ok()?.trim();
    match text.parse::<SocketAddr>() {
        Ok(with_port) => Some(with_port.ip()),
        Err(_) => text.parse().ok(),
    }
}

/// Returns whether a reverse proxy says that it passed the request on.
pub(crate) fn is_forwarded(headers: &HeaderMap) -> bool {
    [FORWARDED_FOR, "forwarded", "x-real-ip"]
        .iter()
        .any(|name| headers.contains_key(*name))
}

/// Returns whether a browser says that another site's page sent the request. Other programs send
/// neither header that this reads.
pub(crate) fn is_cross_origin(headers: &HeaderMap, settings: &Console) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    if let Some(site) = text("sec-fetch-site") {
        return !matches!(site, "same-origin" | "none");
    }
    let Some(origin) = text(ORIGIN.as_str()) else {
        return false;
    };

    let public_url = settings.url.as_ref();
    let is_public_url =
        public_url.is_some_and(|url| url.url().origin().ascii_serialization() == origin);
    let is_same_host = origin
        .split_once("://")
        .is_some_and(|(_, host)| Some(host) == text(HOST.as_str()));
    !is_public_url && !is_same_host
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
        fn nothing_that_a_client_writes_changes_its_address(
            forged in "(10\\.0\\.0\\.[0-9]|[0-9a-f:., ])*",
            hops in 0..3usize,
        ) {
            let client = IpAddr::from([192, 0, 2, 7]);
            let proxy = IpAddr::from([10, 0, 0, 1]);
            let added = [format!(", {client}"), format!(", {proxy}")][..hops].concat();
            let mut headers = HeaderMap::new();
            headers.insert(FORWARDED_FOR, format!("{forged}{added}").parse().unwrap());

            let peer = if hops == 0 { client } else { proxy };
            let is_trusted = |address: IpAddr| address.to_string().starts_with("10.");
            assert_eq!(client_address(peer, &headers, is_trusted), client);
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
