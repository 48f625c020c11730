//! Serves the ports beside the traffic port, within limits that leave the process to the traffic.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::listener::HEADER_TIMEOUT;

const MAX_CONNECTIONS: usize = 1024;

/// Never returns. Each request has the [`ConnectInfo`] of its peer.
pub async fn serve_routes(listener: TcpListener, routes: Router) {
    serve_within(listener, routes, MAX_CONNECTIONS, HEADER_TIMEOUT).await;
}

async fn serve_within(listener: TcpListener, routes: Router, connections: usize, patience: Duration) {
    let (places, mut http) = (Arc::new(Semaphore::new(connections)), http1::Builder::new());
    http.timer(TokioTimer::new()).header_read_timeout(patience);
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let routes = TowerToHyperService::new(routes.clone());
        let service = service_fn(move |mut request: http::Request<hyper::body::Incoming>| {
            let _until_it_closes = &place;
            request.extensions_mut().insert(ConnectInfo(peer));
            routes.call(request)
        });
        tokio::spawn(http.serve_connection(TokioIo::new(stream), service));
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::TcpStream;

    use super::*;

    #[tokio::test]
    async fn a_connection_waits_until_a_silent_one_has_lost_its_place() -> std::io::Result<()> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let (mut silent, mut next) =
            (TcpStream::connect(listener.local_addr()?)?, TcpStream::connect(listener.local_addr()?)?);
        next.write_all(b"GET / HTTP/1.0\r\n\r\n")?;
        next.set_read_timeout(Some(Duration::from_secs(60)))?;
        tokio::spawn(serve_within(listener, Router::new(), 1, Duration::from_millis(300)));

        let reply = tokio::task::spawn_blocking(move || std::io::read_to_string(next)).await??;
        assert!(reply.starts_with("HTTP/1.0 404"), "{reply}");
        silent.set_nonblocking(true)?;
        assert_eq!(silent.read(&mut [0])?, 0);
        Ok(())
    }
}
