//! Translates one reply as its bytes arrive. Either side may be whole or a stream.

use aws_smithy_eventstream::frame::read_message_from;
use bytes::BytesMut;
use penstock_protocol::{Fault, Framer, Framing, MAX_FRAME};
use serde_json::{Value, json};

use crate::Wire;
use crate::answer::{Assembler, Event, Reader, Writer};

const MAX_WHOLE: usize = 128 << 20;
const NOT_JSON: Broken = Broken::Unreadable("it is not valid JSON");
const TOO_LONG: Broken = Broken::Unreadable("an event is larger than 16 MiB");

/// Why a reply cannot be finished.
#[derive(Debug, thiserror::Error)]
pub enum Broken {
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
pub struct Reply {
    input: Input,
    reader: Box<dyn Reader>,
    assembler: Assembler,
    writer: Box<dyn Writer>,
    streams: bool,
    events: Vec<Event>,
}

impl Reply {
    pub(crate) fn new(
        wire: Wire,
        content_type: &[u8],
        streams: bool,
        assembler: Assembler,
        writer: Box<dyn Writer>,
    ) -> Self {
        let reader: Box<dyn Reader> = match wire {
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

    /// The content type of what it writes.
    pub fn content_type(&self) -> &'static str {
        if self.streams {
            Framing::Sse.content_type()
        } else {
            "application/json"
        }
    }

    /// Adds what these bytes amount to, if anything yet, to `out`. What is there before an error still holds.
    pub fn push(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), Broken> {
        match &mut self.input {
            _ if self.assembler.ended => return Ok(()),
            Input::Whole(all) if all.len() + bytes.len() > MAX_WHOLE => {
                return Err(Broken::Unreadable("it is larger than 128 MiB"));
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

    /// The upstream's body has ended.
    pub fn finish(&mut self, out: &mut Vec<u8>) -> Result<(), Broken> {
        match &mut self.input {
            Input::Whole(all) => {
                // Several values are a stream under the wrong label.
                let values: Vec<Value> = serde_json::Deserializer::from_slice(all)
                    .into_iter()
                    .collect::<Result<_, _>>()
                    .map_err(|_| NOT_JSON)?;
                match &values[..] {
                    [reply] if reply["error"].is_null() => {
                        self.reader.whole(reply, &mut self.events)
                    }
                    values => values
                        .iter()
                        .for_each(|value| read(&mut *self.reader, "", value, &mut self.events)),
                }
            }
            Input::Text(framer) => {
                // The last event may lack its ending. If it is cut short, the missing end marker says so.
                if let Some(frame) = framer.finish() {
                    let _cut = self.read_text(frame.name(), &frame.data(), out);
                }
            }
            Input::Binary(rest) if !rest.is_empty() => return Err(Broken::Cut),
            Input::Binary(_) => {}
        }
        self.reader.close(false, &mut self.events);
        self.write(out)?;
        match self.input {
            _ if self.assembler.ended => Ok(()),
            Input::Whole(_) => Err(Broken::Unreadable(
                "it is not an answer in the provider's format",
            )),
            _ => Err(Broken::Cut),
        }
    }

    /// Returns whether a whole event had arrived.
    fn read_event(&mut self, out: &mut Vec<u8>) -> Result<bool, Broken> {
        match &mut self.input {
            _ if self.assembler.ended => return Ok(false),
            Input::Whole(_) => return Ok(false),
            Input::Text(framer) => {
                let Some(frame) = framer.pop().map_err(|_| TOO_LONG)? else {
                    return Ok(false);
                };
                self.read_text(frame.name(), &frame.data(), out)?;
            }
            Input::Binary(buffer) => {
                let Some(length) = buffer
                    .first_chunk()
                    .map(|length| u32::from_be_bytes(*length) as usize)
                else {
                    return Ok(false);
                };
                if length > MAX_FRAME {
                    return Err(Broken::Unreadable(
                        "it is not an AWS event stream, or an event is larger than 16 MiB",
                    ));
                }
                if buffer.len() < length {
                    return Ok(false);
                }
                let (name, data) = binary_event(&buffer.split_to(length))?;
                read(&mut *self.reader, &name, &data, &mut self.events);
            }
        }
        Ok(true)
    }

    fn read_text(
        &mut self,
        name: Option<&[u8]>,
        data: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), Broken> {
        let name = name
            .and_then(|name| str::from_utf8(name).ok())
            .unwrap_or_default();
        match data.trim_ascii() {
            b"[DONE]" => self.reader.close(true, &mut self.events),
            // Skipping a broken event would lose part of the answer without a word.
            json @ [b'{', ..] if name != "ping" => {
                match (name != "error")
                    .then(|| self.reader.plain_text(json))
                    .flatten()
                {
                    Some(text) => self.events.push(Event::Text(text)),
                    None => read(
                        &mut *self.reader,
                        name,
                        &serde_json::from_slice(json).map_err(|_| NOT_JSON)?,
                        &mut self.events,
                    ),
                }
            }
            text if name == "error" => self
                .events
                .push(Event::failed(&String::from_utf8_lossy(text).into())),
            text if name != "ping" && is_debris(text) => return Err(NOT_JSON),
            _ if self.streams => out.extend_from_slice(b": keep-alive\n\n"),
            _ => {}
        }
        Ok(())
    }

    fn write(&mut self, out: &mut Vec<u8>) -> Result<(), Broken> {
        let Self {
            assembler,
            writer,
            events,
            streams,
            ..
        } = self;
        let had_ended = assembler.ended;
        for event in events.drain(..) {
            assembler.apply(event, &mut |answer, step| {
                if *streams {
                    writer.step(answer, step, out);
                }
            })?;
        }
        if assembler.ended && !had_ended && !*streams {
            out.extend_from_slice(writer.whole(&assembler.answer)?.to_string().as_bytes());
        }
        Ok(())
    }
}

fn read(reader: &mut dyn Reader, name: &str, data: &Value, events: &mut Vec<Event>) {
    if name == "error" || data["type"] == "error" || !data["error"].is_null() {
        events.push(Event::failed(data));
    } else {
        reader.event(name, data, events);
    }
}

/// Whether this is the end of an event, or a page, and not some server's word to keep the connection alive.
fn is_debris(data: &[u8]) -> bool {
    data.starts_with(b"<")
        || (data.contains(&b'}') && serde_json::from_slice::<Value>(data).is_err())
}

fn binary_event(bytes: &[u8]) -> Result<(String, Value), Broken> {
    let damaged = Broken::Unreadable("an event fails its checksum");
    let message = if bytes.len() < 16 {
        return Err(damaged);
    } else {
        read_message_from(bytes).map_err(|_| damaged)?
    };
    let header = |name: &str| {
        let header = message
            .headers()
            .iter()
            .find(|header| header.name().as_str() == name)?;
        Some(header.value().as_string().ok()?.as_str())
    };
    let data = serde_json::from_slice::<Value>(message.payload());
    Ok(match header(":exception-type").or(header(":error-code")) {
        Some(code) => {
            let text = data
                .ok()
                .map(|mut data| data.get_mut("message").map(Value::take).unwrap_or_default());
            (
                "error".into(),
                json!({"error": {"code": code, "message": text.or(header(":error-message").map(Value::from))}}),
            )
        }
        None => (
            header(":event-type").unwrap_or_default().into(),
            data.map_err(|_| NOT_JSON)?,
        ),
    })
}
