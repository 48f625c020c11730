//! Passes a stream of events on, whole events at a time, and makes sure that it ends in its marker
//! or in an error.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use penstock_protocol::{Fault, Frame, Framer, Framing, MAX_FRAME, Seen, Watcher, error_event};

use crate::attempt::error_from_fault;
use crate::body_reader::BodyReader;
use crate::driver::UpstreamBilling;
use crate::redact::SecretRedactor;
use crate::{Api, Attempt, Credential, Engine, Error, Outcome, Report};

/// How long an opening event is held in case an error follows it. Output is never held.
const OPENING_GRACE: Duration = Duration::from_millis(200);
/// How long a finished stream gets to close, so that its connection can be used again.
const CLOSING_GRACE: Duration = Duration::from_secs(1);
/// How long the usage is waited for, after a caller has left with what may be the whole answer.
const USAGE_GRACE: Duration = Duration::from_secs(10);
const MAX_WRITE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum StreamStage {
    /// No event has arrived.
    Waiting,
    /// Only events that precede the output have arrived.
    Opened,
    /// Output has arrived.
    Flowing,
    /// The end marker or the provider's own error has been seen.
    Ended,
}

/// The error that ended a stream.
struct StreamFailure {
    error: Error,
    before_output: bool,
}

/// Reads a provider's events and queues them for the caller.
pub(crate) struct EventForwarder {
    reader: BodyReader,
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
    stage: StreamStage,
    /// The events that the caller has not been given yet.
    out: BytesMut,
    closed: bool,
    /// Whether the task has yielded to the connection since the last read.
    yielded: bool,
    /// How long to read on for the usage if the caller leaves.
    read_after_cancel: Option<Duration>,
    /// This is set for a stream that is translated.
    pub upstream_billing: Option<UpstreamBilling>,
    failure: Option<StreamFailure>,
}

impl EventForwarder {
    pub fn new(
        engine: &Engine,
        attempt: &Attempt<'_>,
        reader: BodyReader,
        framing: Framing,
    ) -> Self {
        let request = attempt.request();
        Self {
            reader,
            framer: Framer::new(framing),
            watcher: Watcher::new(request.api),
            api: request.api,
            engine: engine.clone(),
            account: attempt.target.account(),
            credential: attempt.target.credential.clone(),
            hide_usage: request.payload.usage_options(request.api).is_some(),
            hiding: false,
            stage: StreamStage::Waiting,
            out: BytesMut::new(),
            closed: false,
            yielded: false,
            read_after_cancel: attempt.provider().upstream().read_after_cancel,
            upstream_billing: None,
            failure: None,
        }
    }

    pub async fn wait_for_first_event(&mut self) -> Result<(), Error> {
        self.read_until(StreamStage::Opened).await;
        self.early_failure()
    }

    /// Gives an overloaded provider a moment to say so after its opening event, while another
    /// attempt is possible.
    pub async fn wait_for_first_output(&mut self, has_successor: bool) -> Result<(), Error> {
        if has_successor && self.stage < StreamStage::Flowing {
            let _still_thinking =
                tokio::time::timeout(OPENING_GRACE, self.read_until(StreamStage::Flowing)).await;
        }
        self.early_failure()
    }

    async fn read_until(&mut self, stage: StreamStage) {
        while self.stage < stage && !self.closed {
            let read = self.reader.next().await;
            self.handle_read(read);
            if self.stage < stage && self.out.len() > MAX_FRAME {
                self.close(Error::bad_reply(
                    "it has 16 MiB of comments before its first event",
                ));
            }
        }
    }

    /// Takes the failure if it came before any output and another attempt may succeed.
    fn early_failure(&mut self) -> Result<(), Error> {
        let can_retry =
            |failure: &mut StreamFailure| failure.before_output && failure.error.is_retryable();
        match self.failure.take_if(can_retry) {
            Some(failure) => Err(failure.error.with_usage(self.watcher.usage())),
            None => Ok(()),
        }
    }

    /// Returns the events that have arrived, as one write. It never waits for more while it holds
    /// some.
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Bytes>> {
        while !self.closed && self.out.len() < MAX_WRITE_BYTES {
            match self.reader.poll_arrived(cx) {
                Poll::Ready(read) => self.handle_read(read),
                Poll::Pending if self.out.is_empty() => {
                    let silence = ready!(self.reader.poll_idle_timeout(cx));
                    self.close(silence);
                }
                // The connection's task hands over one chunk each time that it runs, so let it run
                // before concluding that nothing more has arrived. One write in place of many is
                // most of a stream's cost.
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

    /// Returns how long to read on for the usage once the caller has left, if at all.
    pub fn time_to_read_on(&self) -> Option<Duration> {
        let grace = self.watcher.may_be_complete().then_some(USAGE_GRACE);
        self.read_after_cancel.max(grace)
    }

    /// Reads to the end, and keeps none of it. Unless the Provider has `readAfterCancel`, it gives
    /// up when the model turns out to be writing still.
    pub async fn read_on_for_usage(&mut self) {
        while self.stage < StreamStage::Ended && self.time_to_read_on().is_some() {
            let read = self.reader.next().await;
            self.handle_read(read);
            self.out.clear();
        }
    }

    /// Writes the tokens that the stream has used so far into the report.
    pub fn report_usage(&self, report: &mut Report) {
        report.usage = self.watcher.usage();
        if let Some(billing) = &self.upstream_billing {
            billing.restore(&mut report.usage);
        }
        report.uncounted_output = self.watcher.estimated_output();
    }

    /// Returns how the stream ended, once it has.
    pub fn outcome(&self) -> Option<Outcome> {
        match &self.failure {
            Some(failure) => Some(Outcome::Failed(failure.error.code())),
            None if self.stage == StreamStage::Ended => Some(Outcome::Ok),
            None => None,
        }
    }

    /// Handles the result of one read: a chunk, the end of the body, or an error.
    fn handle_read(&mut self, read: Result<Option<Bytes>, Error>) {
        self.yielded = false;
        match read {
            Ok(Some(chunk)) => self.handle_chunk(&chunk),
            Ok(None) => {
                if let Some(unfinished) = self.framer.finish() {
                    self.forward_frame(&unfinished, false);
                }
                let message = "the provider's stream ended before its end marker";
                self.close(Error::new(502, "upstream_cut", message));
            }
            Err(error) => self.close(error),
        }
    }

    fn handle_chunk(&mut self, chunk: &[u8]) {
        self.framer.push(chunk);
        loop {
            match self.framer.pop() {
                Ok(Some(frame)) => self.forward_frame(&frame, true),
                Ok(None) => return,
                Err(too_long) => {
                    self.close(Error::bad_reply(too_long));
                    return;
                }
            }
        }
    }

    /// Notes what a frame means, and queues it for the caller unless it is to be hidden.
    fn forward_frame(&mut self, frame: &Frame, is_complete: bool) {
        let seen = self.watcher.frame(frame);
        self.engine
            .issuers()
            .remember(self.watcher.take_issued(), self.account);

        let is_unwanted_usage = self.hide_usage && seen == Seen::UsageOnly;
        let ends_hidden_frame = self.hiding && frame.bytes == b"\n"[..];
        self.hiding = is_unwanted_usage || ends_hidden_frame;

        let stage = match seen {
            Seen::Error(fault) => {
                self.forward_error(frame, &fault, is_complete);
                return;
            }
            Seen::End => StreamStage::Ended,
            // Half an event would spoil the error that follows it.
            _ if !is_complete && self.stage < StreamStage::Ended => return,
            Seen::Filler => StreamStage::Waiting,
            Seen::Opening => StreamStage::Opened,
            _ => StreamStage::Flowing,
        };
        self.advance(stage);
        if !self.hiding {
            self.out.extend_from_slice(&frame.bytes);
        }
    }

    /// Queues the provider's own error event, without the credential, and ends the stream.
    fn forward_error(&mut self, frame: &Frame, fault: &Fault, is_complete: bool) {
        let secret = self.credential.secret();
        if self.failure.is_none() {
            self.failure = Some(self.failure_now(error_from_fault(secret, fault)));
        }

        self.out
            .extend_from_slice(&SecretRedactor::hide(secret, &frame.bytes));
        if !is_complete {
            // An SDK ignores an event that lacks its blank line.
            self.out.extend_from_slice(b"\n\n");
        }
        self.advance(StreamStage::Ended);
    }

    fn failure_now(&self, error: Error) -> StreamFailure {
        StreamFailure {
            error,
            before_output: self.stage < StreamStage::Flowing,
        }
    }

    fn advance(&mut self, stage: StreamStage) {
        if stage > self.stage {
            self.stage = stage;
        }
        if stage == StreamStage::Ended {
            self.reader.shorten_idle_timeout(CLOSING_GRACE);
        }
    }

    /// Stops reading. Unless the stream has ended properly, this error is its last event.
    fn close(&mut self, error: Error) {
        self.closed = true;
        if self.stage < StreamStage::Ended {
            self.out.extend_from_slice(&error_event(
                self.api,
                error.status().as_u16(),
                error.code(),
                error.message(),
            ));
            self.failure = Some(self.failure_now(error));
            self.stage = StreamStage::Ended;
        }
    }
}
