//! Sends one export to a collector.
//!
//! Over gRPC that is one POST with a prefix of five bytes, which is too little to take on tonic
//! for.

use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, TE};
use http::{HeaderMap, HeaderValue, Method};
use penstock_http::{Authorities, HttpClient, HttpReply, HttpVersions};
use penstock_snapshot::Sink;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

const MAX_REPLY_BYTES: usize = 1 << 20;
/// The pause before each further try.
const RETRY_DELAYS: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(1)];

const GRPC_UNCOMPRESSED: u8 = 0;
const GRPC_OK: u8 = 0;
const GRPC_UNKNOWN: u8 = 2;
/// `CANCELLED`, `DEADLINE_EXCEEDED`, `RESOURCE_EXHAUSTED`, `ABORTED` and `UNAVAILABLE`.
const GRPC_TRANSIENT: [u8; 5] = [1, 4, 8, 10, 14];

#[derive(Clone, Copy)]
pub(crate) enum Signal {
    Traces,
    Metrics,
}

/// Why an export failed. No message holds a URL or a token.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum ExportError {
    #[error("the collector could not be reached")]
    Unreachable,
    #[error("the collector answered {0}")]
    HttpStatus(u16),
    #[error("the collector answered the gRPC status {0}")]
    GrpcStatus(u8),
    #[error("the collector answered {0} to gRPC; if it takes HTTP, set protocol: Http")]
    NotGrpc(u16),
    #[error("the token exchange {0}")]
    TokenExchange(String),
    #[error("more than 1,024 credentials are being exchanged")]
    TooManyCredentials,
}

impl ExportError {
    fn is_transient(&self) -> bool {
        match self {
            Self::Unreachable => true,
            Self::HttpStatus(status) => matches!(status, 429 | 502..=504),
            Self::GrpcStatus(code) => GRPC_TRANSIENT.contains(code),
            Self::NotGrpc(_) | Self::TokenExchange(_) | Self::TooManyCredentials => false,
        }
    }
}

pub(crate) struct Collector {
    pub url: Url,
    pub is_grpc: bool,
    /// Whether the URL is to be used as it is, without a signal's path.
    pub is_whole_url: bool,
    pub headers: HeaderMap,
    pub ca: Option<SecretString>,
    pub timeout: Duration,
    /// The client is made on the exporter's thread, because reading the authorities is slow.
    pub client: OnceLock<HttpClient>,
}

impl Collector {
    /// Sends a message, and tries again where that may help. `token` replaces the sink's own.
    pub async fn send(
        &self,
        signal: Signal,
        message: &impl prost::Message,
        token: Option<&SecretString>,
    ) -> Result<(), ExportError> {
        let body = self.encode(message);
        for delay in RETRY_DELAYS {
            match self.post(signal, body.clone(), token).await {
                Err(error) if error.is_transient() => tokio::time::sleep(delay).await,
                result => return result,
            }
        }
        self.post(signal, body, token).await
    }

    fn encode(&self, message: &impl prost::Message) -> Bytes {
        let encoded = message.encode_to_vec();
        if !self.is_grpc {
            return encoded.into();
        }
        let length = (encoded.len() as u32).to_be_bytes();
        [&[GRPC_UNCOMPRESSED][..], &length, &encoded]
            .concat()
            .into()
    }

    async fn post(
        &self,
        signal: Signal,
        body: Bytes,
        token: Option<&SecretString>,
    ) -> Result<(), ExportError> {
        let client = self.client.get_or_init(|| self.new_client());
        let request = client
            .request(Method::POST, self.url_for(signal))
            .map_err(|_| ExportError::Unreachable)?
            .headers(self.request_headers(token))
            .body(body)
            .timeout(self.timeout);
        match client.send(request, MAX_REPLY_BYTES).await {
            Ok(reply) => check_reply(&reply, self.is_grpc),
            Err(_) => Err(ExportError::Unreachable),
        }
    }

    fn new_client(&self) -> HttpClient {
        let ca = self.ca.as_ref().map(ExposeSecret::expose_secret);
        // A `caRef` without a certificate must not widen the trust to the machine's authorities.
        let authorities =
            Authorities::private_or_system(ca).unwrap_or_else(|_| Authorities::none());
        let versions = if self.is_grpc {
            HttpVersions::Http2Only
        } else {
            HttpVersions::Http1Only
        };
        HttpClient::new(authorities, versions)
    }

    pub fn url_for(&self, signal: Signal) -> Url {
        let mut url = self.url.clone();
        let path = match signal {
            Signal::Traces if self.is_grpc => {
                "/opentelemetry.proto.collector.trace.v1.TraceService/Export"
            }
            Signal::Metrics if self.is_grpc => {
                "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export"
            }
            _ if self.is_whole_url => return url,
            Signal::Traces => "/v1/traces",
            Signal::Metrics => "/v1/metrics",
        };
        // Vendors often give the URL for traces as their endpoint.
        let base = Sink::strip_signal_path(self.url.path()).unwrap_or(self.url.path());
        url.set_path(&format!("{}{path}", base.trim_end_matches('/')));
        url
    }

    fn request_headers(&self, token: Option<&SecretString>) -> HeaderMap {
        let mut headers = self.headers.clone();
        if self.is_grpc {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
            headers.insert(TE, HeaderValue::from_static("trailers"));
        } else {
            headers.insert(
                CONTENT_TYPE,
                HeaderValue::from_static("application/x-protobuf"),
            );
        }
        if let Some(bearer) = token.and_then(bearer_header) {
            headers.insert(AUTHORIZATION, bearer);
        }
        headers
    }
}

/// Returns the `Authorization` header for a token, unless a header cannot hold the token.
pub(crate) fn bearer_header(token: &SecretString) -> Option<HeaderValue> {
    let mut value: HeaderValue = format!("Bearer {}", token.expose_secret()).parse().ok()?;
    value.set_sensitive(true);
    Some(value)
}

fn check_reply(reply: &HttpReply, is_grpc: bool) -> Result<(), ExportError> {
    match (reply.status.as_u16(), grpc_status(reply)) {
        (200, Some(GRPC_OK)) => Ok(()),
        (200..=299, None) if !is_grpc => Ok(()),
        (200, code) => Err(ExportError::GrpcStatus(code.unwrap_or(GRPC_UNKNOWN))),
        (status @ (404 | 405 | 415), _) if is_grpc => Err(ExportError::NotGrpc(status)),
        (status, _) => Err(ExportError::HttpStatus(status)),
    }
}

/// A gRPC reply without a body has its status among the headers.
fn grpc_status(reply: &HttpReply) -> Option<u8> {
    let fields = reply.trailers.as_ref().unwrap_or(&reply.headers);
    fields.get("grpc-status")?.to_str().ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply(status: u16, grpc_status: Option<u16>) -> HttpReply {
        let trailer = |code: u16| ("grpc-status".parse().unwrap(), HeaderValue::from(code));
        HttpReply {
            status: status.try_into().unwrap(),
            headers: HeaderMap::new(),
            body: Bytes::new(),
            trailers: grpc_status.map(|code| HeaderMap::from_iter([trailer(code)])),
        }
    }

    #[test]
    fn grpc_needs_its_own_status_to_succeed() {
        assert_eq!(check_reply(&reply(204, None), false), Ok(()));
        assert_eq!(check_reply(&reply(200, Some(0)), true), Ok(()));
        assert_eq!(
            check_reply(&reply(200, None), true),
            Err(ExportError::GrpcStatus(GRPC_UNKNOWN))
        );
        assert_eq!(
            check_reply(&reply(415, None), true),
            Err(ExportError::NotGrpc(415))
        );
    }

    #[test]
    fn only_a_busy_collector_is_tried_again() {
        let is_retried = |reply| check_reply(&reply, true).unwrap_err().is_transient();
        assert!(is_retried(reply(503, None)));
        assert!(is_retried(reply(200, Some(14))));
        assert!(!is_retried(reply(401, None)));
        assert!(!is_retried(reply(200, Some(16))));
    }
}
