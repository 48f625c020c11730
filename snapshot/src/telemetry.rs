//! Where a proxy exports its traces and metrics.

use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use crate::SecretKey;

const MAX_HEADERS: usize = 32;
/// The exporter sets these itself.
const RESERVED_HEADERS: [&str; 7] = [
    "connection",
    "content-encoding",
    "content-length",
    "content-type",
    "host",
    "te",
    "transfer-encoding",
];

/// Where spans and metrics are sent.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Telemetry {
    pub application: Option<Sink>,
    pub genai: Option<GenAi>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Sink {
    pub endpoint: String,
    pub grpc: bool,
    /// A fraction, in millionths.
    pub ratio: u32,
    pub service_name: Option<String>,
    pub environment: Option<String>,
    pub bearer_token: Option<SecretKey>,
    /// Its value is a list for [`Sink::parse_headers`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub headers: Option<SecretKey>,
    pub ca: Option<SecretKey>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct GenAi {
    pub sink: Sink,
    pub capture_content: bool,
    pub metrics: bool,
    pub exchange: Option<TokenExchange>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct TokenExchange {
    pub url: String,
    pub token: Option<SecretKey>,
    pub project: Option<String>,
}

impl Telemetry {
    pub(crate) fn sinks(&self) -> impl Iterator<Item = &Sink> {
        self.application
            .iter()
            .chain(self.genai.iter().map(|genai| &genai.sink))
    }

    pub(crate) fn tokens(&self) -> impl Iterator<Item = &SecretKey> {
        let of_exchange = self
            .genai
            .as_ref()
            .and_then(|genai| genai.exchange.as_ref()?.token.as_ref());
        self.sinks()
            .flat_map(|sink| sink.bearer_token.iter().chain(&sink.headers))
            .chain(of_exchange)
    }
}

impl Sink {
    /// Returns what comes before `/v1/traces` or `/v1/metrics`, if a URL's path ends in either.
    pub fn strip_signal_path(path: &str) -> Option<&str> {
        let path = path.trim_end_matches('/');
        path.strip_suffix("/v1/traces")
            .or_else(|| path.strip_suffix("/v1/metrics"))
    }

    /// Reads `name=value,name=value` with percent-encoded values, as in
    /// `OTEL_EXPORTER_OTLP_HEADERS`.
    ///
    /// The error names an entry by its number, because any part of the text may be a credential.
    pub fn parse_headers(list: &str) -> Result<HeaderMap, String> {
        let mut headers = HeaderMap::new();
        let entries = list.split(',').filter(|entry| !entry.trim().is_empty());
        for (number, entry) in (1..).zip(entries) {
            if number > MAX_HEADERS {
                return Err(format!("it has more than {MAX_HEADERS} entries"));
            }
            let (name, value) =
                Self::parse_header(entry).map_err(|why| format!("entry {number} {why}"))?;
            headers.append(name, value);
        }
        Ok(headers)
    }

    /// Reads one entry of such a list. The error completes a sentence about that entry.
    pub fn parse_header(entry: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
        let (name, value) = entry.split_once('=').ok_or("has no equals sign")?;
        let name: HeaderName = name
            .trim()
            .parse()
            .map_err(|_| "does not start with a header's name")?;
        if RESERVED_HEADERS.contains(&name.as_str()) {
            return Err("names a header that the exporter sets itself");
        }
        let value: Vec<u8> = percent_decode_str(value.trim()).collect();
        let mut value =
            HeaderValue::from_bytes(&value).map_err(|_| "has a control character in its value")?;
        value.set_sensitive(true);
        Ok((name, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn header_values_are_decoded_and_may_hold_equals_signs() {
        let headers =
            Sink::parse_headers("Authorization=Basic%20YTpi==, x-team = a%2Cb ,").unwrap();
        assert_eq!(headers["authorization"], "Basic YTpi==");
        assert_eq!(headers["x-team"], "a,b");
        assert_eq!(headers.len(), 2);
    }

    #[test]
    fn a_bad_header_is_named_by_its_number_and_never_quoted() {
        for (list, expected) in [
            ("a=1,secret", "entry 2 has no equals sign"),
            (
                "Authorization: Basic secret==",
                "entry 1 does not start with a header's name",
            ),
            (
                "a=secret%0Ab",
                "entry 1 has a control character in its value",
            ),
            (
                "Host=secret",
                "entry 1 names a header that the exporter sets itself",
            ),
            (&"a=secret,".repeat(33), "it has more than 32 entries"),
        ] {
            assert_eq!(Sink::parse_headers(list).unwrap_err(), expected);
        }
    }
}
