//! Reads a request's body, decompressed and within its limit.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::{Bytes, BytesMut};
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use futures_util::{StreamExt, stream};
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use http_body_util::BodyExt;
use penstock_engine::Error;
use ruzstd::decoding::StreamingDecoder;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use crate::capacity::{Pool, Share};

const SILENCE: Duration = Duration::from_secs(60);
/// Bytes a second, on average, once that minute has passed.
const SLOWEST: usize = 8 << 10;
const DECODED_AT_ONCE: u64 = 256 << 10;
const DISCARD_FOR: Duration = Duration::from_secs(5);
/// Content-Length is the caller's word, so it reserves no more than this.
const MAX_RESERVED: usize = 1 << 20;
/// A decoder fills its window before it yields a byte that could be counted. RFC 9659 asks for this much, whatever the limit.
const ZSTD_WINDOW: u64 = 8 << 20;
/// Starts Brotli's variant with windows of up to 1 GiB, which is not HTTP's `br`.
const LARGE_WINDOW_BROTLI: u8 = 0x11;

/// A body that has not been read to its end.
pub(crate) struct Incoming {
    body: Option<Body>,
    received: usize,
}

impl Incoming {
    pub fn new(body: Body) -> Self {
        Self {
            body: (!body.is_end_stream()).then_some(body),
            received: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.body.is_none()
    }

    pub async fn read(
        mut self,
        headers: &HeaderMap,
        limit: usize,
        pool: &Arc<Pool>,
    ) -> Result<Bytes, Error> {
        let (announced, began, mut share) = (self.announced(limit)?, Instant::now(), None);
        pool.expect(announced)?;
        let mut bytes = self.next(limit).await?.unwrap_or_default();
        if self.body.is_some() {
            let mut all = BytesMut::with_capacity(announced.min(MAX_RESERVED));
            all.extend_from_slice(&std::mem::take(&mut bytes));
            while let Some(piece) = self.next(limit).await? {
                if began.elapsed() > SILENCE + Duration::from_secs((self.received / SLOWEST) as u64)
                {
                    return Err(Error::new(
                        408,
                        "request_timeout",
                        "the request's body came at less than 8 KiB/s",
                    ));
                }
                pool.cover(&mut share, self.received)?;
                all.extend_from_slice(&piece);
            }
            bytes = all.freeze();
        }
        pool.cover(&mut share, bytes.len())?;
        let Some(encoding) = headers
            .get(CONTENT_ENCODING)
            .filter(|encoding| *encoding != "identity")
        else {
            return Ok(counted(bytes, share));
        };
        // Each has a window of some MiB, which is not counted.
        static DECODERS: Semaphore = Semaphore::const_new(4);
        let (encoding, pool, turn) = (
            encoding.as_bytes().to_ascii_lowercase(),
            pool.clone(),
            DECODERS.acquire().await,
        );
        // Off the worker's thread, which other requests are waiting for.
        let decoding = move || (decode(&encoding, &bytes, limit, &pool, share), turn).0;
        tokio::task::spawn_blocking(decoding)
            .await
            .map_err(|_| undecodable())?
    }

    /// The body as it comes, for a request that is forwarded unread.
    pub fn stream(self, limit: usize) -> Result<penstock_engine::Body, Error> {
        if self.announced(limit)? == 0 && self.body.is_none() {
            return Ok(Bytes::new().into());
        }
        let next = move |mut body: Self| async move {
            Ok(body.next(limit).await?.map(|piece| (piece, body)))
        };
        Ok(penstock_engine::Body::Stream(
            stream::try_unfold(self, next).boxed(),
        ))
    }

    fn announced(&self, limit: usize) -> Result<usize, Error> {
        let length = self
            .body
            .as_ref()
            .map_or(0, |body| body.size_hint().lower());
        usize::try_from(length)
            .ok()
            .filter(|length| *length <= limit)
            .ok_or_else(|| too_large(limit))
    }

    async fn next(&mut self, limit: usize) -> Result<Option<Bytes>, Error> {
        let Some(body) = &mut self.body else {
            return Ok(None);
        };
        let stalled = |_| {
            Error::new(
                408,
                "request_timeout",
                "the request's body was silent for a minute",
            )
        };
        let frame = timeout(SILENCE, body.frame())
            .await
            .map_err(stalled)?
            .transpose();
        let frame = frame
            .map_err(|_| Error::new(400, "invalid_request", "the request's body broke off"))?;
        if frame.is_none() || body.is_end_stream() {
            self.body = None;
        }
        let piece = frame.map(|frame| frame.into_data().unwrap_or_default());
        self.received += piece.as_ref().map_or(0, Bytes::len);
        if self.received > limit {
            Err(too_large(limit))
        } else {
            Ok(piece)
        }
    }
}

/// Most clients read no reply until they have sent everything, and would see a reset in place of the refusal.
impl Drop for Incoming {
    fn drop(&mut self) {
        if let (Some(mut body), Ok(runtime)) =
            (self.body.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(timeout(DISCARD_FOR, async move {
                while let Some(Ok(_)) = body.frame().await {}
            }));
        }
    }
}

/// The share lasts as long as any part of these bytes is in use.
fn counted(bytes: Bytes, share: Option<Share>) -> Bytes {
    struct Counted {
        bytes: Bytes,
        _share: Share,
    }
    impl AsRef<[u8]> for Counted {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }
    match share {
        Some(_share) => Bytes::from_owner(Counted { bytes, _share }),
        None => bytes,
    }
}

fn decode(
    encoding: &[u8],
    mut bytes: &[u8],
    limit: usize,
    pool: &Arc<Pool>,
    mut share: Option<Share>,
) -> Result<Bytes, Error> {
    let (mut plain, packed) = (Vec::new(), bytes.len());
    let mut read = |decoder: &mut dyn Read| {
        while decoder
            .take(DECODED_AT_ONCE)
            .read_to_end(&mut plain)
            .map_err(|_| undecodable())?
            > 0
        {
            (plain.len() <= limit)
                .then_some(())
                .ok_or_else(|| too_large(limit))?;
            pool.cover(&mut share, packed + plain.len())?;
        }
        Ok::<_, Error>(())
    };
    match encoding {
        b"gzip" | b"x-gzip" => read(&mut MultiGzDecoder::new(bytes))?,
        // Some clients leave zlib's wrapper out.
        b"deflate" if matches!(bytes, [a, b, ..] if a & 0x0F == 8 && u16::from_be_bytes([*a, *b]) % 31 == 0) =>
        {
            read(&mut ZlibDecoder::new(bytes))?;
        }
        b"deflate" => read(&mut DeflateDecoder::new(bytes))?,
        b"br" if bytes.first() == Some(&LARGE_WINDOW_BROTLI) => return Err(undecodable()),
        b"br" => read(&mut brotli_decompressor::Decompressor::new(bytes, 16 << 10))?,
        b"zstd" => {
            while !bytes.is_empty() {
                let window = ZSTD_WINDOW.max(limit as u64);
                read(
                    &mut StreamingDecoder::new_with_max_window_size(&mut bytes, window)
                        .map_err(|_| undecodable())?,
                )?;
            }
        }
        _ => {
            return Err(Error::new(
                415,
                "unsupported_encoding",
                "Content-Encoding must be one of gzip, deflate, br and zstd",
            ));
        }
    }
    Ok(counted(plain.into(), share))
}

fn undecodable() -> Error {
    Error::new(
        400,
        "invalid_encoding",
        "the body is not compressed as its Content-Encoding says",
    )
}

fn too_large(limit: usize) -> Error {
    let message = format!(
        "the body is larger than {limit} bytes; send less, or raise the Gateway's policy.maxRequestSize"
    );
    Error::new(413, "request_too_large", message)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A hundred pieces, one every ten seconds.
    async fn trickle(piece: usize) -> Result<usize, &'static str> {
        let pieces = stream::iter(0..100).then(move |_| async move {
            tokio::time::sleep(Duration::from_secs(10)).await;
            Ok::<_, Error>(vec![b' '; piece])
        });
        let (body, headers) = (Incoming::new(Body::from_stream(pieces)), HeaderMap::new());
        body.read(&headers, 32 << 20, &Arc::default())
            .await
            .map(|bytes| bytes.len())
            .map_err(|error| error.code())
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_may_be_slow_but_not_endless() {
        assert_eq!(trickle(10 * SLOWEST).await, Ok(1000 * SLOWEST));
        assert_eq!(trickle(5 * SLOWEST).await, Err("request_timeout"));
    }
}
