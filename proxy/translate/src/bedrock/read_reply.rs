//! Reads a Converse reply, whole or streamed, into events.

use penstock_protocol::Usage;
use serde_json::Value;

use crate::answer::{Event, ReadReply, StopReason};
use crate::fields::{count, items, text};
use crate::opaque_state::OpaqueState;

/// Usage comes after the stop, so the answer ends with that or with the stream.
#[derive(Default)]
pub(crate) struct ReplyReader {
    stopped: bool,
}

impl ReadReply for ReplyReader {
    fn whole(&mut self, reply: &Value, events: &mut Vec<Event>) {
        let Some(message) = reply["output"].get("message") else {
            return;
        };
        for block in items(&message["content"]) {
            read_content(block, events);
            if let Some(call) = block.get("toolUse") {
                events.push(Event::call(
                    &call["toolUseId"],
                    &call["name"],
                    &call["input"],
                    None,
                ));
            }
            events.push(Event::Break);
        }
        // A whole reply has the fields of these two events at its top.
        self.event("messageStop", reply, events);
        self.event("metadata", reply, events);
    }

    fn event(&mut self, name: &str, event: &Value, events: &mut Vec<Event>) {
        match name {
            "messageStart" => events.push(Event::begin(&Value::Null, &Value::Null)),
            "contentBlockStart" => {
                if let Some(call) = event["start"].get("toolUse") {
                    events.push(Event::call(
                        &call["toolUseId"],
                        &call["name"],
                        &Value::Null,
                        None,
                    ));
                }
            }
            "contentBlockDelta" => {
                read_content(&event["delta"], events);
                events.push(Event::Arguments(
                    text(&event["delta"]["toolUse"]["input"]).into(),
                ));
            }
            "contentBlockStop" => events.push(Event::Break),
            "messageStop" => {
                self.stopped = true;
                events.push(stop(text(&event["stopReason"])));
            }
            "metadata" => {
                events.push(Event::Usage(usage(&event["usage"])));
                self.close(false, events);
            }
            _ => {}
        }
    }

    fn close(&mut self, _has_end_marker: bool, events: &mut Vec<Event>) {
        if self.stopped {
            events.push(Event::End);
        }
    }
}

fn stop(reason: &str) -> Event {
    match reason {
        "max_tokens" | "model_context_window_exceeded" => Event::Stop(StopReason::Length),
        "guardrail_intervened" | "content_filtered" => Event::Stop(StopReason::Filtered),
        _ if reason.starts_with("malformed") => Event::stopped_badly(reason),
        _ => Event::Stop(StopReason::Done),
    }
}

fn usage(counts: &Value) -> Usage {
    let mut usage = Usage::default();
    usage.input = count(&counts["inputTokens"]);
    usage.output = count(&counts["outputTokens"]);
    usage.cache_read = count(&counts["cacheReadInputTokens"]);
    usage.cache_write = count(&counts["cacheWriteInputTokens"]);
    let mut writes = items(&counts["cacheDetails"]).iter();
    if let Some(hourly) = writes.find(|write| write["ttl"] == "1h") {
        usage.cache_write_1h = count(&hourly["inputTokens"]);
    }
    usage
}

/// Reads the text and the reasoning of a block or a delta.
fn read_content(content: &Value, events: &mut Vec<Event>) {
    let reasoning = &content["reasoningContent"];
    let shown = reasoning.get("reasoningText").unwrap_or(reasoning);
    events.push(Event::Text(text(&content["text"]).into()));
    events.push(Event::Thinking(text(&shown["text"]).into()));

    let signature = OpaqueState::new(text(&shown["signature"]));
    let redacted = || OpaqueState::redacted(text(&reasoning["redactedContent"]));
    if let Some(state) = signature.or_else(redacted) {
        events.push(Event::State(state));
    }
}
