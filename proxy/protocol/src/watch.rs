//! Looks at a reply as it passes, for its usage, its errors and its end.

use std::sync::LazyLock;

use memchr::memmem::Finder;
use penstock_snapshot::Endpoint;

use crate::json::Object;
use crate::{Api, Fault, Format, Frame, Usage, billing, state};

static USAGE: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(b"\"usage\""));
static ERROR: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(b"\"error\""));
static NAME_END: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(b"\":"));
/// How the names of the fields that hold a model's output end, in any format.
const OUTPUT_FIELDS: [&[u8]; 8] = [
    b"content",
    b"text",
    b"delta",
    b"arguments",
    b"_json",
    b"thinking",
    b"reasoning",
    b"response",
];

/// Output that the provider has not counted is estimated at this rate.
const BYTES_PER_TOKEN: u64 = 4;

/// What a frame means to a proxy.
#[derive(Debug, PartialEq)]
#[non_exhaustive]
pub enum Seen {
    /// A comment or a blank line.
    Filler,
    /// An event that comes before any output.
    Opening,
    Output,
    /// OpenAI's extra chunk that holds usage and no choices.
    UsageOnly,
    Error(Fault),
    /// The marker of a complete answer.
    End,
}

/// A reply that had to be a JSON object is something else.
#[derive(Debug, thiserror::Error)]
#[error("the reply is not a JSON object")]
pub struct NotJson;

/// Follows one reply.
#[derive(Debug)]
pub struct Watcher {
    api: Api,
    usage: Option<Usage>,
    /// This is kept apart, since each report of usage replaces the totals of the last.
    compaction: Option<Box<Usage>>,
    issued: Vec<String>,
    /// The length of the output since the usage was last reported.
    output_bytes: u64,
    may_be_complete: bool,
}

impl Watcher {
    pub fn new(api: Api) -> Self {
        Self {
            api,
            usage: None,
            compaction: None,
            issued: Vec::new(),
            output_bytes: 0,
            may_be_complete: false,
        }
    }

    /// Returns the usage that the upstream has reported so far.
    pub fn usage(&self) -> Option<Usage> {
        // Reading a stored response repeats the usage of the call that made it.
        let usage = self.usage.filter(|_| self.api != Api::StoredResponse)?;
        Some(match &self.compaction {
            Some(compaction) => usage.plus(**compaction),
            None => usage,
        })
    }

    /// Returns about how many tokens a stream has put out since it last reported its usage.
    pub fn estimated_output(&self) -> u64 {
        self.output_bytes.div_ceil(BYTES_PER_TOKEN)
    }

    /// Returns whether the stream's last output has been closed, by a finish reason or by the end
    /// of its block. If no more output follows, the usage is about to.
    pub fn may_be_complete(&self) -> bool {
        self.may_be_complete
    }

    /// Adds the texts in an event to the estimate of the output. Each is at least one token.
    fn count_output(&mut self, event: &[u8]) {
        let mut has_finish_reason = false;
        for name_end in NAME_END.find_iter(event) {
            let before = &event[..name_end];
            let is_reason = before.ends_with(b"_reason");
            if !is_reason && !OUTPUT_FIELDS.iter().any(|name| before.ends_with(name)) {
                continue;
            }
            let value = event[name_end + NAME_END.needle().len()..].trim_ascii_start();
            let Some(text) = value.strip_prefix(b"\"") else {
                continue;
            };

            let mut quotes = memchr::memchr_iter(b'"', text);
            let Some(length @ 1..) = quotes.find(|quote| !text[..*quote].ends_with(b"\\")) else {
                continue;
            };
            if is_reason {
                has_finish_reason = true;
            } else {
                self.output_bytes += BYTES_PER_TOKEN.max(length as u64);
                self.may_be_complete = false;
            }
        }
        self.may_be_complete |= has_finish_reason;
    }

    /// Returns the ids and encrypted items, seen since the last call, that only this upstream's
    /// account understands.
    pub fn take_issued(&mut self) -> Vec<String> {
        std::mem::take(&mut self.issued)
    }

    /// Reads a whole reply. Some upstreams report an error under status 200; it is returned.
    pub fn whole(&mut self, body: &[u8]) -> Result<Option<Fault>, NotJson> {
        let Ok(reply) = Object::scan(body) else {
            return if self.api.answers_in_json() {
                Err(NotJson)
            } else {
                Ok(None)
            };
        };
        self.read_reply(&reply);
        let only_an_error = reply.raw("error").is_some()
            && ["choices", "output"]
                .iter()
                .all(|field| reply.raw(field).is_none());
        if !only_an_error {
            return Ok(None);
        }
        Ok(Fault::read(body))
    }

    /// Reads the next frame of a stream. Most are not parsed at all.
    pub fn frame(&mut self, frame: &Frame) -> Seen {
        let data = frame.data();
        match (self.api, data.trim_ascii()) {
            (_, b"") => Seen::Filler,
            (_, b"[DONE]") => Seen::End,
            (Api::ChatCompletions | Api::Completions, data) => self.read_chat_chunk(frame, data),
            (api, data) if api.format() == Format::Ollama => self.read_ollama_line(data),
            (_, data) => self.read_typed_event(frame, data),
        }
    }

    fn read_chat_chunk(&mut self, frame: &Frame, data: &[u8]) -> Seen {
        self.count_output(data);
        let named_error = frame.bytes.first() != Some(&b'd') && frame.name() == Some(b"error");
        if !named_error && !has_value(&USAGE, data) && !has_value(&ERROR, data) {
            return Seen::Output;
        }
        let Ok(chunk) = Object::scan(data) else {
            return Seen::Output;
        };
        self.read_reply(&chunk);
        let no_choices =
            || chunk.get::<[(); 0]>("choices").is_some() || chunk.raw("choices").is_none();
        if named_error || chunk.raw("error").is_some() {
            return error(data);
        }
        if chunk.raw("usage").is_some() && no_choices() {
            Seen::UsageOnly
        } else {
            Seen::Output
        }
    }

    fn read_ollama_line(&mut self, data: &[u8]) -> Seen {
        self.count_output(data);
        let Ok(line) = Object::scan(data) else {
            return Seen::Output;
        };
        self.read_reply(&line);
        match line.get("done") {
            _ if line.raw("error").is_some() => error(data),
            Some(true) => Seen::End,
            _ => Seen::Output,
        }
    }

    /// Reads an event that says what type it is, as those of Messages and Responses do.
    fn read_typed_event(&mut self, frame: &Frame, data: &[u8]) -> Seen {
        if frame
            .name()
            .is_some_and(|name| name.ends_with(b"block_delta") || name.ends_with(b".delta"))
        {
            self.count_output(data);
            return Seen::Output;
        }
        let Ok(event) = Object::scan(data) else {
            return Seen::Output;
        };
        let inner = event.object("response").or_else(|| event.object("message"));
        self.read_reply(inner.as_ref().unwrap_or(&event));
        let name = frame.name().and_then(|name| str::from_utf8(name).ok());
        match event.get("type").or(name).unwrap_or_default() {
            "error" | "response.failed" => error(data),
            _ if event.raw("error").is_some() => error(data),
            "message_start"
            | "ping"
            | "response.created"
            | "response.queued"
            | "response.in_progress" => Seen::Opening,
            "message_stop"
            | "response.completed"
            | "response.incomplete"
            | "response.cancelled" => Seen::End,
            "transcript.text.done"
            | "speech.audio.done"
            | "image_generation.completed"
            | "image_edit.completed" => Seen::End,
            other => {
                self.may_be_complete |= other.ends_with("_stop") || other.ends_with(".done");
                if let Some(item) = event.raw("item")
                    && let Some(content) = state::encrypted(item.as_bytes())
                {
                    self.issued.push(content.into_owned());
                }
                Seen::Output
            }
        }
    }

    /// Takes the usage and the issued state from a reply, or from the part of one that an event
    /// holds.
    fn read_reply(&mut self, reply: &Object<'_>) {
        let before = self.usage;
        match (self.api.format(), reply.object("usage")) {
            (Format::OpenAI, Some(reported)) => {
                let usage = self.usage.insert(Usage::read_openai(reported.counts()));
                usage.note_tier(reply.get("service_tier"));
                billing::count_searches(reply, usage);
            }
            (Format::Anthropic, Some(reported)) => {
                let usage = self.usage.get_or_insert_default();
                usage.read_anthropic(reported.counts());
                usage.note_tier(reported.get("speed"));
                if let Some(compaction) = billing::compaction(&reported) {
                    self.compaction = Some(Box::new(compaction));
                }
            }
            (Format::Ollama, _) => self.usage = ollama_usage(reply).or(self.usage),
            _ => {}
        }
        if self.api.endpoint() == Endpoint::ImageGeneration {
            billing::count_images(reply, &mut self.usage);
        }
        if self.usage != before {
            self.output_bytes = 0;
        }
        if self.api == Api::Responses {
            self.issued.extend(state::issued(reply));
        }
    }
}

fn ollama_usage(reply: &Object<'_>) -> Option<Usage> {
    let input = reply.get("prompt_eval_count");
    let output = reply.get("eval_count");
    if input.is_none() && output.is_none() {
        return None;
    }
    Some(Usage {
        input: input.unwrap_or(0),
        output: output.unwrap_or(0),
        ..Usage::default()
    })
}

/// Returns whether a key occurs with a value other than null. Inside a string its quotes would be
/// escaped.
pub(crate) fn has_value(key: &Finder<'_>, json: &[u8]) -> bool {
    key.find_iter(json).any(|at| {
        let value = json[at + key.needle().len()..]
            .trim_ascii_start()
            .strip_prefix(b":");
        value.is_some_and(|value| !value.trim_ascii_start().starts_with(b"null"))
    })
}

fn error(data: &[u8]) -> Seen {
    Fault::read(data).map_or(Seen::Output, Seen::Error)
}
