//! Takes a request from its connection to the pipeline, and counts it as open until its reply has
//! ended.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response, Version};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use penstock_engine::ReplyBody;
use tokio::net::TcpStream;

use super::RequestBody;
use super::capacity::{Reservation, overloaded};
use super::connection::Handler;
use crate::auth::OnLoopback;
use crate::{Proxy, pipeline};

/// Marks, among its extensions, a request that has arrived at the TLS port.
#[derive(Clone, Copy)]
pub(crate) struct OverTls;

/// Serves a connection that the proxy has room for.
pub(super) struct TrafficHandler {
    proxy: Arc<Proxy>,
    on_loopback: bool,
    uses_tls: bool,
    _reservation: Reservation,
}

impl TrafficHandler {
    pub fn new(
        proxy: Arc<Proxy>,
        stream: &TcpStream,
        uses_tls: bool,
        reservation: Reservation,
    ) -> Self {
        let address = stream.local_addr();
        Self {
            proxy,
            on_loopback: address.is_ok_and(|address| address.ip().to_canonical().is_loopback()),
            uses_tls,
            _reservation: reservation,
        }
    }
}

impl Handler for TrafficHandler {
    type Body = OpenReply;

    fn call(
        &self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<OpenReply>, Infallible>> + Send + use<> {
        let mut request = request.map(axum::body::Body::new);
        // An extension costs an allocation, and this one matters only for a browser's request.
        let has = |name| request.headers().contains_key(name);
        if self.on_loopback && (has("origin") || has("sec-fetch-site")) {
            request.extensions_mut().insert(OnLoopback);
        }
        if self.uses_tls {
            request.extensions_mut().insert(OverTls);
        }

        // An HTTP/2 connection carries many requests at once, and each costs as much as a
        // connection does.
        let reservation = match request.version() {
            Version::HTTP_2 => self.proxy.capacity.connections.reserve(1).map(Some),
            _ => Ok(None),
        };
        // Boxed, so that an idle connection does not hold the memory that a request needs.
        let response = match reservation {
            Ok(_) => pipeline::handle(self.proxy.clone(), request, None).boxed(),
            Err(_) => std::future::ready(refuse(&self.proxy, request)).boxed(),
        };
        let open = OpenRequest::new(self.proxy.clone(), reservation.unwrap_or_default());
        response.map(|response| Ok(response.map(|body| OpenReply { body, _open: open })))
    }
}

/// Refuses every request of a connection that there is no room for.
pub(super) struct OverloadHandler(pub Arc<Proxy>);

impl Handler for OverloadHandler {
    type Body = ReplyBody;

    fn call(
        &self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<ReplyBody>, Infallible>> + Send + use<> {
        let response = refuse(&self.0, request.map(axum::body::Body::new));
        std::future::ready(Ok(response))
    }
}

fn refuse(proxy: &Proxy, request: Request<axum::body::Body>) -> Response<ReplyBody> {
    let (head, body) = request.into_parts();
    let _discarded_when_dropped = RequestBody::new(body);
    pipeline::refuse_unrecorded(proxy, &head, overloaded())
}

/// Counts in `penstock_open_requests` until it is dropped.
struct OpenRequest {
    proxy: Arc<Proxy>,
    _reservation: Option<Reservation>,
}

impl OpenRequest {
    fn new(proxy: Arc<Proxy>, reservation: Option<Reservation>) -> Self {
        proxy.metrics.open_requests.inc();
        Self {
            proxy,
            _reservation: reservation,
        }
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        self.proxy.metrics.open_requests.dec();
    }
}

/// A reply's body, whose request stays open for as long as the body exists.
pub(super) struct OpenReply {
    body: ReplyBody,
    _open: OpenRequest,
}

impl Body for OpenReply {
    type Data = Bytes;
    type Error = <ReplyBody as Body>::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
