//! One export call. Over gRPC that is one POST with a five-byte prefix, which is too little to take on tonic for.

use std::sync::OnceLock;
use std::time::Duration;

use http::header::{AUTHORIZATION, CONTENT_TYPE, TE};
use http::{HeaderMap, HeaderValue};
use http_body_util::{BodyExt, Limited};
use penstock_snapshot::Sink;
use reqwest::{Client, Url};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use secrecy::{ExposeSecret, SecretString};

const MAX_REPLY: usize = 1 << 20;
const TRIES: u32 = 3;

pub(crate) struct Collector {
    url: Url,
    grpc: bool,
    /// Whether the URL is to be used as it is, without a signal's path.
    pub is_whole_url: bool,
    pub headers: HeaderMap,
    ca: Option<SecretString>,
    timeout: Duration,
    client: OnceLock<Option<Client>>,
}

#[derive(Clone, Copy)]
pub(crate) enum Signal {
    Traces,
    Metrics,
}

pub(crate) fn client(ca: Option<&SecretString>, only_http2: bool) -> Option<Client> {
    let mut roots = rustls::RootCertStore::empty();
    match ca {
        Some(pem) => roots.add_parsable_certificates(
            CertificateDer::pem_slice_iter(pem.expose_secret().as_bytes()).flatten(),
        ),
        None => roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs),
    };
    let tls = rustls::ClientConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    );
    let mut tls = tls
        .with_safe_default_protocol_versions()
        .ok()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    tls.alpn_protocols = vec![if only_http2 {
        b"h2".to_vec()
    } else {
        b"http/1.1".to_vec()
    }];
    let builder = Client::builder()
        .tls_backend_preconfigured(tls)
        .redirect(reqwest::redirect::Policy::none());
    if only_http2 {
        builder.http2_prior_knowledge()
    } else {
        builder
    }
    .build()
    .ok()
}

impl Collector {
    pub fn new(
        endpoint: &str,
        grpc: bool,
        headers: HeaderMap,
        ca: Option<SecretString>,
        timeout: Duration,
    ) -> Option<Self> {
        let Ok(url) = endpoint.parse() else {
            tracing::warn!("an OTLP endpoint is not a URL, so nothing is sent there");
            return None;
        };
        Some(Self {
            url,
            grpc,
            is_whole_url: false,
            headers,
            ca,
            timeout,
            client: OnceLock::new(),
        })
    }

    fn url(&self, signal: Signal) -> Url {
        let mut url = self.url.clone();
        let path = match (self.grpc, signal) {
            (true, Signal::Traces) => "/opentelemetry.proto.collector.trace.v1.TraceService/Export",
            (true, Signal::Metrics) => {
                "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export"
            }
            _ if self.is_whole_url => return url,
            (false, Signal::Traces) => "/v1/traces",
            (false, Signal::Metrics) => "/v1/metrics",
        };
        // Vendors often give the URL for traces as their endpoint.
        let base = Sink::strip_signal_path(self.url.path()).unwrap_or(self.url.path());
        url.set_path(&format!("{}{path}", base.trim_end_matches('/')));
        url
    }

    /// `token` replaces the sink's own. The error holds neither.
    pub async fn send(
        &self,
        signal: Signal,
        message: &impl prost::Message,
        token: Option<&SecretString>,
    ) -> Result<(), String> {
        let mut body = message.encode_to_vec();
        if self.grpc {
            body.splice(
                ..0,
                [0].into_iter().chain((body.len() as u32).to_be_bytes()),
            );
        }
        for attempt in 1.. {
            match self.post(signal, body.clone(), token).await {
                Err((_, true)) if attempt < TRIES => {
                    tokio::time::sleep(Duration::from_millis(250 << attempt)).await
                }
                Err((why, _)) => return Err(why),
                Ok(()) => break,
            }
        }
        Ok(())
    }

    /// The error says whether another try may help.
    async fn post(
        &self,
        signal: Signal,
        body: Vec<u8>,
        token: Option<&SecretString>,
    ) -> Result<(), (String, bool)> {
        let mut headers = self.headers.clone();
        headers.insert(
            CONTENT_TYPE,
            HeaderValue::from_static(if self.grpc {
                "application/grpc"
            } else {
                "application/x-protobuf"
            }),
        );
        headers.extend(
            self.grpc
                .then(|| (TE, HeaderValue::from_static("trailers"))),
        );
        headers.extend(
            token
                .and_then(|it| format!("Bearer {}", it.expose_secret()).parse().ok())
                .map(|it| (AUTHORIZATION, it)),
        );

        let unreachable = || ("the collector could not be reached".to_owned(), true);
        let client = self
            .client
            .get_or_init(|| client(self.ca.as_ref(), self.grpc))
            .as_ref()
            .ok_or_else(unreachable)?;
        let reply = client
            .post(self.url(signal))
            .headers(headers)
            .body(body)
            .timeout(self.timeout)
            .send()
            .await
            .map_err(|_| unreachable())?;
        let (head, body) = http::Response::from(reply).into_parts();
        let body = Limited::new(body, MAX_REPLY)
            .collect()
            .await
            .map_err(|_| unreachable())?;
        let code = body
            .trailers()
            .unwrap_or(&head.headers)
            .get("grpc-status")
            .and_then(|it| it.to_str().ok()?.parse::<u8>().ok());
        match (head.status.as_u16(), code) {
            (200, Some(0)) => Ok(()),
            (200..=299, None) if !self.grpc => Ok(()),
            (200, code) => Err((
                format!(
                    "the collector answered the gRPC status {}",
                    code.unwrap_or(2)
                ),
                matches!(code, Some(1 | 4 | 8 | 10 | 14)),
            )),
            (status @ (404 | 405 | 415), _) if self.grpc => Err((
                format!(
                    "the collector answered {status} to gRPC; if it takes HTTP, set protocol: Http"
                ),
                false,
            )),
            (status, _) => Err((
                format!("the collector answered {status}"),
                matches!(status, 429 | 502..=504),
            )),
        }
    }
}
