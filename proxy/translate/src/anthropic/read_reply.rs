//! Reads a Messages reply, whole or streamed, into events.

use penstock_protocol::Usage;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;

use crate::answer::{Event, ReadReply, StopReason};
use crate::fields::{items, text};
use crate::opaque_state::OpaqueState;

#[derive(Default)]
pub(crate) struct ReplyReader {
    usage: Usage,
    /// The signature of the open block.
    signature: String,
}

impl ReadReply for ReplyReader {
    fn whole(&mut self, message: &Value, events: &mut Vec<Event>) {
        if message["content"].is_array() {
            self.start(message, events);
            events.extend([stop(&message["stop_reason"]), Event::End]);
        }
    }

    fn event(&mut self, name: &str, event: &Value, events: &mut Vec<Event>) {
        let delta = &event["delta"];
        match (event["type"].as_str().unwrap_or(name), text(&delta["type"])) {
            ("message_start", _) => self.start(&event["message"], events),
            ("content_block_start", _) => self.open(&event["content_block"], events),
            ("content_block_delta", "text_delta") => {
                events.push(Event::Text(text(&delta["text"]).into()))
            }
            ("content_block_delta", "thinking_delta") => {
                events.push(Event::Thinking(text(&delta["thinking"]).into()))
            }
            ("content_block_delta", "signature_delta") => {
                self.signature = text(&delta["signature"]).into()
            }
            ("content_block_delta", "input_json_delta") => {
                events.push(Event::Arguments(text(&delta["partial_json"]).into()))
            }
            ("content_block_stop", _) => self.close_block(events),
            ("message_delta", _) => {
                events.extend([self.count(&event["usage"]), stop(&delta["stop_reason"])])
            }
            ("message_stop", _) => events.push(Event::End),
            _ => {}
        }
    }

    fn plain_text(&self, data: &[u8]) -> Option<String> {
        #[derive(Deserialize)]
        struct Plain<'a> {
            r#type: &'a str,
            #[serde(borrow)]
            delta: Delta<'a>,
            error: Option<IgnoredAny>,
        }
        #[derive(Deserialize)]
        struct Delta<'a> {
            r#type: &'a str,
            text: String,
        }
        let Plain {
            r#type,
            delta,
            error,
        } = serde_json::from_slice(data).ok()?;
        (r#type == "content_block_delta" && delta.r#type == "text_delta" && error.is_none())
            .then_some(delta.text)
    }
}

impl ReplyReader {
    fn start(&mut self, message: &Value, events: &mut Vec<Event>) {
        events.extend([
            self.count(&message["usage"]),
            Event::begin(&message["id"], &message["model"]),
        ]);
        for block in items(&message["content"]) {
            self.open(block, events);
            self.close_block(events);
        }
    }

    fn open(&mut self, block: &Value, events: &mut Vec<Event>) {
        self.signature = text(&block["signature"]).into();
        match text(&block["type"]) {
            "text" => events.push(Event::Text(text(&block["text"]).into())),
            "thinking" => events.push(Event::Thinking(text(&block["thinking"]).into())),
            "redacted_thinking" => {
                if let Some(state) = OpaqueState::redacted(text(&block["data"])) {
                    events.push(Event::State(state));
                }
            }
            "tool_use" => events.push(Event::call(
                &block["id"],
                &block["name"],
                &block["input"],
                None,
            )),
            _ => {}
        }
    }

    fn close_block(&mut self, events: &mut Vec<Event>) {
        events.push(
            OpaqueState::new(&std::mem::take(&mut self.signature))
                .map_or(Event::Break, Event::State),
        );
    }

    fn count(&mut self, usage: &Value) -> Event {
        self.usage.update_from_anthropic(usage);
        Event::Usage(self.usage)
    }
}

fn stop(reason: &Value) -> Event {
    Event::Stop(match text(reason) {
        "max_tokens" | "model_context_window_exceeded" => StopReason::Length,
        "refusal" => StopReason::Filtered,
        _ => StopReason::Done,
    })
}
