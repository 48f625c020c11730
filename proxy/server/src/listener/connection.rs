//! Serves one accepted connection: HTTP/1.1 in the clear, and HTTP/1.1 or HTTP/2 inside TLS.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::{http2, tls};

/// How long an idle connection is kept, unless the user says otherwise. It is above the 90 s that
/// SDKs keep one for.
pub const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a caller may leave what it is sent unread.
pub(crate) const UNREAD_TIMEOUT: Duration = Duration::from_secs(120);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Answers the requests of one connection.
pub(crate) trait Handler: Send + Sync + 'static {
    type Body: Body<Data = Bytes, Error: Into<axum::BoxError>> + Send + Unpin + 'static;

    fn call(
        &self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Self::Body>, Infallible>> + Send + use<Self>;
}

/// The settings that all connections of a listener share.
pub(crate) struct Protocols {
    http1: http1::Builder,
    idle_timeout: Duration,
}

impl Protocols {
    pub fn new(idle_timeout: Duration) -> Self {
        let mut http1 = http1::Builder::new();
        // An idle connection is one that has yet to send its next request's headers.
        http1
            .timer(TokioTimer::new())
            .header_read_timeout(idle_timeout);
        Self {
            http1,
            idle_timeout,
        }
    }

    /// For connections that there is no room for, which get one short answer.
    pub fn for_refusals(idle_timeout: Duration) -> Self {
        let mut protocols = Self::new(idle_timeout);
        protocols.http1.keep_alive(false).max_buf_size(16 << 10);
        protocols
    }

    /// Speaks TLS if there is an acceptor. Once `closing` resolves, it finishes the open requests
    /// and takes no more.
    pub async fn serve(
        &self,
        stream: TcpStream,
        acceptor: Option<TlsAcceptor>,
        handler: impl Handler,
        closing: impl Future<Output = ()>,
    ) {
        match acceptor {
            // Boxed, so that TLS adds nothing to the memory of a plain connection.
            Some(acceptor) => Box::pin(self.serve_tls(stream, acceptor, handler, closing)).await,
            None => self.serve_http1(stream, handler, closing).await,
        }
    }

    async fn serve_tls(
        &self,
        stream: TcpStream,
        acceptor: TlsAcceptor,
        handler: impl Handler,
        closing: impl Future<Output = ()>,
    ) {
        let stream = match timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)).await {
            Ok(Ok(stream)) => stream,
            Ok(Err(error)) => return tracing::debug!(%error, "a TLS handshake failed"),
            Err(_) => return tracing::debug!("a TLS handshake took too long"),
        };
        if stream.get_ref().1.alpn_protocol() == Some(tls::HTTP2) {
            http2::serve(stream, handler, self.idle_timeout, closing).await;
        } else {
            self.serve_http1(stream, handler, closing).await;
        }
    }

    async fn serve_http1(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        handler: impl Handler,
        closing: impl Future<Output = ()>,
    ) {
        let service = service_fn(move |request| handler.call(request));
        let mut connection = pin!(self.http1.serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            biased;
            _ended = connection.as_mut() => return,
            () = closing => connection.as_mut().graceful_shutdown(),
        }
        let _ended = connection.await;
    }
}
