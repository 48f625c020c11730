//! URLs and headers that are known to be fit for sending.

use std::fmt;
use std::str::FromStr;

use http::{HeaderName, HeaderValue};
use percent_encoding::percent_decode;
use serde::{Deserialize, Serialize};
use url::Url;

/// Why a value cannot be used, and what to write instead. It never repeats the value, which may be
/// a secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub(crate) &'static str);

/// An http or https URL with no user, password, query or fragment.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct BaseUrl(Url);

impl BaseUrl {
    pub fn url(&self) -> &Url {
        &self.0
    }

    /// Returns the path without a closing slash; empty for a bare host.
    pub fn path(&self) -> &str {
        self.0.path().trim_end_matches('/')
    }

    /// Returns the host, with the port unless it is the scheme's own.
    pub fn authority(&self) -> &str {
        self.0.authority()
    }

    /// Returns this URL with a longer path.
    pub fn join(&self, path: &str) -> Result<Self, Invalid> {
        check_path(path)?;
        if path.contains(['?', '#']) {
            return Err(Invalid(
                "must be a path alone; move the query to queryParams",
            ));
        }
        let mut url = self.0.clone();
        url.set_path(&format!("{}/{}", self.path(), path.trim_matches('/')));
        Ok(Self(url))
    }
}

impl FromStr for BaseUrl {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let url = Url::parse(text)
            .ok()
            .filter(|url| {
                matches!(url.scheme(), "http" | "https") && !text.contains(char::is_whitespace)
            })
            .filter(|url| {
                url.as_str().parse::<http::Uri>().is_ok()
                    && !url.authority().contains(['*', '$', ','])
            })
            .ok_or(Invalid(
                "must be an http or https URL, such as https://api.example.com/v1",
            ))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(Invalid(
                "must not hold a user or password; keep credentials in a Secret",
            ));
        }
        if url.query().is_some() || url.fragment().is_some() {
            return Err(Invalid(
                "must not have a query or fragment; move the query to queryParams",
            ));
        }
        Ok(Self(url))
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_str().trim_end_matches('/'))
    }
}

/// Refuses a path that some server could read as leaving the folder that it is appended to.
pub fn check_path(path: &str) -> Result<(), Invalid> {
    const ESCAPES: Invalid =
        Invalid("must not hold . or .. segments, backslashes or control characters");
    if path
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || byte == b'/')
    {
        return Ok(());
    }
    let mut bytes = path.as_bytes().to_vec();
    // Each server on the way may decode once more.
    for _ in 0..4 {
        let dots = |segment: &[u8]| matches!(segment.trim_ascii(), b"." | b"..");
        let mut segments = bytes.split(|byte| b"/;?#".contains(byte));
        if segments.any(dots)
            || bytes
                .iter()
                .any(|byte| *byte == b'\\' || byte.is_ascii_control())
        {
            return Err(ESCAPES);
        }
        let decoded: Vec<u8> = percent_decode(&bytes).collect();
        if decoded == bytes {
            return Ok(());
        }
        bytes = decoded;
    }
    Err(ESCAPES)
}

/// The name of a header that is not the connection's own.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Header(HeaderName);

impl Header {
    /// The header that carries a gateway key unless the policy names another.
    pub const GATEWAY_KEY: Self = Self(HeaderName::from_static("x-penstock-key"));
    pub const AUTHORIZATION: Self = Self(http::header::AUTHORIZATION);
    pub const X_API_KEY: Self = Self(HeaderName::from_static("x-api-key"));
    pub const X_GOOG_API_KEY: Self = Self(HeaderName::from_static("x-goog-api-key"));
    /// Where SDKs put their keys.
    pub const CREDENTIALS: [Self; 3] = [
        Self::AUTHORIZATION,
        Self::X_API_KEY,
        Self(HeaderName::from_static("api-key")),
    ];

    pub fn name(&self) -> &HeaderName {
        &self.0
    }

    /// Returns whether a header describes one connection or one body's framing, so that a proxy
    /// must not copy it.
    pub fn is_hop_by_hop(name: &HeaderName) -> bool {
        let name = name.as_str();
        name.starts_with("proxy-")
            || matches!(
                name,
                "connection" | "keep-alive" | "te" | "trailer" | "transfer-encoding" | "upgrade"
            )
            || matches!(
                name,
                "host" | "content-length" | "accept-encoding" | "expect"
            )
    }
}

impl FromStr for Header {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let name = text
            .parse()
            .map_err(|_| Invalid("is not a header name; use letters, digits and dashes"))?;
        if Self::is_hop_by_hop(&name) || name == http::header::CONTENT_ENCODING {
            return Err(Invalid(
                "is a header that the gateway sets for each connection; remove it",
            ));
        }
        Ok(Self(name))
    }
}

impl fmt::Display for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_str())
    }
}

/// The value of a header.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct HeaderText(HeaderValue);

impl HeaderText {
    pub fn value(&self) -> &HeaderValue {
        &self.0
    }
}

impl FromStr for HeaderText {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let value = HeaderValue::from_str(text)
            .ok()
            .filter(|_| text.is_ascii() && text.len() <= 16 * 1024);
        value.map(Self).ok_or(Invalid(
            "cannot be sent in a header; use one line of ASCII, at most 16 KiB",
        ))
    }
}

impl fmt::Display for HeaderText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.to_str().unwrap_or_default())
    }
}

/// Stores types as their text, so that reading one checks it again.
macro_rules! stored_as_text {
    ($($type:ty),+) => {$(
        impl TryFrom<String> for $type {
            type Error = Invalid;

            fn try_from(text: String) -> Result<Self, Invalid> {
                text.parse()
            }
        }

        impl From<$type> for String {
            fn from(value: $type) -> Self {
                value.to_string()
            }
        }
    )+};
}

stored_as_text!(BaseUrl, Header, HeaderText, crate::TokenHash);
