//! The reply that a caller gets, as a stream of bytes or as an HTTP response.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, TryStreamExt};
use http::{HeaderMap, Response, StatusCode};
use http_body::{Frame, SizeHint};
use penstock_snapshot::Endpoint;

use crate::body_reader::BodyReader;
use crate::event_forwarder::EventForwarder;
use crate::redact::SecretRedactor;
use crate::report::ReportWriter;
use crate::{Error, Outcome, Report, Usage, headers};

/// Output that the provider did not count is estimated at this rate.
const BYTES_PER_TOKEN: u64 = 4;

/// A reply that no other attempt will replace.
pub(crate) struct AcceptedReply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub content: ReplyContent,
}

pub(crate) enum ReplyContent {
    /// The body has been read to its end.
    Whole(Bytes, Option<Usage>),
    Events(Box<EventForwarder>),
    /// The body is passed on without being parsed.
    Raw(BodyReader, Option<SecretRedactor>),
}

/// A provider's answer, in the format of the request. As a [`Stream`] it gives the body's pieces.
///
/// A stream of events that breaks ends in an error event, and its report says so. Any other body
/// ends in an `Err`.
pub struct Reply {
    status: StatusCode,
    headers: HeaderMap,
    content: ReplyContent,
    reporter: ReportWriter,
}

impl Reply {
    pub(crate) fn new(accepted: AcceptedReply, mut reporter: ReportWriter) -> Self {
        let AcceptedReply {
            status,
            mut headers,
            content,
        } = accepted;
        if let ReplyContent::Whole(body, usage) = &content {
            let report = &mut reporter.report;
            let is_text = report
                .api
                .is_some_and(|api| api.endpoint() == Endpoint::Chat);
            report.usage = *usage;
            if usage.is_none() && is_text {
                report.uncounted_output = body.len() as u64 / BYTES_PER_TOKEN;
            }
            reporter.report_piece(body);
            reporter.finish(Outcome::Ok);
        }

        headers::add_report_headers(&reporter.report, &mut headers);
        Self {
            status,
            headers,
            content,
            reporter,
        }
    }

    /// Returns the provider's status.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// Returns the provider's headers that a caller may see, and the `x-penstock-*` ones.
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// Returns the report so far. A stream's is complete once the stream has been read to its end.
    pub fn report(&self) -> &Report {
        &self.reporter.report
    }

    /// Reads the rest of the body.
    pub async fn bytes(&mut self) -> Result<Bytes, Error> {
        let mut all = BytesMut::new();
        while let Some(piece) = self.try_next().await? {
            all.extend_from_slice(&piece);
        }
        Ok(all.freeze())
    }

    /// Converts this into the response for an HTTP server to send.
    pub fn into_response(mut self) -> Response<ReplyBody> {
        let status = self.status;
        let headers = std::mem::take(&mut self.headers);
        let body = match &mut self.content {
            ReplyContent::Whole(bytes, _) => ReplyBody::from(std::mem::take(bytes)),
            ReplyContent::Events(_) | ReplyContent::Raw(..) => {
                ReplyBody(Pieces::Many(Box::new(self)))
            }
        };

        let mut response = Response::new(body);
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        response
    }
}

impl Stream for Reply {
    type Item = Result<Bytes, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self {
            content, reporter, ..
        } = self.get_mut();
        let item = match content {
            ReplyContent::Whole(bytes, _) if bytes.is_empty() => None,
            ReplyContent::Whole(bytes, _) => Some(Ok(std::mem::take(bytes))),
            ReplyContent::Events(events) => {
                let piece = ready!(events.poll_next(cx));
                if let Some(piece) = &piece {
                    reporter.report_piece(piece);
                }
                // The report ends before the caller has the last event, so that its next request
                // finds this one settled.
                if let Some(outcome) = events.outcome() {
                    events.report_usage(&mut reporter.report);
                    reporter.finish(outcome);
                }
                piece.map(Ok)
            }
            ReplyContent::Raw(reader, redactor) => {
                let read = ready!(reader.poll_next(cx));
                next_raw_piece(read, redactor, reporter).transpose()
            }
        };
        Poll::Ready(item)
    }
}

/// Turns one read of a raw body into what the caller gets, and ends the report with the body.
fn next_raw_piece(
    read: Result<Option<Bytes>, Error>,
    redactor: &mut Option<SecretRedactor>,
    reporter: &mut ReportWriter,
) -> Result<Option<Bytes>, Error> {
    match read {
        Ok(Some(piece)) => match redactor {
            Some(redactor) => Ok(Some(redactor.push(&piece))),
            None => Ok(Some(piece)),
        },
        Ok(None) => {
            reporter.finish(Outcome::Ok);
            let held_back = redactor.take().map(SecretRedactor::finish);
            Ok(held_back.filter(|rest| !rest.is_empty()))
        }
        Err(error) => {
            reporter.finish(Outcome::Failed(error.code()));
            Err(error)
        }
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        let empty = ReplyContent::Whole(Bytes::new(), None);
        let ReplyContent::Events(mut events) = std::mem::replace(&mut self.content, empty) else {
            return;
        };
        events.report_usage(&mut self.reporter.report);

        if let Some(outcome) = events.outcome() {
            self.reporter.finish(outcome);
        } else if let Some(timeout) = events.time_to_read_on()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            // The caller has left, but the usage comes at the end of the stream.
            let mut reporter = self.reporter.hand_over();
            runtime.spawn(async move {
                let _ended_or_not = tokio::time::timeout(timeout, events.read_on_for_usage()).await;
                events.report_usage(&mut reporter.report);
                reporter.finish(Outcome::Cancelled);
            });
        } else {
            self.reporter.finish(Outcome::Cancelled);
        }
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reply")
            .field("status", &self.status)
            .field("report", self.report())
            .finish_non_exhaustive()
    }
}

/// The body of a reply, for hyper, axum or any other server that takes an [`http_body::Body`].
#[derive(Debug)]
pub struct ReplyBody(Pieces);

#[derive(Debug)]
enum Pieces {
    One(Bytes),
    Many(Box<Reply>),
}

impl From<Bytes> for ReplyBody {
    fn from(bytes: Bytes) -> Self {
        Self(Pieces::One(bytes))
    }
}

impl http_body::Body for ReplyBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        match &mut self.get_mut().0 {
            Pieces::One(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
            }
            Pieces::Many(reply) => Pin::new(reply).poll_next(cx).map_ok(Frame::data),
        }
    }

    fn is_end_stream(&self) -> bool {
        matches!(&self.0, Pieces::One(bytes) if bytes.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Pieces::One(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Pieces::Many(_) => SizeHint::default(),
        }
    }
}
