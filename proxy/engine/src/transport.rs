//! Sends HTTP requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fmt, iter};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Method};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use thread_local::ThreadLocal;
use url::Url;

use crate::{BoxFuture, Error};

const HTTP2_KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(30);
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// This is below the 60 s after which common load balancers drop a connection.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(50);

/// Carries a request to a provider and brings back the reply, whatever its status.
pub trait Transport: Send + Sync {
    /// Sends one request. It must not retry or follow redirects, and dropping the future or the
    /// body cancels it.
    fn send(&self, request: HttpRequest) -> BoxFuture<'_, Result<HttpResponse, Error>>;
}

/// A provider's reply, already decompressed.
pub type HttpResponse = http::Response<Body>;

/// A request to a provider. Its headers or URL hold the credential.
#[non_exhaustive]
pub struct HttpRequest {
    /// The method.
    pub method: Method,
    /// The final URL.
    pub url: Url,
    /// All its headers.
    pub headers: HeaderMap,
    /// The body.
    pub body: Body,
    /// The private authority to trust, if any.
    pub trust: Option<Trust>,
    /// The built-in transport keeps this true until it has a connection to send the body on.
    pub(crate) is_connecting: Option<Arc<AtomicBool>>,
}

impl HttpRequest {
    /// Creates a request without headers.
    pub fn new(method: Method, url: Url, body: impl Into<Body>) -> Self {
        Self {
            method,
            url,
            headers: HeaderMap::new(),
            body: body.into(),
            trust: None,
            is_connecting: None,
        }
    }
}

/// The body of a request or a reply.
pub enum Body {
    /// All of it.
    Whole(Bytes),
    /// Its pieces as they come.
    Stream(BoxStream<'static, Result<Bytes, Error>>),
}

impl Body {
    /// Returns its pieces as they come.
    pub fn into_stream(self) -> BoxStream<'static, Result<Bytes, Error>> {
        match self {
            Self::Whole(bytes) => stream::iter([Ok(bytes)]).boxed(),
            Self::Stream(stream) => stream,
        }
    }
}

impl<T: Into<Bytes>> From<T> for Body {
    fn from(bytes: T) -> Self {
        Self::Whole(bytes.into())
    }
}

/// The certificate authorities that a connection trusts, and the connections that were made with
/// them.
#[derive(Clone)]
pub struct Trust(Arc<TrustedClients>);

struct TrustedClients {
    tls: ClientConfig,
    /// The private authority that is trusted, if it is not the system's.
    pem: Option<String>,
    /// One pool of connections for each thread, so that requests share no lock.
    by_thread: ThreadLocal<reqwest::Client>,
}

impl Trust {
    /// Trusts these PEM certificates and no others.
    pub fn pem(pem: &str) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
        if roots.is_empty() {
            return Err(Error::new(
                500,
                "invalid_ca",
                "the private authority has no valid PEM certificate",
            ));
        }
        Ok(Self::new(roots, Some(pem.to_owned())))
    }

    pub(crate) fn as_pem(&self) -> Option<&str> {
        self.0.pem.as_deref()
    }

    fn new(roots: RootCertStore, pem: Option<String>) -> Self {
        let mut tls = ClientConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        )
        .with_safe_default_protocol_versions()
        .expect("aws-lc-rs supports the default versions")
        .with_root_certificates(roots)
        .with_no_client_auth();
        tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Self(Arc::new(TrustedClients {
            tls,
            pem,
            by_thread: ThreadLocal::new(),
        }))
    }

    fn client(&self) -> reqwest::Result<&reqwest::Client> {
        self.0.by_thread.get_or_try(|| {
            reqwest::Client::builder()
                .tls_backend_preconfigured(self.0.tls.clone())
                .redirect(reqwest::redirect::Policy::none())
                .connect_timeout(CONNECT_TIMEOUT)
                .pool_idle_timeout(POOL_IDLE_TIMEOUT)
                // Many requests share an HTTP/2 connection, so a dead one must be noticed.
                .http2_keep_alive_interval(HTTP2_KEEP_ALIVE_INTERVAL)
                .build()
        })
    }
}

impl fmt::Debug for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Trust").finish_non_exhaustive()
    }
}

/// The built-in transport: rustls with the system's authorities, HTTP/2 where it is offered, and
/// the usual proxy variables (`HTTPS_PROXY`, `HTTP_PROXY`, `NO_PROXY`).
#[derive(Debug)]
pub struct ReqwestTransport(Trust);

impl Default for ReqwestTransport {
    fn default() -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Self(Trust::new(roots, None))
    }
}

impl Transport for ReqwestTransport {
    fn send(&self, request: HttpRequest) -> BoxFuture<'_, Result<HttpResponse, Error>> {
        Box::pin(async move {
            let mut outgoing = reqwest::Request::new(request.method, request.url);
            *outgoing.headers_mut() = request.headers;
            let body = match (request.body, request.is_connecting) {
                (Body::Whole(bytes), Some(is_connecting)) if !bytes.is_empty() => {
                    outgoing
                        .headers_mut()
                        .insert(CONTENT_LENGTH, bytes.len().into());
                    body_that_notes_connection(bytes, is_connecting)
                }
                (Body::Whole(bytes), _) => bytes.into(),
                (Body::Stream(stream), _) => reqwest::Body::wrap_stream(stream),
            };
            *outgoing.body_mut() = Some(body);

            let trust = request.trust.as_ref().unwrap_or(&self.0);
            let client = trust.client().map_err(unreachable_error)?;
            let mut incoming = client.execute(outgoing).await.map_err(unreachable_error)?;

            let status = incoming.status();
            let headers = std::mem::take(incoming.headers_mut());
            let body = incoming
                .bytes_stream()
                .map_err(|error| convert_error(&error, "upstream_cut", "the reply broke off"));
            let mut response = HttpResponse::new(Body::Stream(body.boxed()));
            *response.status_mut() = status;
            *response.headers_mut() = headers;
            Ok(response)
        })
    }
}

/// A body is first read when there is a connection to write it to.
fn body_that_notes_connection(bytes: Bytes, is_connecting: Arc<AtomicBool>) -> reqwest::Body {
    is_connecting.store(true, Ordering::Relaxed);
    reqwest::Body::wrap_stream(stream::once(async move {
        is_connecting.store(false, Ordering::Relaxed);
        Ok::<_, Error>(bytes)
    }))
}

fn unreachable_error(error: reqwest::Error) -> Error {
    convert_error(
        &error,
        "upstream_unreachable",
        "the provider could not be reached",
    )
}

/// Names the root cause alone: reqwest's own message has the URL, whose query may hold the
/// credential.
fn convert_error(error: &reqwest::Error, code: &'static str, what: &str) -> Error {
    let causes = iter::successors(std::error::Error::source(error), |cause| cause.source());
    let Some(root) = causes.last() else {
        return Error::new(502, code, what);
    };
    match root.downcast_ref::<Error>() {
        // The request's own body failed.
        Some(own) => Error::new(own.status().as_u16(), own.code(), own.message()),
        None => Error::new(502, code, format!("{what}: {root}")),
    }
}
