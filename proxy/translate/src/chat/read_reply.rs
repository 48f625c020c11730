//! Reads a Chat Completions reply, whole or streamed, into events.

use penstock_protocol::Usage;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;

use crate::answer::{Event, ReadReply, StopReason};
use crate::conversation::ToolCall;
use crate::fields::{items, text};
use crate::opaque_state::OpaqueState;

const MAX_CALLS: usize = 1024;
const MAX_BUFFERED: usize = 64 << 20;

/// Chat streams may interleave the arguments of several calls, which no other format can. So one
/// call is passed on as it arrives, and whatever comes before its arguments are complete waits.
#[derive(Default)]
pub(crate) struct ReplyReader {
    calls: Vec<PendingCall>,
    /// The call that is being passed on.
    current: usize,
    held_thinking: Vec<Event>,
    held_text: String,
    received: usize,
    has_begun: bool,
}

/// A chunk has this shape only if there is nothing in it to act on but its text.
#[derive(Deserialize)]
#[expect(dead_code, reason = "a field of type `()` must be null or absent")]
struct Plain {
    choices: [PlainChoice; 1],
    #[serde(default)]
    usage: (),
    #[serde(default)]
    x_groq: (),
    #[serde(default)]
    error: (),
    #[serde(default)]
    r#type: (),
}

#[derive(Deserialize)]
struct PlainChoice {
    delta: PlainDelta,
    #[serde(default, rename = "finish_reason")]
    _finish_reason: (),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PlainDelta {
    content: String,
    #[serde(rename = "role")]
    _role: Option<IgnoredAny>,
}

#[derive(Default)]
struct PendingCall {
    index: Option<u64>,
    call: ToolCall,
    /// How much of its arguments has been passed on, once the call has.
    sent: Option<usize>,
}

impl ReadReply for ReplyReader {
    fn whole(&mut self, reply: &Value, events: &mut Vec<Event>) {
        if reply["choices"][0]["message"].is_object() {
            self.read(reply, "message", events);
            self.close(true, events);
        }
    }

    fn event(&mut self, _: &str, chunk: &Value, events: &mut Vec<Event>) {
        self.read(chunk, "delta", events);
    }

    fn plain_text(&self, data: &[u8]) -> Option<String> {
        if !self.has_begun || !self.calls.is_empty() {
            return None;
        }
        let Plain {
            choices: [choice], ..
        } = serde_json::from_slice(data).ok()?;
        Some(choice.delta.content).filter(|text| !text.is_empty())
    }

    fn close(&mut self, has_end_marker: bool, events: &mut Vec<Event>) {
        if has_end_marker {
            self.release(true, events);
            events.push(Event::End);
        }
    }
}

impl ReplyReader {
    /// `field` is `message` for a whole reply, and `delta` for a chunk.
    fn read(&mut self, reply: &Value, field: &str, events: &mut Vec<Event>) {
        let places = [&reply["usage"], &reply["x_groq"]["usage"]];
        if let Some(usage) = places.into_iter().find(|usage| usage.is_object()) {
            let mut usage = Usage::from_openai(usage);
            usage.note_tier(reply["service_tier"].as_str());
            events.push(Event::Usage(usage));
        }
        // Azure opens with a chunk that has no choices, id or model.
        let Some(choice) = reply["choices"].get(0) else {
            return;
        };
        events.push(Event::begin(&reply["id"], &reply["model"]));
        self.has_begun = true;

        let message = &choice[field];
        self.hold_reasoning(message);
        self.hold_content(message);
        self.release(false, events);

        for (position, fragment) in items(&message["tool_calls"]).iter().enumerate() {
            self.add_fragment(fragment, position, field == "message");
        }
        if self.calls.len() > MAX_CALLS || self.received + self.held_text.len() > MAX_BUFFERED {
            let message = "the reply has more than 1024 tool calls, or 64 MiB of them";
            events.push(Event::failed(&message.into()));
            return;
        }
        self.release(false, events);

        match text(&choice["finish_reason"]) {
            "length" | "model_length" => events.push(Event::Stop(StopReason::Length)),
            "content_filter" => events.push(Event::Stop(StopReason::Filtered)),
            reason @ ("error" | "insufficient_system_resource") => {
                events.push(Event::stopped_badly(reason))
            }
            _ => {}
        }
    }

    fn hold_reasoning(&mut self, message: &Value) {
        let places = [&message["reasoning_content"], &message["reasoning"]];
        let plain = places.into_iter().map(text).find(|text| !text.is_empty());
        if let Some(plain) = plain {
            self.hold(Event::Thinking(plain.into()));
        }
        // OpenRouter's details repeat that text, and add its signature.
        for detail in items(&message["reasoning_details"]) {
            if plain.is_none() {
                self.hold(Event::Thinking(text(&detail["text"]).into()));
            }
            let signature = OpaqueState::new(text(&detail["signature"]));
            if let Some(state) = signature.or_else(|| OpaqueState::redacted(text(&detail["data"])))
            {
                self.hold(Event::State(state));
            }
        }
    }

    fn hold_content(&mut self, message: &Value) {
        // Mistral's reasoning models give a list.
        for part in items(&message["content"]) {
            for thought in items(&part["thinking"]) {
                self.hold(Event::Thinking(text(&thought["text"]).into()));
            }
            self.held_text += text(&part["text"]);
        }
        self.held_text += text(&message["content"]);
        self.held_text += text(&message["refusal"]);
    }

    fn hold(&mut self, thinking: Event) {
        let size = match &thinking {
            Event::Thinking(text) => text.len(),
            Event::State(state) => state.value.len(),
            _ => 0,
        };
        if size == 0 {
            return;
        }
        if self.current < self.calls.len() {
            self.received += size + size_of::<Event>();
        }
        self.held_thinking.push(thinking);
    }

    /// Finds the call that a fragment continues: the one with its id, or else its index, or else
    /// the last.
    fn call_continued_by(&self, fragment: &Value, position: usize) -> Option<usize> {
        let id = text(&fragment["id"]);
        let index = fragment["index"].as_u64();
        let is_nameless = text(&fragment["function"]["name"]).is_empty();
        self.calls.iter().rposition(|known| match (id, index) {
            ("", None) => is_nameless && position == 0,
            ("", index) => known.index == index && (is_nameless || !is_complete(&known.call)),
            // Some servers give every call the index 0, and some give every fragment a new id.
            (id, index) if known.call.id == id => index.is_none() || known.index == index,
            (_, index) => index.is_some() && known.index == index && is_nameless,
        })
    }

    fn add_fragment(&mut self, fragment: &Value, position: usize, is_whole_call: bool) {
        let continued = if is_whole_call {
            None
        } else {
            self.call_continued_by(fragment, position)
        };
        let at = continued.unwrap_or_else(|| {
            self.calls.push(PendingCall {
                index: fragment["index"].as_u64(),
                call: ToolCall {
                    id: text(&fragment["id"]).into(),
                    ..ToolCall::default()
                },
                sent: None,
            });
            self.calls.len() - 1
        });

        let call = &mut self.calls[at].call;
        let function = &fragment["function"];
        if call.name.is_empty() {
            call.name = text(&function["name"]).into();
        }
        let signature = text(&fragment["extra_content"]["google"]["thought_signature"]);
        if let Some(state) = OpaqueState::new(signature) {
            call.state = Some(state);
        }
        let length_before = call.arguments.len();
        match &function["arguments"] {
            object @ Value::Object(_) => call.arguments = object.to_string(),
            json => call.arguments += text(json),
        }
        self.received += call.arguments.len().saturating_sub(length_before);
    }

    /// Passes on what no longer has to wait. At the reply's end that is everything.
    fn release(&mut self, is_end: bool, events: &mut Vec<Event>) {
        let call_count = self.calls.len();
        while let Some(pending) = self.calls.get_mut(self.current)
            && (is_end || !pending.call.name.is_empty())
        {
            events.push(pending.take_unsent());
            let others_wait = self.current + 1 < call_count
                || !self.held_thinking.is_empty()
                || !self.held_text.is_empty();
            let is_done = is_end || (others_wait && is_complete(&pending.call));
            if !is_done {
                return;
            }
            events.push(Event::Break);
            self.current += 1;
        }
        events.append(&mut self.held_thinking);
        if !self.held_text.is_empty() {
            events.push(Event::Text(std::mem::take(&mut self.held_text)));
        }
    }
}

impl PendingCall {
    /// Returns the call itself the first time, and after that the arguments that have come since.
    fn take_unsent(&mut self) -> Event {
        // Groq writes `null` for no arguments, where other formats need an object.
        let may_be_null = "null".starts_with(self.call.arguments.trim());
        let arguments = if may_be_null {
            ""
        } else {
            &self.call.arguments
        };
        match self.sent.replace(arguments.len()) {
            None => Event::Call(ToolCall {
                arguments: arguments.into(),
                ..self.call.clone()
            }),
            Some(sent) => Event::Arguments(arguments.get(sent..).unwrap_or_default().into()),
        }
    }
}

fn is_complete(call: &ToolCall) -> bool {
    let json = call.arguments.trim();
    json == "null" || (json.ends_with('}') && serde_json::from_str::<IgnoredAny>(json).is_ok())
}
