//! Serves the ports beside the traffic port: the console, the probes and the metrics.

use std::collections::VecDeque;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use crate::listener::{HEADER_TIMEOUT, accept};

const MAX_CONNECTIONS: usize = 1024;

/// Never returns. Each request has the [`ConnectInfo`] of its peer.
pub async fn serve_routes(listener: TcpListener, routes: Router) {
    serve_within(listener, routes, MAX_CONNECTIONS, HEADER_TIMEOUT).await;
}

async fn serve_within(listener: TcpListener, routes: Router, connections: usize, patience: Duration) {
    let (mut open, mut http) = (VecDeque::<JoinHandle<_>>::new(), http1::Builder::new());
    http.timer(TokioTimer::new()).header_read_timeout(patience);
    loop {
        let (stream, peer) = accept(&listener).await;
        open.retain(|connection| !connection.is_finished());
        // If the newest had to wait, idle connections could keep the kubelet's probes out.
        if open.len() >= connections {
            open.pop_front().inspect(JoinHandle::abort);
        }
        let routes = TowerToHyperService::new(routes.clone());
        let service = service_fn(move |mut request: http::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(ConnectInfo(peer));
            routes.call(request)
        });
        open.push_back(tokio::spawn(http.serve_connection(TokioIo::new(stream), service)));
    }
}

#[cfg(test)]
mod tests {
    use std::io::{self, Write};
    use std::net::TcpStream;

    use super::*;

    /// What a silent connection and the one after it are sent until they are closed.
    async fn replies(connections: usize, patience: Duration) -> io::Result<[String; 2]> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let (silent, mut next) =
            (TcpStream::connect(listener.local_addr()?)?, TcpStream::connect(listener.local_addr()?)?);
        next.write_all(b"GET / HTTP/1.0\r\n\r\n")?;
        tokio::spawn(serve_within(listener, Router::new(), connections, patience));
        let read = |stream: TcpStream| {
            stream.set_read_timeout(Some(HEADER_TIMEOUT / 4)).and_then(|()| io::read_to_string(stream))
        };
        tokio::task::spawn_blocking(move || Ok([read(silent)?, read(next)?])).await?
    }

    #[tokio::test]
    async fn a_silent_connection_is_closed_to_make_room_or_when_its_time_is_up() -> io::Result<()> {
        for (connections, patience) in [(1, HEADER_TIMEOUT), (2, Duration::from_secs(1))] {
            let [silent, next] = replies(connections, patience).await?;
            assert!(silent.is_empty() && next.starts_with("HTTP/1.0 404"), "{silent} {next}");
        }
        Ok(())
    }
}
