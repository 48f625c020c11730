//! HTTP/2, held to the limits that an HTTP/1.1 connection has.
//!
//! hyper has no idle timeout for it. And a caller who stops reading one stream still acknowledges
//! packets, so the kernel's timeout for unread data never ends that stream. Both timeouts are kept
//! here.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryFutureExt;
use http::header::{COOKIE, HOST};
use http::{HeaderValue, Request, Uri};
use hyper::body::{Body, Frame, SizeHint};
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::connection::{Handler, UNREAD_TIMEOUT};

const MAX_STREAMS: u32 = 256;
const MAX_HEADERS: u32 = 64 << 10;
/// How much of a reply waits in the connection for its caller to read it.
const SEND_BUFFER: usize = 32 << 10;
/// A connection that is to close says so once it has had no open stream for this long.
const QUIET: Duration = Duration::from_secs(1);
/// If it is never that quiet, it says so at the first request after this long.
const BUSY: Duration = Duration::from_secs(10);
/// How long a closing connection with no open stream waits for its caller to acknowledge that.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

tokio::task_local! {
    /// Since when this stream's reply has been waiting for its caller. It is `None` while the
    /// caller waits for the reply.
    static UNREAD_SINCE: Cell<Option<Instant>>;
}

/// Once `closing` resolves or the connection has been idle for too long, it finishes the open
/// streams and takes no more.
pub(crate) async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    handler: impl Handler,
    idle_timeout: Duration,
    closing: impl Future<Output = ()>,
) {
    let (counter, streams) = watch::channel(Streams::default());
    let service = service_fn(move |request| {
        let response = handler.call(as_http1(request));
        response.map_ok(|response| {
            response.map(|body| PacedBody {
                body,
                rest: Bytes::new(),
            })
        })
    });
    let connection = Builder::new(StreamExecutor { counter })
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEADERS)
        .max_send_buf_size(SEND_BUFFER)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = pin!(connection);
    tokio::select! {
        _ended = connection.as_mut() => return,
        () = idle_for(idle_timeout, streams.clone()) => {}
        () = time_to_go_away(closing, streams.clone()) => {}
    }
    connection.as_mut().graceful_shutdown();
    tokio::select! {
        _ended = connection => {}
        () = idle_for(CLOSE_TIMEOUT, streams) => {}
    }
}

#[derive(Clone, Copy, Default)]
struct Streams {
    open: usize,
    started: u64,
}

/// Resolves when no stream has been open for this long.
async fn idle_for(duration: Duration, mut streams: watch::Receiver<Streams>) {
    while streams.wait_for(|streams| streams.open == 0).await.is_ok() {
        if timeout(duration, streams.changed()).await.is_err() {
            return;
        }
    }
}

/// Resolves when a connection that is to close should send its GOAWAY.
///
/// The protocol lets open streams finish after that, but Python's `h2`, and so the vendors' Python
/// SDKs, break them off. It is therefore held back until the connection is quiet, unless the caller
/// goes on sending requests.
async fn time_to_go_away(closing: impl Future<Output = ()>, mut streams: watch::Receiver<Streams>) {
    closing.await;
    let quiet = idle_for(QUIET, streams.clone());
    let still_busy = async {
        sleep(BUSY).await;
        let so_far = streams.borrow().started;
        let _connection_is_gone = streams
            .wait_for(|streams| streams.started > so_far)
            .await
            .is_err();
    };
    tokio::select! {
        () = quiet => {}
        () = still_busy => {}
    }
}

/// Gives a request the shape that it would have in HTTP/1.1, so that nothing behind the listener
/// has to know of two.
fn as_http1<B>(mut request: Request<B>) -> Request<B> {
    let authority = request
        .uri()
        .authority()
        .and_then(|authority| HeaderValue::from_str(authority.as_str()).ok());
    if let Some(authority) = authority {
        request.headers_mut().insert(HOST, authority);
    }
    if let Some(path) = request.uri().path_and_query().cloned() {
        *request.uri_mut() = Uri::from(path);
    }
    // HTTP/2 may send each cookie as a header of its own.
    let cookies: Vec<_> = request
        .headers()
        .get_all(COOKIE)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        request.headers_mut().insert(COOKIE, joined);
    }
    request
}

/// Runs each stream as a task, counts it, and ends it if its caller stops reading.
#[derive(Clone)]
struct StreamExecutor {
    counter: watch::Sender<Streams>,
}

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for StreamExecutor {
    fn execute(&self, stream: F) {
        let open = OpenStream::new(self.counter.clone());
        tokio::spawn(UNREAD_SINCE.scope(Cell::new(None), async move {
            let _until_it_ends = open;
            tokio::select! {
                _ended = stream => {}
                () = left_unread() => {}
            }
        }));
    }
}

struct OpenStream(watch::Sender<Streams>);

impl OpenStream {
    fn new(counter: watch::Sender<Streams>) -> Self {
        counter.send_modify(|streams| {
            streams.open += 1;
            streams.started += 1;
        });
        Self(counter)
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.0.send_modify(|streams| streams.open -= 1);
    }
}

/// Resolves when this task's reply has waited too long for its caller.
async fn left_unread() {
    loop {
        let waited = UNREAD_SINCE
            .with(Cell::get)
            .map_or(Duration::ZERO, |since| since.elapsed());
        if waited >= UNREAD_TIMEOUT {
            return;
        }
        sleep(UNREAD_TIMEOUT - waited).await;
    }
}

/// A reply that is handed over in small pieces. hyper asks for the next only when its caller has
/// taken the last, so the time between two calls is how long the caller has not been reading.
struct PacedBody<B> {
    body: B,
    rest: Bytes,
}

impl<B: Body<Data = Bytes> + Unpin> Body for PacedBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        if self.rest.is_empty() {
            UNREAD_SINCE.with(|since| since.set(None));
            match ready!(Pin::new(&mut self.body).poll_frame(cx)) {
                Some(Ok(frame)) => match frame.into_data() {
                    Ok(data) => self.rest = data,
                    Err(trailers) => return Poll::Ready(Some(Ok(trailers))),
                },
                ended => return Poll::Ready(ended),
            }
        }
        UNREAD_SINCE.with(|since| since.set(Some(Instant::now())));
        let length = self.rest.len().min(SEND_BUFFER);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(length)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        match self.body.size_hint().exact() {
            Some(length) => SizeHint::with_exact(length + self.rest.len() as u64),
            None => SizeHint::default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use http::Response;
    use http_body_util::{BodyExt, Empty, Full};
    use hyper::body::Incoming;
    use hyper::client::conn::http2::{SendRequest, handshake};
    use hyper_util::rt::TokioExecutor;
    use tokio::task::JoinHandle;

    use super::*;

    const IDLE_TIMEOUT: Duration = Duration::from_secs(700);
    /// More than the client's window for one stream.
    const LARGE: usize = 8 << 20;

    /// Answers with a large body, after as many seconds as the path says.
    struct SlowAndLarge;

    impl Handler for SlowAndLarge {
        type Body = Full<Bytes>;

        fn call(
            &self,
            request: Request<Incoming>,
        ) -> impl Future<Output = Result<Response<Self::Body>, Infallible>> + Send + use<> {
            let delay = Duration::from_secs(request.uri().path()[1..].parse().unwrap());
            async move {
                sleep(delay).await;
                Ok(Response::new(Full::from(vec![0; LARGE])))
            }
        }
    }

    /// The server tells the connection to close after this long.
    async fn connect(closes_in: Duration) -> (SendRequest<Empty<Bytes>>, JoinHandle<()>) {
        let (near, far) = tokio::io::duplex(64 << 10);
        let server = tokio::spawn(serve(far, SlowAndLarge, IDLE_TIMEOUT, sleep(closes_in)));
        let (client, connection) = handshake(TokioExecutor::new(), TokioIo::new(near))
            .await
            .unwrap();
        tokio::spawn(connection);
        (client, server)
    }

    async fn get(client: &mut SendRequest<Empty<Bytes>>, delay_seconds: u64) -> Incoming {
        let request = Request::get(format!("https://llm.test/{delay_seconds}"))
            .body(Empty::new())
            .unwrap();
        client.send_request(request).await.unwrap().into_body()
    }

    #[tokio::test(start_paused = true)]
    async fn a_connection_is_closed_when_it_is_idle_but_not_while_a_reply_is_slow() {
        let (mut client, server) = connect(Duration::MAX).await;
        let body = get(&mut client, 2 * IDLE_TIMEOUT.as_secs()).await;
        assert_eq!(body.collect().await.unwrap().to_bytes().len(), LARGE);

        let idle_since = Instant::now();
        server.await.unwrap();
        assert!((IDLE_TIMEOUT..=IDLE_TIMEOUT + CLOSE_TIMEOUT).contains(&idle_since.elapsed()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_stream_that_is_left_unread_ends_and_its_connection_goes_on() {
        let (mut client, _server) = connect(Duration::MAX).await;
        let read_late = get(&mut client, 0).await;
        sleep(UNREAD_TIMEOUT / 2).await;
        assert!(read_late.collect().await.is_ok());

        let read_too_late = get(&mut client, 0).await;
        sleep(UNREAD_TIMEOUT * 2).await;
        assert!(read_too_late.collect().await.is_err());
        assert!(get(&mut client, 0).await.collect().await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn a_caller_who_is_never_quiet_is_sent_away_without_losing_a_request() {
        let (mut client, server) = connect(Duration::ZERO).await;
        let mut slow_client = client.clone();
        let slow =
            tokio::spawn(async move { get(&mut slow_client, 60).await.collect().await.is_ok() });
        sleep(2 * BUSY).await;
        assert!(get(&mut client, 0).await.collect().await.is_ok());

        let too_late = Request::get("https://llm.test/0")
            .body(Empty::new())
            .unwrap();
        assert!(client.send_request(too_late).await.is_err());
        assert!(slow.await.unwrap());
        server.await.unwrap();
    }

    #[test]
    fn a_request_gets_a_host_a_bare_path_and_one_cookie_header() {
        let request = Request::get("https://llm.test:8443/ui?page=2")
            .header(COOKIE, "a=1")
            .header(COOKIE, "b=2");
        let request = as_http1(request.body(()).unwrap());
        assert_eq!(request.uri(), "/ui?page=2");
        assert_eq!(request.headers()[HOST], "llm.test:8443");
        assert_eq!(
            request.headers().get_all(COOKIE).iter().collect::<Vec<_>>(),
            ["a=1; b=2"]
        );
    }
}
