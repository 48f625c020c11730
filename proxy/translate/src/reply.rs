//! Translates one reply as its bytes arrive. Either side may be whole or a stream.

use bytes::BytesMut;
use penstock_protocol::{Fault, Framer, Framing};
use serde_json::Value;

use crate::answer::{Assembler, Event, ReadReply, WriteReply};
use crate::{Wire, aws_events};

const MAX_WHOLE_REPLY: usize = 128 << 20;
const NOT_JSON: ReplyError = ReplyError::Unreadable("it is not valid JSON");
const TOO_LONG: ReplyError = ReplyError::Unreadable("an event is larger than 16 MiB");

/// Why a reply cannot be finished.
#[derive(Debug, thiserror::Error)]
pub enum ReplyError {
    #[error("{}", .0.message)]
    Reported(Fault),
    #[error("{0}")]
    Unreadable(&'static str),
    #[error("the provider's stream ended before its end marker")]
    Cut,
}

enum Input {
    Whole(Vec<u8>),
    Text(Framer),
    /// AWS's binary event stream.
    Binary(BytesMut),
}

/// The translation of one reply.
pub struct ReplyTranslator {
    input: Input,
    reader: Box<dyn ReadReply>,
    assembler: Assembler,
    writer: Box<dyn WriteReply>,
    streams: bool,
    events: Vec<Event>,
}

impl ReplyTranslator {
    pub(crate) fn new(
        wire: Wire,
        content_type: &[u8],
        streams: bool,
        assembler: Assembler,
        writer: Box<dyn WriteReply>,
    ) -> Self {
        let reader: Box<dyn ReadReply> = match wire {
            Wire::Chat => Box::<crate::chat::ReplyReader>::default(),
            Wire::Responses => Box::<crate::responses::ReplyReader>::default(),
            Wire::Anthropic => Box::<crate::anthropic::ReplyReader>::default(),
            Wire::Gemini => Box::<crate::gemini::ReplyReader>::default(),
            Wire::Bedrock => Box::<crate::bedrock::ReplyReader>::default(),
            Wire::Ollama => Box::new(crate::ollama::ReplyReader),
        };
        let input = match (Framing::of(content_type), wire) {
            (Some(framing), _) => Input::Text(Framer::new(framing)),
            _ if content_type.starts_with(b"application/vnd.amazon.eventstream") => {
                Input::Binary(BytesMut::new())
            }
            _ if !streams || content_type.starts_with(b"application/json") => {
                Input::Whole(Vec::new())
            }
            (None, Wire::Bedrock) => Input::Binary(BytesMut::new()),
            (None, wire) => Input::Text(Framer::new(if wire == Wire::Ollama {
                Framing::Lines
            } else {
                Framing::Sse
            })),
        };
        Self {
            input,
            reader,
            assembler,
            writer,
            streams,
            events: Vec::new(),
        }
    }

    /// Returns the content type of what it writes.
    pub fn content_type(&self) -> &'static str {
        if self.streams {
            Framing::Sse.content_type()
        } else {
            "application/json"
        }
    }

    /// Returns the usage that the upstream has reported so far. The caller's format may have no
    /// words for all of it, and a reply that fails has no place for it.
    pub fn usage(&self) -> penstock_protocol::Usage {
        self.assembler.answer.usage
    }

    /// Adds what these bytes amount to, if anything yet, to `out`. What is there before an error
    /// still holds.
    pub fn push(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), ReplyError> {
        match &mut self.input {
            _ if self.assembler.has_ended => return Ok(()),
            Input::Whole(all) if all.len() + bytes.len() > MAX_WHOLE_REPLY => {
                return Err(ReplyError::Unreadable("it is larger than 128 MiB"));
            }
            Input::Whole(all) => all.extend_from_slice(bytes),
            Input::Text(framer) => framer.push(bytes),
            Input::Binary(buffer) => buffer.extend_from_slice(bytes),
        }
        while self.read_event(out)? {
            self.write(out)?;
        }
        Ok(())
    }

    /// Writes what is left once the upstream's body has ended.
    pub fn finish(&mut self, out: &mut Vec<u8>) -> Result<(), ReplyError> {
        match &mut self.input {
            Input::Whole(body) => read_whole(&mut *self.reader, body, &mut self.events)?,
            Input::Text(framer) => {
                // The last event may lack its ending. If it is cut short, the missing end marker
                // says so.
                if let Some(frame) = framer.finish() {
                    let _cut = self.read_text(frame.name(), &frame.data(), out);
                }
            }
            Input::Binary(rest) if !rest.is_empty() => return Err(ReplyError::Cut),
            Input::Binary(_) => {}
        }
        self.reader.close(false, &mut self.events);
        self.write(out)?;

        if self.assembler.has_ended {
            return Ok(());
        }
        Err(match self.input {
            Input::Whole(_) => {
                ReplyError::Unreadable("it is not an answer in the provider's format")
            }
            Input::Text(_) | Input::Binary(_) => ReplyError::Cut,
        })
    }

    /// Reads the next event, and returns whether a whole one had arrived.
    fn read_event(&mut self, out: &mut Vec<u8>) -> Result<bool, ReplyError> {
        if self.assembler.has_ended {
            return Ok(false);
        }
        match &mut self.input {
            Input::Whole(_) => return Ok(false),
            Input::Text(framer) => {
                let Some(frame) = framer.pop().map_err(|_| TOO_LONG)? else {
                    return Ok(false);
                };
                self.read_text(frame.name(), &frame.data(), out)?;
            }
            Input::Binary(buffer) => {
                let Some(event) = aws_events::pop(buffer)? else {
                    return Ok(false);
                };
                read(
                    &mut *self.reader,
                    &event.name,
                    &event.data,
                    &mut self.events,
                );
            }
        }
        Ok(true)
    }

    fn read_text(
        &mut self,
        name: Option<&[u8]>,
        data: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), ReplyError> {
        let name = name
            .and_then(|name| str::from_utf8(name).ok())
            .unwrap_or_default();
        match data.trim_ascii() {
            b"[DONE]" => self.reader.close(true, &mut self.events),
            json @ [b'{', ..] if name != "ping" => self.read_json(name, json)?,
            text if name == "error" => self
                .events
                .push(Event::failed(&String::from_utf8_lossy(text).into())),
            // Skipping a broken event would lose part of the answer without a word.
            text if name != "ping" && is_damaged(text) => return Err(NOT_JSON),
            _ if self.streams => out.extend_from_slice(b": keep-alive\n\n"),
            _ => {}
        }
        Ok(())
    }

    fn read_json(&mut self, name: &str, json: &[u8]) -> Result<(), ReplyError> {
        if name != "error"
            && let Some(text) = self.reader.plain_text(json)
        {
            self.events.push(Event::Text(text));
            return Ok(());
        }
        let data = serde_json::from_slice(json).map_err(|_| NOT_JSON)?;
        read(&mut *self.reader, name, &data, &mut self.events);
        Ok(())
    }

    fn write(&mut self, out: &mut Vec<u8>) -> Result<(), ReplyError> {
        let had_ended = self.assembler.has_ended;
        for event in self.events.drain(..) {
            self.assembler.apply(event, &mut |answer, step| {
                if self.streams {
                    self.writer.step(answer, step, out);
                }
            })?;
        }
        if self.assembler.has_ended && !had_ended && !self.streams {
            let reply = self.writer.whole(&self.assembler.answer)?;
            out.extend_from_slice(reply.to_string().as_bytes());
        }
        Ok(())
    }
}

fn read(reader: &mut dyn ReadReply, name: &str, data: &Value, events: &mut Vec<Event>) {
    if name == "error" || data["type"] == "error" || !data["error"].is_null() {
        events.push(Event::failed(data));
    } else {
        reader.event(name, data, events);
    }
}

/// Whether this is the end of an event, or a page, and not some server's word to keep the
/// connection alive.
fn is_damaged(data: &[u8]) -> bool {
    data.starts_with(b"<")
        || (data.contains(&b'}') && serde_json::from_slice::<Value>(data).is_err())
}

fn read_whole(
    reader: &mut dyn ReadReply,
    body: &[u8],
    events: &mut Vec<Event>,
) -> Result<(), ReplyError> {
    let values = serde_json::Deserializer::from_slice(body).into_iter();
    let values: Vec<Value> = values.collect::<Result<_, _>>().map_err(|_| NOT_JSON)?;
    match &values[..] {
        [reply] if reply["error"].is_null() => reader.whole(reply, events),
        // Several values are a stream under the wrong label.
        values => {
            for value in values {
                read(reader, "", value, events);
            }
        }
    }
    Ok(())
}
