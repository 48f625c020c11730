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

/// Far enough to mean never, and near enough for any clock.
const NEVER: Duration = Duration::from_secs(365 * 86_400);

/// When a reply must have started.
#[derive(Clone, Copy)]
pub(crate) struct Deadline(Instant, Duration);

impl Deadline {
    pub fn after(timeout: Duration) -> Self {
        Self(Instant::now() + timeout.min(NEVER), timeout)
    }

    pub async fn bound<T>(self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        timeout_at(self.0, work)
            .await
            .map_err(|_| Error::timed_out("did not answer within", self.1))?
    }
}

pub(crate) struct Source {
    stream: Option<BoxStream<'static, Result<Bytes, Error>>>,
    peeked: Option<Bytes>,
    idle_timeout: Duration,
    timer: Option<Pin<Box<Sleep>>>,
    /// Whether the timer is counting the present silence.
    armed: bool,
}

impl Source {
    pub fn new(body: Body, idle_timeout: Duration) -> Self {
        Self {
            stream: Some(body.into_stream()),
            peeked: None,
            idle_timeout: idle_timeout.min(NEVER),
            timer: None,
            armed: false,
        }
    }

    /// For a body that is read within an attempt's deadline.
    pub async fn read_all(body: Body, limit: usize) -> Result<Bytes, Error> {
        Self::new(body, NEVER).collect(limit).await
    }

    pub fn shorten_idle_timeout(&mut self, timeout: Duration) {
        self.idle_timeout = self.idle_timeout.min(timeout);
    }

    /// The next piece if there is one, without starting the clock.
    pub fn poll_arrived(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Error>> {
        let (None, Some(stream)) = (&self.peeked, &mut self.stream) else {
            return Poll::Ready(Ok(self.peeked.take()));
        };
        let piece = ready!(stream.poll_next_unpin(cx)).transpose();
        self.armed = false;
        if !matches!(piece, Ok(Some(_))) {
            self.stream = None;
        }
        Poll::Ready(piece)
    }

    /// Counts a silence, and fails when it has lasted too long.
    pub fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<Error> {
        let timer = self
            .timer
            .get_or_insert_with(|| Box::pin(sleep(self.idle_timeout)));
        if !std::mem::replace(&mut self.armed, true) {
            timer.as_mut().reset(Instant::now() + self.idle_timeout);
        }
        ready!(timer.as_mut().poll(cx));
        self.stream = None;
        Poll::Ready(Error::timed_out("was silent for", self.idle_timeout))
    }

    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Error>> {
        match self.poll_arrived(cx) {
            Poll::Pending => self.poll_silence(cx).map(Err),
            piece => piece,
        }
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        poll_fn(|cx| self.poll_next(cx)).await
    }

    /// Waits for the first piece and keeps it.
    pub async fn started(&mut self) -> Result<(), Error> {
        self.peeked = self.next().await?;
        Ok(())
    }

    pub async fn collect(&mut self, limit: usize) -> Result<Bytes, Error> {
        let Some(first) = self.next().await? else {
            return Ok(Bytes::new());
        };
        let Some(second) = self.next().await? else {
            return Ok(first);
        };
        let mut all = BytesMut::from(&first[..]);
        let mut next = Some(second);
        while let Some(piece) = next {
            if all.len() + piece.len() > limit {
                return Err(Error::bad_reply(format_args!(
                    "it is larger than {} MiB",
                    limit >> 20
                )));
            }
            all.extend_from_slice(&piece);
            next = self.next().await?;
        }
        Ok(all.freeze())
    }
}
