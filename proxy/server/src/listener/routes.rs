//! Serves an axum router on a port beside the traffic port, such as that of the probes.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use http::{Request, Response, Version};
use hyper::body::Incoming;
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use penstock_engine::Format;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::accept;
use super::capacity::overloaded;
use super::connection::{DEFAULT_IDLE_TIMEOUT, Handler, Protocols};
use crate::Proxy;

const MAX_CONNECTIONS: usize = 1024;
/// HTTP/2 lets a few connections carry very many requests, each with a body in memory.
const MAX_HTTP2_REQUESTS: usize = 1024;
/// The first byte of a TLS handshake. No HTTP request starts with it.
const TLS_HANDSHAKE: u8 = 0x16;

/// Who is at the other end of a connection. Each request has this among its extensions.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub address: SocketAddr,
    pub uses_tls: bool,
}

/// Serves plain HTTP, and never returns.
pub async fn serve_routes(listener: TcpListener, routes: Router) {
    RoutesServer::new(routes, DEFAULT_IDLE_TIMEOUT, None)
        .serve(listener, MAX_CONNECTIONS)
        .await;
}

/// Serves plain HTTP and, with the proxy's certificate, HTTPS on the same port. It never returns.
pub async fn serve_routes_with_tls(
    listener: TcpListener,
    routes: Router,
    proxy: Arc<Proxy>,
    idle_timeout: Duration,
) {
    RoutesServer::new(routes, idle_timeout, Some(proxy))
        .serve(listener, MAX_CONNECTIONS)
        .await;
}

struct RoutesServer {
    routes: Router,
    protocols: Protocols,
    idle_timeout: Duration,
    /// The proxy whose certificate is presented, if this port takes TLS.
    proxy: Option<Arc<Proxy>>,
    http2_requests: Arc<Semaphore>,
}

impl RoutesServer {
    fn new(routes: Router, idle_timeout: Duration, proxy: Option<Arc<Proxy>>) -> Arc<Self> {
        let http2_requests = Arc::new(Semaphore::new(MAX_HTTP2_REQUESTS));
        Arc::new(Self {
            routes,
            protocols: Protocols::new(idle_timeout),
            idle_timeout,
            proxy,
            http2_requests,
        })
    }

    async fn serve(self: Arc<Self>, listener: TcpListener, max_connections: usize) {
        let mut open = VecDeque::<JoinHandle<()>>::new();
        loop {
            let (stream, address) = accept(&listener).await;
            open.retain(|connection| !connection.is_finished());
            // If the newest had to wait, idle connections could keep the kubelet's probes out.
            if open.len() >= max_connections
                && let Some(oldest) = open.pop_front()
            {
                oldest.abort();
            }
            open.push_back(tokio::spawn(self.clone().serve_connection(stream, address)));
        }
    }

    async fn serve_connection(self: Arc<Self>, stream: TcpStream, address: SocketAddr) {
        let mut first = [0];
        let Ok(Ok(1)) = timeout(self.idle_timeout, stream.peek(&mut first)).await else {
            return;
        };
        let uses_tls = first == [TLS_HANDSHAKE];
        let acceptor = self
            .proxy
            .as_ref()
            .filter(|_| uses_tls)
            .and_then(|proxy| proxy.certificate.acceptor());
        if uses_tls && acceptor.is_none() {
            return;
        }
        // HTTP/2 writes headers and data apart, and the second would wait for the first to be
        // acknowledged.
        let _unsupported = stream.set_nodelay(true);
        let handler = RoutesHandler {
            routes: TowerToHyperService::new(self.routes.clone()),
            peer: Peer { address, uses_tls },
            http2_requests: self.http2_requests.clone(),
        };
        self.protocols
            .serve(stream, acceptor, handler, std::future::pending())
            .await;
    }
}

struct RoutesHandler {
    routes: TowerToHyperService<Router>,
    peer: Peer,
    http2_requests: Arc<Semaphore>,
}

impl Handler for RoutesHandler {
    type Body = Body;

    fn call(
        &self,
        mut request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Body>, Infallible>> + Send + use<> {
        request.extensions_mut().insert(self.peer);
        let permit = (request.version() == Version::HTTP_2)
            .then(|| self.http2_requests.clone().try_acquire_owned());
        let response = self.routes.call(request);
        async move {
            match permit.transpose() {
                Ok(_until_it_is_answered) => response.await,
                Err(_) => Ok(overloaded().into_response(Format::OpenAI).map(Body::new)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{self, Write};
    use std::net::TcpStream;

    use super::*;

    /// Returns what a silent connection and the one after it are sent until they are closed.
    async fn replies(connections: usize, idle_timeout: Duration) -> io::Result<[String; 2]> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let silent = TcpStream::connect(listener.local_addr()?)?;
        let mut next = TcpStream::connect(listener.local_addr()?)?;
        next.write_all(b"GET / HTTP/1.0\r\n\r\n")?;
        tokio::spawn(
            RoutesServer::new(Router::new(), idle_timeout, None).serve(listener, connections),
        );
        let read = |stream: TcpStream| {
            stream
                .set_read_timeout(Some(DEFAULT_IDLE_TIMEOUT / 4))
                .and_then(|()| io::read_to_string(stream))
        };
        tokio::task::spawn_blocking(move || Ok([read(silent)?, read(next)?])).await?
    }

    #[tokio::test]
    async fn a_silent_connection_is_closed_to_make_room_or_when_its_time_is_up() -> io::Result<()> {
        for (connections, idle_timeout) in [(1, DEFAULT_IDLE_TIMEOUT), (2, Duration::from_secs(1))]
        {
            let [silent, next] = replies(connections, idle_timeout).await?;
            assert!(
                silent.is_empty() && next.starts_with("HTTP/1.0 404"),
                "{silent} {next}"
            );
        }
        Ok(())
    }
}
