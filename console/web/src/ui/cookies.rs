//! The console's cookies. No script can read them, other sites' forms do not carry them, and the API never sees them.

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

use crate::origin::Client;

pub(super) const SESSION: &str = "penstock_session";
pub(super) const SIGN_IN: &str = "penstock_sign_in";
const CSRF: &str = "penstock_csrf";

pub(super) fn get<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    // Other programs on this host share the header, with any bytes.
    let pairs = headers
        .get_all(COOKIE)
        .iter()
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    let mut values = pairs.filter_map(|pair| {
        str::from_utf8(pair)
            .ok()?
            .trim()
            .strip_prefix(name)?
            .strip_prefix('=')
    });
    values.find(|value| !value.is_empty())
}

/// For a `Set-Cookie` header. Zero seconds remove it.
pub(super) fn set(name: &str, value: &str, seconds: u32, client: Client) -> HeaderValue {
    let secure = if client.is_secure { "; Secure" } else { "" };
    let cookie =
        format!("{name}={value}; Path=/ui; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}");
    cookie.parse().unwrap_or(HeaderValue::from_static(""))
}

pub(crate) fn session(headers: &HeaderMap) -> Option<&str> {
    get(headers, SESSION)
}

/// The token that forms must repeat, and the cookie to set if the browser has none yet.
pub(super) fn csrf(headers: &HeaderMap, client: Client) -> (String, Option<HeaderValue>) {
    match get(headers, CSRF).filter(|token| token.len() == 32) {
        Some(token) => (token.into(), None),
        None => {
            let token = penstock_accounts::random_hex::<16>().unwrap_or_default();
            let cookie = set(CSRF, &token, 365 * 86_400, client);
            (token, Some(cookie))
        }
    }
}
