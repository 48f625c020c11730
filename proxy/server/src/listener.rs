//! Accepts connections and deals them out to workers. Each worker is a thread with a runtime and upstream connections
//! of its own, so a request never changes threads.

use std::io;
use std::num::NonZeroUsize;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::handler::Handler;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

use crate::caller::OnLoopback;
use crate::{Proxy, serve};

/// For a request's headers, and so also for an idle connection. It is above the 90 s that clients keep one for.
pub(crate) const HEADER_TIMEOUT: Duration = Duration::from_secs(120);

/// For the same on a connection that will only be refused.
const SHED_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a caller may leave what it is sent unread.
#[cfg(target_os = "linux")]
const UNREAD_TIMEOUT: Duration = Duration::from_secs(120);

/// What a proxy has to work with.
#[derive(Clone, Copy, Debug)]
pub struct Means {
    pub workers: NonZeroUsize,
    /// In bytes. It decides how many connections and large bodies are taken on.
    pub memory: usize,
    pub descriptors: usize,
}

/// How a proxy stops.
#[derive(Clone, Copy, Debug)]
pub struct Drain {
    /// How long it goes on accepting, since load balancers learn of a stop only after the process does.
    pub keep_accepting: Duration,
    /// How long it then waits for open requests and streams.
    pub timeout: Duration,
}

/// Serves until `stop` resolves and the open requests have finished.
pub async fn listen(
    proxy: Arc<Proxy>,
    listener: TcpListener,
    Means { workers, memory, descriptors }: Means,
    drain: Drain,
    stop: impl Future,
) -> io::Result<()> {
    proxy.capacity.plan_for(memory, descriptors);
    let (patience, lost) = watch::channel(());
    let workers =
        (0..workers.get()).map(|_| spawn_worker(proxy.clone(), lost.clone())).collect::<io::Result<Vec<_>>>()?;
    let (queues, finished): (Vec<_>, Vec<_>) = workers.into_iter().unzip();
    let mut closing = pin!(async {
        stop.await;
        tracing::info!("stopping once the open requests have finished");
        proxy.begin_stopping();
        sleep(drain.keep_accepting).await;
    });
    for queue in queues.iter().cycle() {
        let (stream, _) = tokio::select! {
            accepted = accept(&listener) => accepted,
            () = &mut closing => break,
        };
        if let Ok(stream) = stream.into_std() {
            queue.send(stream).map_err(|_| io::Error::other("a worker has died"))?;
        }
    }
    drop((listener, queues));
    let mut finished = futures_util::future::join_all(finished);
    if timeout(drain.timeout, &mut finished).await.is_err() {
        tracing::warn!("the drain timeout has passed; closing the requests that are still open");
        // They are recorded and charged as they are dropped.
        drop(patience);
        let _stuck = timeout(Duration::from_secs(1), finished).await;
    }
    tokio::join!(proxy.meter.leave(), proxy.ledger.close(), proxy.telemetry.close());
    Ok(())
}

pub(crate) async fn accept(listener: &TcpListener) -> (TcpStream, std::net::SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            // Most likely out of file descriptors, which closing connections will cure.
            Err(error) => tracing::warn!(%error, "cannot accept a connection"),
        }
        sleep(Duration::from_millis(100)).await;
    }
}

/// A worker ends when its queue is dropped and its connections have finished, or when `patience` closes.
fn spawn_worker(
    proxy: Arc<Proxy>,
    mut patience: watch::Receiver<()>,
) -> io::Result<(mpsc::UnboundedSender<std::net::TcpStream>, oneshot::Receiver<()>)> {
    let (queue, connections) = mpsc::unbounded_channel();
    let (running, finished) = oneshot::channel();
    std::thread::Builder::new().name("worker".into()).spawn(move || {
        let _running = running;
        match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => runtime.block_on(async {
                tokio::select! {
                    () = work(proxy, connections) => {}
                    _ = patience.changed() => {}
                }
            }),
            Err(error) => tracing::error!(%error, "cannot start a worker"),
        }
    })?;
    Ok((queue, finished))
}

async fn work(proxy: Arc<Proxy>, mut connections: mpsc::UnboundedReceiver<std::net::TcpStream>) {
    let handler = TowerToHyperService::new(serve::handle.with_state(proxy.clone()));
    let refuser = TowerToHyperService::new(serve::shed.with_state(proxy.clone()));
    let (mut http, mut shedding) = (http1::Builder::new(), http1::Builder::new());
    http.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
    shedding.timer(TokioTimer::new()).keep_alive(false).max_buf_size(16 << 10).header_read_timeout(SHED_TIMEOUT);
    let graceful = GracefulShutdown::new();
    while let Some(stream) = connections.recv().await {
        let Ok(stream) = stream.set_nodelay(true).and_then(|()| TcpStream::from_std(stream)) else { continue };
        let Ok(place) = proxy.capacity.connections.take(1) else {
            tokio::spawn(shedding.serve_connection(TokioIo::new(stream), refuser.clone()));
            continue;
        };
        #[cfg(target_os = "linux")]
        let _unsupported = socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(UNREAD_TIMEOUT));
        let on_loopback = stream.local_addr().is_ok_and(|address| address.ip().to_canonical().is_loopback());
        let handler = handler.clone();
        let service = service_fn(move |mut request: http::Request<hyper::body::Incoming>| {
            let _until_it_closes = &place;
            if on_loopback && ["origin", "sec-fetch-site"].iter().any(|name| request.headers().contains_key(*name)) {
                request.extensions_mut().insert(OnLoopback);
            }
            handler.call(request)
        });
        tokio::spawn(graceful.watch(http.serve_connection(TokioIo::new(stream), service)));
    }
    graceful.shutdown().await;
}
