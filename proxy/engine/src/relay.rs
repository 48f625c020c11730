//! Passes a stream of events on, whole events at a time, and makes sure that it ends in its marker or in an error.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use penstock_protocol::{Frame, Framer, Framing, MAX_FRAME, Seen, Watcher, error_event};

use crate::attempt::in_band;
use crate::redact::Redactor;
use crate::source::Source;
use crate::{Api, Attempt, Credential, Engine, Error, Outcome, Report};

/// How long an opening event is held in case an error follows it. Output is never held.
const OPENING_GRACE: Duration = Duration::from_millis(200);
/// How long a finished stream gets to close, so that its connection can be used again.
const CLOSING_GRACE: Duration = Duration::from_secs(1);
const MAX_WRITE: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Stage {
    Waiting,
    Opened,
    Flowing,
    /// The end marker or the provider's own error has been seen.
    Ended,
}

pub(crate) struct Relay {
    source: Source,
    framer: Framer,
    watcher: Watcher,
    api: Api,
    engine: Engine,
    account: u64,
    credential: Credential,
    /// The caller did not ask for the usage chunk.
    hide_usage: bool,
    /// The last frame was hidden, so the LF of its CRLF is too.
    hiding: bool,
    stage: Stage,
    out: BytesMut,
    closed: bool,
    yielded: bool,
    /// How long to read on for the usage if the caller leaves.
    pub read_after_cancel: Option<Duration>,
    /// The error that ended the stream, and whether it came before any output.
    failure: Option<(Error, bool)>,
}

impl Relay {
    pub fn new(engine: &Engine, attempt: &Attempt<'_>, source: Source, framing: Framing) -> Self {
        let request = attempt.request();
        Self {
            source,
            framer: Framer::new(framing),
            watcher: Watcher::new(request.api),
            api: request.api,
            engine: engine.clone(),
            account: attempt.target.account(),
            credential: attempt.target.credential.clone(),
            hide_usage: request.payload.usage_options(request.api).is_some(),
            hiding: false,
            stage: Stage::Waiting,
            out: BytesMut::new(),
            closed: false,
            yielded: false,
            read_after_cancel: attempt.provider().upstream().read_after_cancel,
            failure: None,
        }
    }

    pub async fn first_event(&mut self) -> Result<(), Error> {
        self.read_until(Stage::Opened).await;
        self.early_failure()
    }

    /// Gives an overloaded provider a moment to say so after its opening event, while another attempt is possible.
    pub async fn first_output(&mut self, has_successor: bool) -> Result<(), Error> {
        if has_successor && self.stage < Stage::Flowing {
            let _still_thinking =
                tokio::time::timeout(OPENING_GRACE, self.read_until(Stage::Flowing)).await;
        }
        self.early_failure()
    }

    async fn read_until(&mut self, stage: Stage) {
        while self.stage < stage && !self.closed {
            let read = self.source.next().await;
            self.absorb(read);
            if self.stage < stage && self.out.len() > MAX_FRAME {
                self.close(Error::bad_reply(
                    "it has 16 MiB of comments before its first event",
                ));
            }
        }
    }

    fn early_failure(&mut self) -> Result<(), Error> {
        self.failure
            .take_if(|(error, early)| *early && error.is_retryable())
            .map_or(Ok(()), |(error, _)| Err(error))
    }

    /// The events that have arrived, as one write. It never waits for more while it holds some.
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Bytes>> {
        while !self.closed && self.out.len() < MAX_WRITE {
            match self.source.poll_arrived(cx) {
                Poll::Ready(read) => self.absorb(read),
                Poll::Pending if self.out.is_empty() => {
                    let silence = ready!(self.source.poll_silence(cx));
                    self.close(silence);
                }
                // The connection's task hands over one chunk each time that it runs, so let it run before concluding
                // that nothing more has arrived. One write in place of many is most of a stream's cost.
                Poll::Pending if !self.yielded => {
                    self.yielded = true;
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                Poll::Pending => break,
            }
        }
        self.yielded = false;
        Poll::Ready((!self.out.is_empty()).then(|| self.out.split().freeze()))
    }

    /// Reads to the end, and keeps none of it.
    pub async fn discard(&mut self) {
        while self.stage < Stage::Ended {
            let read = self.source.next().await;
            self.absorb(read);
            self.out.clear();
        }
    }

    pub fn count(&self, report: &mut Report) {
        (report.usage, report.uncounted_output) =
            (self.watcher.usage(), self.watcher.estimated_output());
    }

    /// How the stream ended, once it has.
    pub fn outcome(&self) -> Option<Outcome> {
        let failed = self
            .failure
            .as_ref()
            .map(|(error, _)| Outcome::Failed(error.code()));
        failed.or((self.stage == Stage::Ended).then_some(Outcome::Ok))
    }

    fn absorb(&mut self, read: Result<Option<Bytes>, Error>) {
        self.yielded = false;
        match read {
            Ok(Some(bytes)) => {
                self.framer.push(&bytes);
                loop {
                    match self.framer.pop() {
                        Ok(Some(frame)) => self.pass(&frame, true),
                        Ok(None) => break,
                        Err(too_long) => break self.close(Error::bad_reply(too_long)),
                    }
                }
            }
            Ok(None) => {
                if let Some(unfinished) = self.framer.finish() {
                    self.pass(&unfinished, false);
                }
                self.close(Error::new(
                    502,
                    "upstream_cut",
                    "the provider's stream ended before its end marker",
                ));
            }
            Err(error) => self.close(error),
        }
    }

    fn pass(&mut self, frame: &Frame, whole: bool) {
        let seen = self.watcher.frame(frame);
        self.engine
            .pins()
            .remember(self.watcher.take_issued(), self.account);
        self.hiding = (self.hide_usage && seen == Seen::UsageOnly)
            || (self.hiding && frame.bytes == b"\n"[..]);
        let stage = match seen {
            Seen::Error(fault) => {
                let secret = self.credential.secret();
                self.failure
                    .get_or_insert((in_band(secret, &fault), self.stage < Stage::Flowing));
                self.out
                    .extend_from_slice(&Redactor::hide(secret, &frame.bytes));
                // An SDK ignores an event that lacks its blank line.
                self.out
                    .extend_from_slice(if whole { b"" } else { b"\n\n" });
                return self.advance(Stage::Ended);
            }
            Seen::End => Stage::Ended,
            // Half an event would spoil the error that follows it.
            _ if !whole && self.stage < Stage::Ended => return,
            Seen::Filler => Stage::Waiting,
            Seen::Opening => Stage::Opened,
            _ => Stage::Flowing,
        };
        self.advance(stage);
        if !self.hiding {
            self.out.extend_from_slice(&frame.bytes);
        }
    }

    fn advance(&mut self, stage: Stage) {
        if stage > self.stage {
            self.stage = stage;
        }
        if stage == Stage::Ended {
            self.source.shorten_idle_timeout(CLOSING_GRACE);
        }
    }

    /// Stops reading. Unless the stream has ended properly, this error is its last event.
    fn close(&mut self, error: Error) {
        self.closed = true;
        if self.stage < Stage::Ended {
            self.out.extend_from_slice(&error_event(
                self.api,
                error.status().as_u16(),
                error.code(),
                error.message(),
            ));
            self.failure = Some((error, self.stage < Stage::Flowing));
            self.stage = Stage::Ended;
        }
    }
}
