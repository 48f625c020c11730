//! Reads what a reply says about itself: its id, its model, and why it ended.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use memchr::memmem::Finder;
use serde::Deserialize;

use crate::json::Object;
use crate::watch::has_value;
use crate::{Api, Framer, Framing};

/// A longer id, model or reason is left out.
const MAX_TEXT: usize = 256;
/// OpenAI's own limit on `n`.
const MAX_CHOICES: u32 = 128;
/// A stream that has not named its id and model within this many pieces is not searched for them
/// any more.
const OPENING_PIECES: u8 = 4;

/// This ends `finish_reason`, `stop_reason` and `done_reason`.
static REASON: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(b"_reason\""));
/// The Responses API has no such field. Its events that carry the whole response tell how it ended.
static RESPONSE: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(b"\"response\""));

/// What a reply has said about itself so far.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ReplySummary {
    pub id: Option<String>,
    pub model: Option<String>,
    /// Why each choice ended, by the index of the choice, in the words of the reply's format.
    pub finish_reasons: BTreeMap<u32, String>,
}

/// Follows one reply. Of a stream, it parses only the first few events and those that end a choice.
#[derive(Debug)]
pub struct Summarizer {
    api: Api,
    is_stream: bool,
    pieces: u8,
    summary: ReplySummary,
}

#[derive(Deserialize)]
struct Choice {
    #[serde(default)]
    index: u32,
    finish_reason: Option<String>,
}

impl Summarizer {
    pub fn new(api: Api, is_stream: bool) -> Self {
        Self {
            api,
            is_stream,
            pieces: 0,
            summary: ReplySummary::default(),
        }
    }

    /// Reads a whole reply, or one or more whole events of a stream.
    pub fn read(&mut self, piece: &[u8]) {
        if !self.is_stream {
            return self.read_object(piece);
        }
        self.pieces = self.pieces.saturating_add(1);
        let is_opening = self.pieces <= OPENING_PIECES
            && (self.summary.id.is_none() || self.summary.model.is_none());
        let ending = if self.api == Api::Responses {
            &RESPONSE
        } else {
            &REASON
        };
        if !is_opening && !has_value(ending, piece) {
            return;
        }
        let mut framer = Framer::new(Framing::of_format(self.api.format()));
        framer.push(piece);
        while let Ok(Some(frame)) = framer.pop() {
            self.read_object(&frame.data());
        }
    }

    pub fn finish(self) -> ReplySummary {
        self.summary
    }

    fn read_object(&mut self, json: &[u8]) {
        let Ok(outer) = Object::scan(json) else {
            return;
        };
        let inner = match self.api {
            Api::Responses => outer.object("response"),
            Api::Messages => outer.object("message").or_else(|| outer.object("delta")),
            _ => None,
        };
        let reply = inner.as_ref().unwrap_or(&outer);

        if self.summary.id.is_none() {
            self.summary.id = reply.get("id").and_then(if_usable);
        }
        if self.summary.model.is_none() {
            self.summary.model = reply.get("model").and_then(if_usable);
        }
        match self.api {
            Api::ChatCompletions | Api::Completions => {
                for choice in reply.get::<Vec<Choice>>("choices").unwrap_or_default() {
                    self.end_choice(choice.index, choice.finish_reason);
                }
            }
            Api::Messages => self.end_choice(0, reply.get("stop_reason")),
            Api::OllamaChat | Api::OllamaGenerate => self.end_choice(0, reply.get("done_reason")),
            Api::Responses => self.end_choice(0, end_of_response(reply)),
            _ => {}
        }
    }

    fn end_choice(&mut self, index: u32, reason: Option<String>) {
        if let Some(reason) = reason.and_then(if_usable)
            && index < MAX_CHOICES
        {
            self.summary.finish_reasons.insert(index, reason);
        }
    }
}

fn end_of_response(response: &Object<'_>) -> Option<String> {
    match response.get("status")? {
        "completed" => Some("stop".into()),
        "incomplete" => response.object("incomplete_details")?.get("reason"),
        "failed" | "cancelled" => Some("error".into()),
        _ => None,
    }
}

/// Keeps a text that is neither empty nor too long. Azure's first chunk has an empty id and an
/// empty model.
fn if_usable(text: String) -> Option<String> {
    (1..=MAX_TEXT).contains(&text.len()).then_some(text)
}
