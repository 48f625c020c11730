//! The console's cookies. No script can read them, other sites' forms do not carry them, and the
//! API never sees them.

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

use crate::origin::Client;

pub(super) const SESSION: &str = "penstock_session";
pub(super) const SIGN_IN: &str = "penstock_sign_in";
const CSRF: &str = "penstock_csrf";

const CSRF_TOKEN_BYTES: usize = 16;
const CSRF_SECONDS: u32 = 365 * 86_400;

/// Returns the first value of a cookie that is not empty.
pub(super) fn get<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    for line in headers.get_all(COOKIE) {
        // Other programs on this host share the header, and their cookies may not be UTF-8.
        for cookie in line.as_bytes().split(|byte| *byte == b';') {
            if let Ok(cookie) = str::from_utf8(cookie)
                && let Some((given_name, value)) = cookie.trim().split_once('=')
                && given_name == name
                && !value.is_empty()
            {
                return Some(value);
            }
        }
    }
    None
}

/// Returns the `Set-Cookie` value that sets a cookie for so many seconds.
pub(super) fn set(name: &str, value: &str, seconds: u32, client: Client) -> HeaderValue {
    let secure = if client.is_secure { "; Secure" } else { "" };
    let cookie =
        format!("{name}={value}; Path=/ui; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}");
    cookie.parse().unwrap_or(HeaderValue::from_static(""))
}

/// Returns the `Set-Cookie` value that removes a cookie.
pub(super) fn remove(name: &str, client: Client) -> HeaderValue {
    set(name, "", 0, client)
}

pub(crate) fn session(headers: &HeaderMap) -> Option<&str> {
    get(headers, SESSION)
}

/// A browser's protection against forged forms.
pub(super) struct Csrf {
    /// The token that every form must repeat.
    pub token: String,
    /// The cookie to set, if the browser has none yet.
    pub new_cookie: Option<HeaderValue>,
}

pub(super) fn csrf(headers: &HeaderMap, client: Client) -> Csrf {
    if let Some(token) = get(headers, CSRF)
        && token.len() == 2 * CSRF_TOKEN_BYTES
    {
        return Csrf {
            token: token.into(),
            new_cookie: None,
        };
    }
    let token = penstock_accounts::random_hex::<CSRF_TOKEN_BYTES>().unwrap_or_default();
    let new_cookie = Some(set(CSRF, &token, CSRF_SECONDS, client));
    Csrf { token, new_cookie }
}
