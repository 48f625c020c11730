//! Undoes a request's `Content-Encoding`, without letting a small body become a huge one.

use std::io::Read;

use bytes::Bytes;
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::HeaderValue;
use penstock_engine::Error;
use ruzstd::decoding::StreamingDecoder;
use tokio::sync::Semaphore;

use super::body::too_large;
use super::capacity::BodyMemory;

/// The size and the memory are checked after every this many bytes.
const CHUNK_SIZE: u64 = 256 << 10;
/// A decoder fills its window before it yields a byte that could be counted. RFC 9659 asks for a
/// window of this size, whatever the limit on bodies.
const ZSTD_WINDOW: u64 = 8 << 20;
const BROTLI_BUFFER: usize = 16 << 10;
/// This starts Brotli's variant with windows of up to 1 GiB, which is not HTTP's `br`.
const LARGE_WINDOW_BROTLI: u8 = 0x11;

/// Each decoder has a window of some MiB, which is not counted. So only a few run at once.
static DECODERS: Semaphore = Semaphore::const_new(4);

/// The plain body as it grows.
struct Output {
    plain: Vec<u8>,
    compressed_size: usize,
    max_size: usize,
    memory: BodyMemory,
}

/// Runs off the worker's thread, which other requests are waiting for.
pub(super) async fn decompress(
    encoding: &HeaderValue,
    compressed: Bytes,
    max_size: usize,
    memory: BodyMemory,
) -> Result<Bytes, Error> {
    let encoding = encoding.as_bytes().to_ascii_lowercase();
    let mut output = Output {
        plain: Vec::new(),
        compressed_size: compressed.len(),
        max_size,
        memory,
    };
    let permit = DECODERS.acquire().await;
    let decoding = tokio::task::spawn_blocking(move || {
        let _until_it_is_done = permit;
        output.decode(&encoding, &compressed)?;
        Ok(output.memory.attach_to(output.plain.into()))
    });
    decoding.await.map_err(|_| undecodable())?
}

impl Output {
    fn decode(&mut self, encoding: &[u8], mut bytes: &[u8]) -> Result<(), Error> {
        match encoding {
            b"gzip" | b"x-gzip" => self.read_from(&mut MultiGzDecoder::new(bytes)),
            b"deflate" if has_zlib_header(bytes) => self.read_from(&mut ZlibDecoder::new(bytes)),
            // Some clients leave zlib's wrapper out.
            b"deflate" => self.read_from(&mut DeflateDecoder::new(bytes)),
            b"br" if bytes.first() == Some(&LARGE_WINDOW_BROTLI) => Err(undecodable()),
            b"br" => self.read_from(&mut brotli_decompressor::Decompressor::new(
                bytes,
                BROTLI_BUFFER,
            )),
            b"zstd" => {
                let window = ZSTD_WINDOW.max(self.max_size as u64);
                // A decoder reads one frame, and a body may have several.
                while !bytes.is_empty() {
                    let frame = StreamingDecoder::new_with_max_window_size(&mut bytes, window);
                    self.read_from(&mut frame.map_err(|_| undecodable())?)?;
                }
                Ok(())
            }
            _ => {
                let message = "Content-Encoding must be one of gzip, deflate, br and zstd";
                Err(Error::new(415, "unsupported_encoding", message))
            }
        }
    }

    fn read_from(&mut self, decoder: &mut dyn Read) -> Result<(), Error> {
        loop {
            let read = decoder.take(CHUNK_SIZE).read_to_end(&mut self.plain);
            if read.map_err(|_| undecodable())? == 0 {
                return Ok(());
            }
            if self.plain.len() > self.max_size {
                return Err(too_large(self.max_size));
            }
            let size = self.compressed_size + self.plain.len();
            self.memory.grow_to(size)?;
        }
    }
}

/// RFC 1950: the method is 8, and the first two bytes are a multiple of 31.
fn has_zlib_header(bytes: &[u8]) -> bool {
    match bytes.first_chunk() {
        Some(header) => header[0] & 0x0F == 8 && u16::from_be_bytes(*header).is_multiple_of(31),
        None => false,
    }
}

fn undecodable() -> Error {
    let message = "the body is not compressed as its Content-Encoding says";
    Error::new(400, "invalid_encoding", message)
}
