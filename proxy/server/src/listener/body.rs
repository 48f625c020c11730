//! Reads a request's body, within its limits of size and time.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use http_body_util::BodyExt;
use penstock_engine::Error;
use tokio::time::{Instant, timeout};

use super::capacity::BodyShare;
use super::decompress::decompress;

const MAX_SILENCE: Duration = Duration::from_secs(60);
/// A body must come at this average rate, once its first minute has passed.
const MIN_BYTES_PER_SECOND: usize = 8 << 10;
/// How long the body of a request that has been refused is read and thrown away.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(5);
/// `Content-Length` is only the caller's word, so no more than this is allocated ahead.
const MAX_PREALLOCATED: usize = 1 << 20;

/// A body that has not been read to its end.
pub(crate) struct RequestBody {
    /// This is `None` once nothing is left.
    rest: Option<Body>,
    received: usize,
}

impl RequestBody {
    pub fn new(body: Body) -> Self {
        Self {
            rest: (!body.is_end_stream()).then_some(body),
            received: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_none()
    }

    /// Returns the size that the caller has announced, and refuses one that is too large.
    pub fn announced_size(&self, max_size: usize) -> Result<usize, Error> {
        let size = self
            .rest
            .as_ref()
            .map_or(0, |body| body.size_hint().lower());
        match usize::try_from(size) {
            Ok(size) if size <= max_size => Ok(size),
            _ => Err(too_large(max_size)),
        }
    }

    /// Reads all of it, and decompresses it if its headers say so.
    pub async fn read(
        mut self,
        headers: &HeaderMap,
        max_size: usize,
        share: BodyShare<'_>,
    ) -> Result<Bytes, Error> {
        let announced = self.announced_size(max_size)?;
        share.check_room_for(announced)?;
        let started = Instant::now();
        let mut memory = None;

        // Most bodies come in one piece, which is not copied.
        let mut bytes = self.next_piece(max_size).await?.unwrap_or_default();
        if !self.is_empty() {
            let mut all = BytesMut::with_capacity(announced.min(MAX_PREALLOCATED));
            all.extend_from_slice(&std::mem::take(&mut bytes));
            while let Some(piece) = self.next_piece(max_size).await? {
                self.refuse_if_slow(started)?;
                share.grow(&mut memory, self.received)?;
                all.extend_from_slice(&piece);
            }
            bytes = all.freeze();
        }
        share.grow(&mut memory, bytes.len())?;

        match headers.get(CONTENT_ENCODING) {
            Some(encoding) if encoding != "identity" => {
                let memory = memory.unwrap_or_else(|| share.open());
                decompress(encoding, bytes, max_size, memory).await
            }
            _ => match memory {
                Some(memory) => Ok(memory.attach_to(bytes)),
                None => Ok(bytes),
            },
        }
    }

    /// Passes the body on as it comes, for a request that is forwarded unread.
    pub fn into_stream(self, max_size: usize) -> penstock_engine::Body {
        if self.is_empty() {
            return Bytes::new().into();
        }
        let pieces = stream::try_unfold(self, move |mut body| async move {
            let piece = body.next_piece(max_size).await?;
            Ok(piece.map(|piece| (piece, body)))
        });
        penstock_engine::Body::Stream(pieces.boxed())
    }

    async fn next_piece(&mut self, max_size: usize) -> Result<Option<Bytes>, Error> {
        let Some(body) = &mut self.rest else {
            return Ok(None);
        };
        let Ok(frame) = timeout(MAX_SILENCE, body.frame()).await else {
            let message = "the request's body was silent for a minute";
            return Err(Error::new(408, "request_timeout", message));
        };
        let Ok(frame) = frame.transpose() else {
            return Err(Error::new(
                400,
                "invalid_request",
                "the request's body broke off",
            ));
        };
        if frame.is_none() || body.is_end_stream() {
            self.rest = None;
        }

        // Trailers count as an empty piece.
        let piece = frame.map(|frame| frame.into_data().unwrap_or_default());
        self.received += piece.as_ref().map_or(0, Bytes::len);
        if self.received > max_size {
            return Err(too_large(max_size));
        }
        Ok(piece)
    }

    fn refuse_if_slow(&self, started: Instant) -> Result<(), Error> {
        let earned = Duration::from_secs((self.received / MIN_BYTES_PER_SECOND) as u64);
        if started.elapsed() > MAX_SILENCE + earned {
            let message = "the request's body came at less than 8 KiB/s";
            return Err(Error::new(408, "request_timeout", message));
        }
        Ok(())
    }
}

/// Most clients read no response until they have sent everything. Unless the rest is read, they
/// see a reset in place of the refusal.
impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some(mut rest) = self.rest.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let discard = async move { while let Some(Ok(_)) = rest.frame().await {} };
            runtime.spawn(timeout(DISCARD_TIMEOUT, discard));
        }
    }
}

pub(super) fn too_large(max_size: usize) -> Error {
    let message = format!(
        "the body is larger than {max_size} bytes; \
         send less, or raise the Gateway's policy.maxRequestSize"
    );
    Error::new(413, "request_too_large", message)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends a hundred pieces of this size, one every ten seconds.
    async fn trickle(piece_size: usize) -> Result<usize, &'static str> {
        let pieces = stream::iter(0..100).then(move |_| async move {
            tokio::time::sleep(Duration::from_secs(10)).await;
            Ok::<_, Error>(vec![b' '; piece_size])
        });
        let body = RequestBody::new(Body::from_stream(pieces));
        let share = BodyShare {
            room: &Default::default(),
            tenant: None,
        };
        match body.read(&HeaderMap::new(), 32 << 20, share).await {
            Ok(bytes) => Ok(bytes.len()),
            Err(error) => Err(error.code()),
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_may_be_slow_but_not_endless() {
        let rate = MIN_BYTES_PER_SECOND;
        assert_eq!(trickle(10 * rate).await, Ok(1000 * rate));
        assert_eq!(trickle(5 * rate).await, Err("request_timeout"));
    }
}
