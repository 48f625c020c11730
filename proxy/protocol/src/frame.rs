//! Cuts a stream into whole events. It works on bytes, so a read may end anywhere, and a frame keeps its own bytes.

use std::borrow::Cow;

use bytes::{Bytes, BytesMut};
use memchr::{memchr, memchr2};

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
    /// The framing of a body with this content type, if it is a stream.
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
    /// What the event carries; empty for a comment.
    pub fn data(&self) -> Cow<'_, [u8]> {
        if self.framing == Framing::Lines {
            return self.bytes.trim_ascii().into();
        }
        let mut lines = self.values(b"data:");
        let first = Cow::from(lines.next().unwrap_or_default());
        lines.fold(first, |mut data, line| {
            data.to_mut().push(b'\n');
            data.to_mut().extend_from_slice(line);
            data
        })
    }

    /// The name in the `event:` line.
    pub fn name(&self) -> Option<&[u8]> {
        self.values(b"event:").next()
    }

    fn values(&self, field: &'static [u8]) -> impl Iterator<Item = &[u8]> {
        let mut rest = self
            .bytes
            .strip_prefix(b"\xEF\xBB\xBF")
            .unwrap_or(&self.bytes)
            .trim_ascii_end();
        let lines = std::iter::from_fn(move || {
            let (line, after) = rest.split_at(memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()));
            let more = !rest.is_empty();
            rest = after.get(1..).unwrap_or_default();
            more.then_some(line)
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

    /// The next whole frame, if one has arrived.
    pub fn pop(&mut self) -> Result<Option<Frame>, TooLong> {
        let end = match self.framing {
            Framing::Sse => self.end_of_event(),
            Framing::Lines => {
                memchr(b'\n', &self.buffer[self.searched..]).map(|at| self.searched + at + 1)
            }
        };
        self.searched = self.buffer.len();
        match end {
            _ if end.unwrap_or(self.buffer.len()) > MAX_FRAME => Err(TooLong),
            end => Ok(end.map(|end| self.take(end))),
        }
    }

    /// What is left when the stream ends: a last event without its ending, or part of one.
    pub fn finish(&mut self) -> Option<Frame> {
        (!self.buffer.is_empty()).then(|| self.take(self.buffer.len()))
    }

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
            self.searched = at
                + if self.buffer[at..].starts_with(b"\r\n") {
                    2
                } else {
                    1
                };
            self.line_start = self.searched;
            if blank {
                return Some(self.searched);
            }
        }
    }

    fn take(&mut self, length: usize) -> Frame {
        (self.searched, self.line_start) = (0, 0);
        Frame {
            bytes: self.buffer.split_to(length).freeze(),
            framing: self.framing,
        }
    }
}
