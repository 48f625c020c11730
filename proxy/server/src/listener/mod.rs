//! Accepts connections and deals them out to workers, until the proxy is told to stop.

mod admin;
mod body;
mod capacity;
mod connection;
mod decompress;
mod drain;
pub(crate) mod health;
mod http2;
mod routes;
mod tls;
mod traffic;
mod worker;

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

pub use self::admin::{admin_routes, metrics_reply};
pub(crate) use self::body::RequestBody;
pub(crate) use self::capacity::{BodyShare, Capacity};
pub use self::connection::DEFAULT_IDLE_TIMEOUT;
pub use self::drain::Drain;
pub use self::routes::{Peer, serve_routes, serve_routes_with_tls};
pub(crate) use self::tls::Certificate;
pub(crate) use self::traffic::OverTls;
use self::worker::{AcceptedConnection, Workers};
use crate::Proxy;

const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// What a proxy may use of its machine.
#[derive(Clone, Copy, Debug)]
pub struct ResourceLimits {
    pub workers: NonZeroUsize,
    /// This many bytes decide how many connections and large bodies are taken on.
    pub memory: usize,
    pub file_descriptors: usize,
}

/// The ports that callers connect to.
pub struct TrafficPorts {
    pub plain: TcpListener,
    /// This port's connections are closed while the Gateway has no certificate.
    pub tls: Option<TcpListener>,
    pub idle_timeout: Duration,
}

/// Serves until `stop` resolves and the open requests have finished.
///
/// If an essential background job fails, it accepts no more, and returns that failure once the
/// open requests have had a short time to finish.
pub async fn listen(
    proxy: Arc<Proxy>,
    ports: TrafficPorts,
    limits: ResourceLimits,
    drain: Drain,
    stop: impl Future,
) -> io::Result<()> {
    proxy
        .capacity
        .plan_for(limits.memory, limits.file_descriptors);
    let mut workers = Workers::start(&proxy, limits.workers, ports.idle_timeout);

    let mut time_to_close = pin!(async {
        tokio::select! {
            _ = stop => (Ok(()), drain.before_closing(&proxy).await),
            failure = penstock_jobs::essential_failure() => {
                (Err(io::Error::other(failure)), drain.after_failure())
            }
        }
    });
    let (outcome, time_left) = loop {
        tokio::select! {
            connection = ports.accept(&proxy) => workers.hand_over(connection),
            closing = &mut time_to_close => break closing,
        }
    };

    proxy.begin_stopping();
    drop(ports);
    workers.finish_within(time_left).await;
    tokio::join!(
        proxy.meter.close(),
        proxy.ledger.close(),
        proxy.telemetry.close()
    );
    outcome
}

impl TrafficPorts {
    /// Returns the next connection on either port that can be served.
    async fn accept(&self, proxy: &Proxy) -> AcceptedConnection {
        loop {
            let on_tls_port = async {
                match &self.tls {
                    Some(listener) => accept(listener).await,
                    None => std::future::pending().await,
                }
            };
            let (stream, acceptor) = tokio::select! {
                (stream, _) = accept(&self.plain) => (stream, None),
                (stream, _) = on_tls_port => match proxy.certificate.acceptor() {
                    Some(acceptor) => (stream, Some(acceptor)),
                    None => continue,
                },
            };
            if let Ok(stream) = stream.into_std() {
                return AcceptedConnection { stream, acceptor };
            }
        }
    }
}

async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            // It is most likely out of file descriptors, which closing connections will cure.
            Err(error) => tracing::warn!(%error, "cannot accept a connection"),
        }
        sleep(ACCEPT_RETRY_DELAY).await;
    }
}
