//! Reads a provider's body under a deadline and an idle timeout.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::time::{Instant, Sleep, sleep, timeout_at};

use crate::{Body, Error};

/// This is far enough to mean never, and near enough for any clock.
const NEVER: Duration = Duration::from_secs(365 * 86_400);

/// The time by which a reply must have started.
#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    at: Instant,
    /// The timeout as it was configured, for the error's message.
    timeout: Duration,
}

impl Deadline {
    pub fn after(timeout: Duration) -> Self {
        Self {
            at: Instant::now() + timeout.min(NEVER),
            timeout,
        }
    }

    /// Runs `work`, and fails if it has not finished by the deadline.
    pub async fn enforce<T>(
        self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        timeout_at(self.at, work)
            .await
            .map_err(|_| Error::timed_out("did not answer within", self.timeout))?
    }
}

/// Reads a body chunk by chunk, and fails when it stays silent for too long.
pub(crate) struct BodyReader {
    stream: Option<BoxStream<'static, Result<Bytes, Error>>>,
    peeked: Option<Bytes>,
    idle_timeout: Duration,
    timer: Option<Pin<Box<Sleep>>>,
    /// Whether the timer is counting the present silence.
    is_timer_running: bool,
}

impl BodyReader {
    pub fn new(body: Body, idle_timeout: Duration) -> Self {
        Self {
            stream: Some(body.into_stream()),
            peeked: None,
            idle_timeout: idle_timeout.min(NEVER),
            timer: None,
            is_timer_running: false,
        }
    }

    /// Reads a whole body without an idle timeout, for a caller that has a deadline of its own.
    pub async fn read_all(body: Body, limit: usize) -> Result<Bytes, Error> {
        Self::new(body, NEVER).collect(limit).await
    }

    pub fn shorten_idle_timeout(&mut self, timeout: Duration) {
        self.idle_timeout = self.idle_timeout.min(timeout);
    }

    /// Returns the next chunk if there is one, without starting the clock.
    pub fn poll_arrived(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Error>> {
        if let Some(chunk) = self.peeked.take() {
            return Poll::Ready(Ok(Some(chunk)));
        }
        let Some(stream) = &mut self.stream else {
            return Poll::Ready(Ok(None));
        };

        let chunk = ready!(stream.poll_next_unpin(cx)).transpose();
        self.is_timer_running = false;
        if !matches!(chunk, Ok(Some(_))) {
            self.stream = None;
        }
        Poll::Ready(chunk)
    }

    /// Counts a silence, and fails when it has lasted too long.
    pub fn poll_idle_timeout(&mut self, cx: &mut Context<'_>) -> Poll<Error> {
        let timer = self
            .timer
            .get_or_insert_with(|| Box::pin(sleep(self.idle_timeout)));
        if !self.is_timer_running {
            self.is_timer_running = true;
            timer.as_mut().reset(Instant::now() + self.idle_timeout);
        }
        ready!(timer.as_mut().poll(cx));
        self.stream = None;
        Poll::Ready(Error::timed_out("was silent for", self.idle_timeout))
    }

    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Error>> {
        match self.poll_arrived(cx) {
            Poll::Pending => self.poll_idle_timeout(cx).map(Err),
            chunk => chunk,
        }
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        poll_fn(|cx| self.poll_next(cx)).await
    }

    /// Waits for the first chunk and keeps it.
    pub async fn wait_for_first_chunk(&mut self) -> Result<(), Error> {
        self.peeked = self.next().await?;
        Ok(())
    }

    /// Reads the rest of the body. A body that comes in one chunk is not copied.
    pub async fn collect(&mut self, limit: usize) -> Result<Bytes, Error> {
        let Some(first) = self.next().await? else {
            return Ok(Bytes::new());
        };
        let Some(second) = self.next().await? else {
            return Ok(first);
        };

        let mut all = BytesMut::from(&first[..]);
        let mut next = Some(second);
        while let Some(chunk) = next {
            if all.len() + chunk.len() > limit {
                return Err(Error::bad_reply(format_args!(
                    "it is larger than {} MiB",
                    limit >> 20
                )));
            }
            all.extend_from_slice(&chunk);
            next = self.next().await?;
        }
        Ok(all.freeze())
    }
}
