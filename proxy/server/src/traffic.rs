//! Takes a request from its connection to its handler, and counts it as open until its reply has ended.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::extract::State;
use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response, Version};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use penstock_engine::ReplyBody;
use tokio::net::TcpStream;

use crate::caller::OnLoopback;
use crate::capacity::Share;
use crate::connection::Handler;
use crate::{Proxy, serve};

/// Set on requests that arrive at the TLS port.
#[derive(Clone, Copy)]
pub(crate) struct OverTls;

/// Serves a connection that has a place in the proxy's capacity.
pub(crate) struct Traffic {
    proxy: Arc<Proxy>,
    on_loopback: bool,
    uses_tls: bool,
    _place: Share,
}

impl Traffic {
    pub fn new(proxy: Arc<Proxy>, stream: &TcpStream, uses_tls: bool, place: Share) -> Self {
        let on_loopback = stream
            .local_addr()
            .is_ok_and(|address| address.ip().to_canonical().is_loopback());
        Self {
            proxy,
            on_loopback,
            uses_tls,
            _place: place,
        }
    }
}

impl Handler for Traffic {
    type Body = OpenReply;

    fn call(
        &self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<OpenReply>, Infallible>> + Send + use<> {
        let mut request = request.map(axum::body::Body::new);
        let is_from_browser = || {
            ["origin", "sec-fetch-site"]
                .iter()
                .any(|name| request.headers().contains_key(*name))
        };
        if self.on_loopback && is_from_browser() {
            request.extensions_mut().insert(OnLoopback);
        }
        if self.uses_tls {
            request.extensions_mut().insert(OverTls);
        }
        // An HTTP/2 connection carries many requests at once, and each costs as much as a connection does.
        let place = match request.version() {
            Version::HTTP_2 => self.proxy.capacity.connections.take(1).map(Some),
            _ => Ok(None),
        };
        let proxy = State(self.proxy.clone());
        // Boxed, so that an idle connection does not hold the memory that a request needs.
        let (response, place) = match place {
            Ok(place) => (serve::handle(proxy, request).boxed(), place),
            Err(_) => (serve::shed(proxy, request).boxed(), None),
        };
        let open = OpenRequest::new(self.proxy.clone(), place);
        response.map(|response| Ok(response.map(|body| OpenReply { body, _open: open })))
    }
}

/// Refuses every request of a connection that there is no room for.
pub(crate) struct Overloaded(pub Arc<Proxy>);

impl Handler for Overloaded {
    type Body = ReplyBody;

    fn call(
        &self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<ReplyBody>, Infallible>> + Send + use<> {
        serve::shed(State(self.0.clone()), request.map(axum::body::Body::new)).map(Ok)
    }
}

/// Counts in `penstock_open_requests` until it is dropped.
struct OpenRequest {
    proxy: Arc<Proxy>,
    _place: Option<Share>,
}

impl OpenRequest {
    fn new(proxy: Arc<Proxy>, place: Option<Share>) -> Self {
        proxy.metrics.open_requests.inc();
        Self {
            proxy,
            _place: place,
        }
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        self.proxy.metrics.open_requests.dec();
    }
}

/// A reply's body, whose request stays open for as long as the body exists.
pub(crate) struct OpenReply {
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
