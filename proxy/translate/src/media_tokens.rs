//! Estimates the tokens of an image, a recording or a document from its base64 text.
//!
//! The kind is told by the file's first bytes, since some formats state none and a caller may state
//! any.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

/// About what a large image, or a page of a PDF, costs.
pub(crate) const TOKENS_PER_IMAGE: u64 = 1600;
/// These are Gemini's rates, which are the highest.
const TOKENS_PER_AUDIO_SECOND: u64 = 32;
const TOKENS_PER_VIDEO_SECOND: u64 = 300;
/// Compressed recordings are taken to have low bit rates, 32 and 500 kbit/s, and so to be long.
const COMPRESSED_AUDIO_BYTES_PER_SECOND: u64 = 4000;
const VIDEO_BYTES_PER_SECOND: u64 = 62_500;
/// A WAV file's header is believed from a telephone's rate up to that of 48 kHz stereo.
const MIN_WAV_BYTES_PER_SECOND: u64 = 8000;
const MAX_WAV_BYTES_PER_SECOND: u64 = 192_000;
const BYTES_PER_PAGE: u64 = 100_000;
const BYTES_PER_TOKEN: u64 = 4;
/// This many characters hold the 48 bytes that tell a file's kind.
const HEAD_LENGTH: usize = 64;

#[derive(Debug, PartialEq)]
enum FileKind {
    Image,
    Pdf,
    Audio {
        bytes_per_second: u64,
    },
    Video,
    Text,
    /// Any other binary file, such as an office document.
    Other,
}

/// Returns the tokens of a file in base64 or in a `data:` URL, or `None` if the text is neither.
///
/// The text may be taken straight from JSON, with its slashes and line breaks escaped.
pub(crate) fn estimate(text: &[u8]) -> Option<u64> {
    let base64 = without_data_prefix(text);
    if !is_base64(base64) {
        return None;
    }
    let head = decode(base64, HEAD_LENGTH)?;
    let size = base64.len() as u64 * 3 / 4;
    Some(match FileKind::of(&head) {
        FileKind::Image => TOKENS_PER_IMAGE,
        FileKind::Pdf => TOKENS_PER_IMAGE * pdf_pages(base64).unwrap_or(1 + size / BYTES_PER_PAGE),
        FileKind::Audio { bytes_per_second } => {
            TOKENS_PER_AUDIO_SECOND * size.div_ceil(bytes_per_second)
        }
        FileKind::Video => TOKENS_PER_VIDEO_SECOND * size.div_ceil(VIDEO_BYTES_PER_SECOND),
        FileKind::Text => size.div_ceil(BYTES_PER_TOKEN),
        FileKind::Other => TOKENS_PER_IMAGE * (1 + size / BYTES_PER_PAGE),
    })
}

/// Checks all of the text, so that prose cannot hide behind the head of an image.
fn is_base64(text: &[u8]) -> bool {
    let is_allowed = |byte: u8| {
        byte.is_ascii_alphanumeric() | matches!(byte, b'+' | b'/' | b'=' | b'\\' | b'\r' | b'\n')
    };
    // Without an early exit within a block, the compiler checks many bytes at once.
    let is_block_allowed =
        |block: &[u8]| block.iter().fold(true, |all, byte| all & is_allowed(*byte));
    text.chunks(256).all(is_block_allowed)
}

fn without_data_prefix(text: &[u8]) -> &[u8] {
    const MARKER: &[u8] = b";base64,";
    const MAX_PREFIX_LENGTH: usize = 256;

    let start = &text[..text.len().min(MAX_PREFIX_LENGTH)];
    match memchr::memmem::find(start, MARKER) {
        Some(at) if start.starts_with(b"data:") => &text[at + MARKER.len()..],
        _ => text,
    }
}

/// Decodes at most this many characters.
fn decode(base64: &[u8], most: usize) -> Option<Vec<u8>> {
    let mut plain = Vec::with_capacity(most.min(base64.len()));
    let mut bytes = base64.iter().copied();
    while plain.len() < most {
        match bytes.next() {
            None => break,
            Some(b'\r' | b'\n') => {}
            Some(b'\\') => match bytes.next()? {
                b'r' | b'n' => {}
                escaped => plain.push(escaped),
            },
            Some(byte) => plain.push(byte),
        }
    }
    plain.truncate(plain.len() / 4 * 4);
    BASE64_STANDARD.decode(plain).ok()
}

/// Counts a PDF's pages. Those inside compressed objects cannot be seen.
fn pdf_pages(base64: &[u8]) -> Option<u64> {
    const PAGE: &[u8] = b"/Page";

    let pdf = BASE64_STANDARD.decode(base64).ok();
    let pdf = pdf.or_else(|| decode(base64, usize::MAX))?;
    // `/Pages` is the list of them.
    let is_whole_word = |at: &usize| {
        let next = pdf.get(at + PAGE.len());
        !next.is_some_and(u8::is_ascii_alphabetic)
    };
    let pages = memchr::memmem::find_iter(&pdf, PAGE)
        .filter(is_whole_word)
        .count();
    (pages > 0).then_some(pages as u64)
}

impl FileKind {
    fn of(head: &[u8]) -> Self {
        const COMPRESSED_AUDIO: FileKind = FileKind::Audio {
            bytes_per_second: COMPRESSED_AUDIO_BYTES_PER_SECOND,
        };

        let has = |offset: usize, marks: &[&[u8]]| {
            let rest = head.get(offset..).unwrap_or_default();
            marks.iter().any(|mark| rest.starts_with(mark))
        };
        let is_mpeg_audio_frame = matches!(head, [0xFF, 0xE0..=0xFF, ..]);

        if has(0, &[b"\x89PNG", b"\xFF\xD8\xFF", b"GIF8"])
            || has(8, &[b"WEBP", b"heic", b"heix", b"mif1", b"avif"])
        {
            Self::Image
        } else if has(0, &[b"%PDF"]) {
            Self::Pdf
        } else if has(8, &[b"WAVE"]) {
            Self::Audio {
                bytes_per_second: wav_byte_rate(head)
                    .clamp(MIN_WAV_BYTES_PER_SECOND, MAX_WAV_BYTES_PER_SECOND),
            }
        } else if has(0, &[b"ID3", b"OggS", b"fLaC"])
            || has(8, &[b"M4A ", b"AIFF"])
            || is_mpeg_audio_frame
        {
            COMPRESSED_AUDIO
        } else if has(0, &[b"\x1A\x45\xDF\xA3"]) || has(4, &[b"ftyp"]) || has(8, &[b"AVI "]) {
            Self::Video
        } else if is_text(head) {
            Self::Text
        } else {
            Self::Other
        }
    }
}

fn wav_byte_rate(head: &[u8]) -> u64 {
    const BYTE_RATE_OFFSET: usize = 28;

    let field = head.get(BYTE_RATE_OFFSET..).and_then(<[u8]>::first_chunk);
    field.map_or(0, |bytes| u32::from_le_bytes(*bytes).into())
}

fn is_text(head: &[u8]) -> bool {
    // The head may end within a character.
    let is_utf8 = match str::from_utf8(head) {
        Ok(_) => true,
        Err(error) => error.error_len().is_none(),
    };
    let is_binary_byte = |byte: &u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    is_utf8 && !head.iter().any(is_binary_byte)
}
