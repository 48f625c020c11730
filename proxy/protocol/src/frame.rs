//! Cuts a stream into whole events. It works on bytes, so a read may end anywhere, and a frame
//! keeps its own bytes.

use std::borrow::Cow;

use bytes::{Bytes, BytesMut};
use memchr::{memchr, memchr2};

use crate::{BYTE_ORDER_MARK, Format};

/// The largest event. Image events hold a whole picture.
pub const MAX_FRAME: usize = 16 << 20;

/// An event is larger than [`MAX_FRAME`].
#[derive(Debug, thiserror::Error)]
#[error("an event is larger than 16 MiB")]
pub struct TooLong;

/// How a stream separates its events.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Framing {
    /// Server-sent events.
    Sse,
    /// One JSON value a line.
    Lines,
}

impl Framing {
    /// Returns the framing of a body with this content type, if it is a stream.
    pub fn of(content_type: &[u8]) -> Option<Self> {
        let is = |prefix: &[u8]| {
            content_type
                .get(..prefix.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(prefix))
        };
        if is(b"text/event-stream") {
            Some(Self::Sse)
        } else {
            is(b"application/x-ndjson").then_some(Self::Lines)
        }
    }

    /// Returns the framing that a format's streams have.
    #[doc(hidden)]
    pub fn of_format(format: Format) -> Self {
        match format {
            Format::OpenAI | Format::Anthropic => Self::Sse,
            Format::Ollama => Self::Lines,
        }
    }

    /// Returns the content type of a stream with this framing.
    pub fn content_type(self) -> &'static str {
        match self {
            Self::Sse => "text/event-stream",
            Self::Lines => "application/x-ndjson",
        }
    }
}

/// One event, comment or blank line, with its line endings.
#[derive(Debug)]
pub struct Frame {
    pub bytes: Bytes,
    framing: Framing,
}

impl Frame {
    /// Returns what the event carries, which is empty for a comment.
    pub fn data(&self) -> Cow<'_, [u8]> {
        if self.framing == Framing::Lines {
            return self.bytes.trim_ascii().into();
        }
        let mut lines = self.values(b"data:");
        let mut data = Cow::from(lines.next().unwrap_or_default());
        for line in lines {
            data.to_mut().push(b'\n');
            data.to_mut().extend_from_slice(line);
        }
        data
    }

    /// Returns the name in the `event:` line.
    pub fn name(&self) -> Option<&[u8]> {
        self.values(b"event:").next()
    }

    /// Returns the value of each line that starts with this field.
    fn values(&self, field: &'static [u8]) -> impl Iterator<Item = &[u8]> {
        let bytes = self
            .bytes
            .strip_prefix(BYTE_ORDER_MARK)
            .unwrap_or(&self.bytes);
        let mut rest = bytes.trim_ascii_end();
        let lines = std::iter::from_fn(move || {
            if rest.is_empty() {
                return None;
            }
            let (line, after) = rest.split_at(memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()));
            rest = after.get(1..).unwrap_or_default();
            Some(line)
        });
        lines
            .filter_map(move |line| line.strip_prefix(field))
            .map(|value| value.strip_prefix(b" ").unwrap_or(value))
    }
}

/// Takes reads and gives frames. Joined together, the frames are exactly the bytes that went in.
#[derive(Debug)]
pub struct Framer {
    framing: Framing,
    buffer: BytesMut,
    /// How far the buffer has been searched, so that a long event is read once.
    searched: usize,
    line_start: usize,
    /// The last line ended in CR at the end of a read, so an LF may still belong to it.
    after_cr: bool,
}

impl Framer {
    pub fn new(framing: Framing) -> Self {
        Self {
            framing,
            buffer: BytesMut::new(),
            searched: 0,
            line_start: 0,
            after_cr: false,
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Returns the next whole frame, if one has arrived.
    pub fn pop(&mut self) -> Result<Option<Frame>, TooLong> {
        let end = match self.framing {
            Framing::Sse => self.end_of_event(),
            Framing::Lines => {
                memchr(b'\n', &self.buffer[self.searched..]).map(|at| self.searched + at + 1)
            }
        };
        self.searched = self.buffer.len();
        if end.unwrap_or(self.buffer.len()) > MAX_FRAME {
            return Err(TooLong);
        }
        Ok(end.map(|end| self.take(end)))
    }

    /// Returns what is left when the stream ends: a last event without its ending, or part of one.
    pub fn finish(&mut self) -> Option<Frame> {
        (!self.buffer.is_empty()).then(|| self.take(self.buffer.len()))
    }

    /// Searches on for the blank line that ends an event. A line may end in LF, CR or both.
    fn end_of_event(&mut self) -> Option<usize> {
        if self.searched < self.buffer.len()
            && std::mem::take(&mut self.after_cr)
            && self.buffer[self.searched] == b'\n'
        {
            self.searched += 1;
            self.line_start = self.searched;
            // It ends the frame that has just been given, so it must not become part of the next.
            if self.searched == 1 {
                return Some(1);
            }
        }
        loop {
            let at = self.searched + memchr2(b'\n', b'\r', &self.buffer[self.searched..])?;
            let blank = at == self.line_start;
            self.after_cr = &self.buffer[at..] == b"\r";
            let is_crlf = self.buffer[at..].starts_with(b"\r\n");
            self.searched = at + if is_crlf { 2 } else { 1 };
            self.line_start = self.searched;
            if blank {
                return Some(self.searched);
            }
        }
    }

    fn take(&mut self, length: usize) -> Frame {
        self.searched = 0;
        self.line_start = 0;
        Frame {
            bytes: self.buffer.split_to(length).freeze(),
            framing: self.framing,
        }
    }
}
