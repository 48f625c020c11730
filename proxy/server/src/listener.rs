//! Accepts connections and deals them out to workers. Each worker is a thread with a runtime and upstream connections
//! of its own, so a request never changes threads.

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::connection::Protocols;
use crate::traffic::{Overloaded, Traffic};
use crate::{Drain, Proxy};

/// How long a connection that will only be refused is kept.
const SHED_TIMEOUT: Duration = Duration::from_secs(5);

/// What a proxy has to work with.
#[derive(Clone, Copy, Debug)]
pub struct Means {
    pub workers: NonZeroUsize,
    /// In bytes. It decides how many connections and large bodies are taken on.
    pub memory: usize,
    pub descriptors: usize,
}

/// Where callers connect.
pub struct TrafficPorts {
    pub plain: TcpListener,
    /// Its connections are closed while the Gateway has no certificate.
    pub tls: Option<TcpListener>,
    pub idle_timeout: Duration,
}

/// A connection on its way to a worker.
struct Accepted {
    stream: std::net::TcpStream,
    /// It is set for a connection to the TLS port.
    acceptor: Option<TlsAcceptor>,
}

/// Serves until `stop` resolves and the open requests have finished.
pub async fn listen(
    proxy: Arc<Proxy>,
    ports: TrafficPorts,
    Means {
        workers,
        memory,
        descriptors,
    }: Means,
    drain: Drain,
    stop: impl Future,
) -> io::Result<()> {
    proxy.capacity.plan_for(memory, descriptors);
    let (patience, lost) = watch::channel(());
    let workers =
        (0..workers.get()).map(|_| spawn_worker(proxy.clone(), ports.idle_timeout, lost.clone()));
    let (queues, finished): (Vec<_>, Vec<_>) =
        workers.collect::<io::Result<Vec<_>>>()?.into_iter().unzip();

    let mut closing = pin!(async {
        stop.await;
        tracing::info!("stopping once the open requests have finished");
        if proxy.is_only_replica() {
            return drain
                .as_only_replica(|| proxy.metrics.open_requests.get())
                .await;
        }
        proxy.begin_stopping();
        drain.as_one_of_many().await
    });
    let mut turn = 0;
    let time_left = loop {
        let accepted = tokio::select! {
            accepted = ports.accept(&proxy) => accepted,
            time_left = &mut closing => break time_left,
        };
        if let Some(accepted) = accepted {
            queues[turn]
                .send(accepted)
                .map_err(|_| io::Error::other("a worker has died"))?;
            turn = (turn + 1) % queues.len();
        }
    };
    proxy.begin_stopping();
    drop((ports, queues));

    let mut finished = futures_util::future::join_all(finished);
    if timeout(time_left, &mut finished).await.is_err() {
        tracing::warn!("the drain timeout has passed; closing the requests that are still open");
        // They are recorded and charged as they are dropped.
        drop(patience);
        let _stuck = timeout(Duration::from_secs(1), finished).await;
    }
    tokio::join!(
        proxy.meter.leave(),
        proxy.ledger.close(),
        proxy.telemetry.close()
    );
    Ok(())
}

impl TrafficPorts {
    /// The next connection on either port, or `None` if it has been closed at once.
    async fn accept(&self, proxy: &Proxy) -> Option<Accepted> {
        let on_tls_port = async {
            match &self.tls {
                Some(listener) => accept(listener).await,
                None => std::future::pending().await,
            }
        };
        let (stream, acceptor) = tokio::select! {
            (stream, _) = accept(&self.plain) => (stream, None),
            (stream, _) = on_tls_port => (stream, Some(proxy.certificate.acceptor()?)),
        };
        Some(Accepted {
            stream: stream.into_std().ok()?,
            acceptor,
        })
    }
}

pub(crate) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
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
    idle_timeout: Duration,
    mut patience: watch::Receiver<()>,
) -> io::Result<(mpsc::UnboundedSender<Accepted>, oneshot::Receiver<()>)> {
    let (queue, connections) = mpsc::unbounded_channel();
    let (running, finished) = oneshot::channel();
    std::thread::Builder::new()
        .name("worker".into())
        .spawn(move || {
            let _running = running;
            match tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
            {
                Ok(runtime) => runtime.block_on(async {
                    tokio::select! {
                        () = work(proxy, idle_timeout, connections) => {}
                        _ = patience.changed() => {}
                    }
                }),
                Err(error) => tracing::error!(%error, "cannot start a worker"),
            }
        })?;
    Ok((queue, finished))
}

async fn work(
    proxy: Arc<Proxy>,
    idle_timeout: Duration,
    mut connections: mpsc::UnboundedReceiver<Accepted>,
) {
    let serving = Arc::new(Protocols::new(idle_timeout));
    let shedding = Arc::new(Protocols::for_refusals(SHED_TIMEOUT));
    // Each connection holds a receiver. A message tells them to close, and the channel closes with the last of them.
    let closing = watch::Sender::new(());

    while let Some(Accepted { stream, acceptor }) = connections.recv().await {
        let Ok(stream) = prepare(stream) else {
            continue;
        };
        let Ok(place) = proxy.capacity.connections.take(1) else {
            let protocols = shedding.clone();
            let handler = Overloaded(proxy.clone());
            tokio::spawn(async move {
                protocols
                    .serve(stream, acceptor, handler, sleep(SHED_TIMEOUT))
                    .await
            });
            continue;
        };
        let protocols = serving.clone();
        let handler = Traffic::new(proxy.clone(), &stream, acceptor.is_some(), place);
        let mut signal = closing.subscribe();
        tokio::spawn(async move {
            let told_to_close = async {
                let _worker_is_gone = signal.changed().await;
            };
            protocols
                .serve(stream, acceptor, handler, told_to_close)
                .await;
        });
    }
    closing.send_replace(());
    closing.closed().await;
}

fn prepare(stream: std::net::TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    let _unsupported = socket2::SockRef::from(&stream)
        .set_tcp_user_timeout(Some(crate::connection::UNREAD_TIMEOUT));
    TcpStream::from_std(stream)
}
