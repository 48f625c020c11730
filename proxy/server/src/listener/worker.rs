//! The threads that serve requests. Each has a runtime and upstream connections of its own, so a
//! request never changes threads.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use penstock_jobs::Job;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::connection::Protocols;
use super::traffic::{OverloadHandler, TrafficHandler};
use crate::Proxy;

/// How long a connection that will only be refused is kept.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(5);
/// How long workers have to drop their requests, once the drain timeout has passed.
const ABORT_TIMEOUT: Duration = Duration::from_secs(1);

/// A connection on its way to a worker.
pub(super) struct AcceptedConnection {
    pub stream: std::net::TcpStream,
    /// This is set for a connection to the TLS port.
    pub acceptor: Option<TlsAcceptor>,
}

pub(super) struct Workers {
    /// A worker ends when its queue is dropped and its connections have finished.
    queues: Vec<mpsc::UnboundedSender<AcceptedConnection>>,
    next_queue: usize,
    /// Each of these closes when its worker has ended.
    endings: Vec<oneshot::Receiver<()>>,
    /// Dropping this makes the workers drop the requests that are still open.
    abort: watch::Sender<()>,
}

impl Workers {
    pub fn start(proxy: &Arc<Proxy>, count: NonZeroUsize, idle_timeout: Duration) -> Self {
        let mut workers = Self {
            queues: Vec::new(),
            next_queue: 0,
            endings: Vec::new(),
            abort: watch::Sender::new(()),
        };
        for _ in 0..count.get() {
            workers.start_one(proxy.clone(), idle_timeout);
        }
        workers
    }

    fn start_one(&mut self, proxy: Arc<Proxy>, idle_timeout: Duration) {
        let (queue, connections) = mpsc::unbounded_channel();
        let (running, ending) = oneshot::channel();
        let mut abort = self.abort.subscribe();
        Job::essential("worker").spawn_blocking(move || {
            // This outlives the runtime, whose last requests are recorded as it is dropped.
            let _running = running;
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            runtime.block_on(async {
                tokio::select! {
                    () = serve_connections(proxy, idle_timeout, connections) => {}
                    _ = abort.changed() => {}
                }
            });
            Ok(())
        });
        self.queues.push(queue);
        self.endings.push(ending);
    }

    /// Gives a connection to the worker whose turn it is, or to the next if that one has failed.
    pub fn hand_over(&mut self, mut connection: AcceptedConnection) {
        for _ in 0..self.queues.len() {
            let queue = &self.queues[self.next_queue];
            self.next_queue = (self.next_queue + 1) % self.queues.len();
            match queue.send(connection) {
                Ok(()) => return,
                Err(returned) => connection = returned.0,
            }
        }
    }

    /// Waits for the open requests. Those that outlast the time are dropped, and so recorded and
    /// charged like any whose caller has left.
    pub async fn finish_within(self, time: Duration) {
        drop(self.queues);
        let mut all_ended = join_all(self.endings);
        if timeout(time, &mut all_ended).await.is_err() {
            tracing::warn!(
                "the drain timeout has passed; closing the requests that are still open"
            );
            drop(self.abort);
            let _even_if_stuck = timeout(ABORT_TIMEOUT, all_ended).await;
        }
    }
}

async fn serve_connections(
    proxy: Arc<Proxy>,
    idle_timeout: Duration,
    mut connections: mpsc::UnboundedReceiver<AcceptedConnection>,
) {
    let for_serving = Arc::new(Protocols::new(idle_timeout));
    let for_refusals = Arc::new(Protocols::for_refusals(REFUSAL_TIMEOUT));
    // Each connection holds a receiver. A message tells them to close, and the channel closes with
    // the last of them.
    let closing = watch::Sender::new(());

    while let Some(AcceptedConnection { stream, acceptor }) = connections.recv().await {
        let Ok(stream) = register(stream) else {
            continue;
        };
        let Ok(reservation) = proxy.capacity.connections.reserve(1) else {
            let protocols = for_refusals.clone();
            let handler = OverloadHandler(proxy.clone());
            tokio::spawn(async move {
                let time_is_up = sleep(REFUSAL_TIMEOUT);
                protocols.serve(stream, acceptor, handler, time_is_up).await;
            });
            continue;
        };

        let protocols = for_serving.clone();
        let handler = TrafficHandler::new(proxy.clone(), &stream, acceptor.is_some(), reservation);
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

/// Sets a socket's options, and registers it with this worker's runtime.
fn register(stream: std::net::TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    let _unsupported = socket2::SockRef::from(&stream)
        .set_tcp_user_timeout(Some(super::connection::UNREAD_TIMEOUT));
    TcpStream::from_std(stream)
}
