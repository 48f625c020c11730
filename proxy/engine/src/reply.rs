use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, TryStreamExt};
use http::{HeaderMap, Response, StatusCode};
use http_body::{Frame, SizeHint};
use penstock_snapshot::Endpoint;

use crate::redact::Redactor;
use crate::relay::Relay;
use crate::report::Recorder;
use crate::source::Source;
use crate::{Error, Outcome, Report, Usage, headers};

/// A reply that no other attempt will replace.
pub(crate) struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub content: Content,
}

pub(crate) enum Content {
    Whole(Bytes, Option<Usage>),
    Events(Box<Relay>),
    Raw(Source, Option<Redactor>),
}

/// A provider's answer, in the format of the request. As a [`Stream`] it gives the body's pieces.
///
/// A stream of events that breaks ends in an error event, and its report says so. Any other body ends in an `Err`.
pub struct Reply {
    status: StatusCode,
    headers: HeaderMap,
    content: Content,
    recorder: Recorder,
}

impl Reply {
    pub(crate) fn new(
        Answer {
            status,
            mut headers,
            content,
        }: Answer,
        mut recorder: Recorder,
    ) -> Self {
        if let Content::Whole(body, usage) = &content {
            let is_text = recorder
                .report
                .api
                .is_some_and(|api| api.endpoint() == Endpoint::Chat);
            recorder.report.usage = *usage;
            recorder.report.uncounted_output = if usage.is_none() && is_text {
                body.len() as u64 / 4
            } else {
                0
            };
            recorder.pass(body);
            recorder.finish(Outcome::Ok);
        }
        headers::describe(&recorder.report, &mut headers);
        Self {
            status,
            headers,
            content,
            recorder,
        }
    }

    /// The provider's status.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The provider's headers that a caller may see, and the `x-penstock-*` ones.
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// The report so far. A stream's is complete once the stream has been read to its end.
    pub fn report(&self) -> &Report {
        &self.recorder.report
    }

    /// Reads the rest of the body.
    pub async fn bytes(&mut self) -> Result<Bytes, Error> {
        let mut all = BytesMut::new();
        while let Some(piece) = self.try_next().await? {
            all.extend_from_slice(&piece);
        }
        Ok(all.freeze())
    }

    /// The reply for an HTTP server to send.
    pub fn into_response(mut self) -> Response<ReplyBody> {
        let head = (self.status, std::mem::take(&mut self.headers));
        let mut response = Response::new(match &mut self.content {
            Content::Whole(bytes, _) => std::mem::take(bytes).into(),
            _ => ReplyBody(Pieces::Many(Box::new(self))),
        });
        (*response.status_mut(), *response.headers_mut()) = head;
        response
    }
}

impl Stream for Reply {
    type Item = Result<Bytes, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        Poll::Ready(match &mut this.content {
            Content::Whole(bytes, _) => Some(std::mem::take(bytes))
                .filter(|bytes| !bytes.is_empty())
                .map(Ok),
            Content::Events(relay) => {
                let piece = ready!(relay.poll_next(cx));
                piece.as_ref().inspect(|piece| this.recorder.pass(piece));
                // Before the caller has the last event, so that its next request finds this one settled.
                if let Some(outcome) = relay.outcome() {
                    relay.count(&mut this.recorder.report);
                    this.recorder.finish(outcome);
                }
                piece.map(Ok)
            }
            Content::Raw(source, redactor) => match (ready!(source.poll_next(cx)), redactor) {
                (Ok(Some(piece)), Some(redactor)) => Some(Ok(redactor.push(&piece))),
                (Ok(Some(piece)), None) => Some(Ok(piece)),
                (Ok(None), redactor) => {
                    this.recorder.finish(Outcome::Ok);
                    redactor
                        .take()
                        .map(Redactor::finish)
                        .filter(|rest| !rest.is_empty())
                        .map(Ok)
                }
                (Err(error), _) => {
                    this.recorder.finish(Outcome::Failed(error.code()));
                    Some(Err(error))
                }
            },
        })
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        let content = std::mem::replace(&mut self.content, Content::Whole(Bytes::new(), None));
        let Content::Events(mut relay) = content else {
            return;
        };
        relay.count(&mut self.recorder.report);
        match (
            relay.outcome(),
            relay.read_after_cancel,
            tokio::runtime::Handle::try_current(),
        ) {
            (Some(outcome), ..) => self.recorder.finish(outcome),
            (None, Some(patience), Ok(runtime)) => {
                let mut recorder = self.recorder.hand_over();
                runtime.spawn(async move {
                    let _ended_or_not = tokio::time::timeout(patience, relay.discard()).await;
                    relay.count(&mut recorder.report);
                    recorder.finish(Outcome::Cancelled);
                });
            }
            _ => self.recorder.finish(Outcome::Cancelled),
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
