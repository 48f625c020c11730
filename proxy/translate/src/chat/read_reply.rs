use penstock_protocol::Usage;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use crate::answer::{Event, Reader, Stop};
use crate::conversation::Call;
use crate::fields::{items, text};
use crate::seal::Seal;

const MAX_CALLS: usize = 1024;
const MAX_HELD: usize = 64 << 20;

/// Chat streams may interleave the arguments of several calls, which no other format can. So one call is passed on as
/// it arrives, and whatever comes before its arguments are complete waits.
#[derive(Default)]
pub(crate) struct ReplyReader {
    calls: Vec<Pending>,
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
struct Pending {
    index: Option<u64>,
    call: Call,
    /// How much of its arguments has been passed on, once the call has.
    sent: Option<usize>,
}

impl Reader for ReplyReader {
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
        let chunk = (self.has_begun && self.calls.is_empty())
            .then(|| serde_json::from_slice(data).ok())
            .flatten();
        chunk
            .map(
                |Plain {
                     choices: [choice], ..
                 }| choice.delta.content,
            )
            .filter(|text| !text.is_empty())
    }

    fn close(&mut self, by_marker: bool, events: &mut Vec<Event>) {
        if by_marker {
            self.release(true, events);
            events.push(Event::End);
        }
    }
}

impl ReplyReader {
    fn read(&mut self, reply: &Value, field: &str, events: &mut Vec<Event>) {
        let usage = [&reply["usage"], &reply["x_groq"]["usage"]]
            .into_iter()
            .find(|usage| usage.is_object());
        events.extend(usage.map(|usage| Event::Usage(Usage::from_openai(usage))));
        // Azure opens with a chunk that has no choices, id or model.
        let Some(choice) = reply["choices"].get(0) else {
            return;
        };
        events.push(Event::begin(&reply["id"], &reply["model"]));
        self.has_begun = true;

        let message = &choice[field];
        let mut thinking = Vec::new();
        read_reasoning(message, &mut thinking);
        // Mistral's reasoning models give a list.
        for part in items(&message["content"]) {
            thinking.extend(
                items(&part["thinking"])
                    .iter()
                    .map(|thought| Event::Thinking(text(&thought["text"]).into())),
            );
            self.held_text += text(&part["text"]);
        }
        thinking.into_iter().for_each(|event| self.hold(event));
        self.held_text
            .extend([text(&message["content"]), text(&message["refusal"])]);
        self.release(false, events);

        for (position, call) in items(&message["tool_calls"]).iter().enumerate() {
            self.add(call, position, field == "message");
        }
        if self.calls.len() > MAX_CALLS || self.received + self.held_text.len() > MAX_HELD {
            return events.push(Event::failed(&json!(
                "the reply has more than 1024 tool calls, or 64 MiB of them"
            )));
        }
        self.release(false, events);
        events.extend(match text(&choice["finish_reason"]) {
            "length" | "model_length" => Some(Event::Stop(Stop::Length)),
            "content_filter" => Some(Event::Stop(Stop::Filtered)),
            reason @ ("error" | "insufficient_system_resource") => Some(Event::failed(&json!(
                format!("the model stopped with: {reason}")
            ))),
            _ => None,
        });
    }

    fn hold(&mut self, thinking: Event) {
        let size = match &thinking {
            Event::Thinking(text) | Event::Seal(Seal { value: text, .. }) if !text.is_empty() => {
                text.len()
            }
            _ => return,
        };
        if self.current < self.calls.len() {
            self.received += size + size_of::<Event>();
        }
        self.held_thinking.push(thinking);
    }

    /// A fragment belongs to the call with its id, or else its index, or else to the last.
    fn add(&mut self, fragment: &Value, position: usize, whole: bool) {
        let (id, index, function) = (
            text(&fragment["id"]),
            fragment["index"].as_u64(),
            &fragment["function"],
        );
        let name = text(&function["name"]);
        let continues = |known: &Pending| match (id, index) {
            _ if whole => false,
            ("", None) => name.is_empty() && position == 0,
            ("", index) => known.index == index && (name.is_empty() || !is_complete(&known.call)),
            // Some servers give every call the index 0, and some give every fragment a new id.
            (id, index) if known.call.id == id => index.is_none() || known.index == index,
            (_, index) => index.is_some() && known.index == index && name.is_empty(),
        };
        let at = self.calls.iter().rposition(continues).unwrap_or_else(|| {
            self.calls.push(Pending {
                index,
                call: Call {
                    id: id.into(),
                    ..Call::default()
                },
                sent: None,
            });
            self.calls.len() - 1
        });
        let call = &mut self.calls[at].call;
        if call.name.is_empty() {
            call.name = name.into();
        }
        call.seal = Seal::new(text(
            &fragment["extra_content"]["google"]["thought_signature"],
        ))
        .or(call.seal.take());
        let before = call.arguments.len();
        match &function["arguments"] {
            object @ Value::Object(_) => call.arguments = object.to_string(),
            json => call.arguments += text(json),
        }
        self.received += call.arguments.len().saturating_sub(before);
    }

    fn release(&mut self, all: bool, events: &mut Vec<Event>) {
        let count = self.calls.len();
        while let Some(Pending { call, sent, .. }) = self
            .calls
            .get_mut(self.current)
            .filter(|it| all || !it.call.name.is_empty())
        {
            // Groq writes `null` for no arguments, where other formats need an object.
            let arguments = if "null".starts_with(call.arguments.trim()) {
                ""
            } else {
                &call.arguments
            };
            match sent.replace(arguments.len()) {
                None => events.push(Event::Call(Call {
                    arguments: arguments.into(),
                    ..call.clone()
                })),
                Some(sent) => events.push(Event::Arguments(
                    arguments.get(sent..).unwrap_or_default().into(),
                )),
            }
            let others_wait = self.current + 1 < count
                || !self.held_thinking.is_empty()
                || !self.held_text.is_empty();
            if !(all || (others_wait && is_complete(call))) {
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

fn is_complete(call: &Call) -> bool {
    let json = call.arguments.trim();
    json == "null" || (json.ends_with('}') && serde_json::from_str::<IgnoredAny>(json).is_ok())
}

fn read_reasoning(message: &Value, events: &mut Vec<Event>) {
    let plain = [&message["reasoning_content"], &message["reasoning"]]
        .into_iter()
        .map(text)
        .find(|text| !text.is_empty());
    events.extend(plain.map(|text| Event::Thinking(text.into())));
    // OpenRouter's, which repeat that text and add its signature.
    for detail in items(&message["reasoning_details"]) {
        if plain.is_none() {
            events.push(Event::Thinking(text(&detail["text"]).into()));
        }
        events.extend(
            Seal::new(text(&detail["signature"]))
                .or_else(|| Seal::redacted(text(&detail["data"])))
                .map(Event::Seal),
        );
    }
}
