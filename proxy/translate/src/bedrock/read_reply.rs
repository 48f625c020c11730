use penstock_protocol::Usage;
use serde_json::{Value, json};

use crate::answer::{Event, Reader, Stop};
use crate::fields::{count, items, text};
use crate::seal::Seal;

/// Usage comes after the stop, so the answer ends with that or with the stream.
#[derive(Default)]
pub(crate) struct ReplyReader {
    stopped: bool,
}

impl Reader for ReplyReader {
    fn whole(&mut self, reply: &Value, events: &mut Vec<Event>) {
        let Some(message) = reply["output"].get("message") else {
            return;
        };
        for block in items(&message["content"]) {
            read_content(block, events);
            events.extend(
                block.get("toolUse").map(|call| {
                    Event::call(&call["toolUseId"], &call["name"], &call["input"], None)
                }),
            );
            events.push(Event::Break);
        }
        self.event("messageStop", reply, events);
        self.event("metadata", reply, events);
    }

    fn event(&mut self, name: &str, event: &Value, events: &mut Vec<Event>) {
        match name {
            "messageStart" => events.push(Event::begin(&Value::Null, &Value::Null)),
            "contentBlockStart" => {
                events.extend(event["start"].get("toolUse").map(|call| {
                    Event::call(&call["toolUseId"], &call["name"], &Value::Null, None)
                }));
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
                events.push(match text(&event["stopReason"]) {
                    "max_tokens" | "model_context_window_exceeded" => Event::Stop(Stop::Length),
                    "guardrail_intervened" | "content_filtered" => Event::Stop(Stop::Filtered),
                    reason if reason.starts_with("malformed") => {
                        Event::failed(&json!(format!("the model stopped with: {reason}")))
                    }
                    _ => Event::Stop(Stop::Done),
                });
            }
            "metadata" => {
                let (counts, mut usage) = (&event["usage"], Usage::default());
                (usage.input, usage.output) = (
                    count(&counts["inputTokens"]),
                    count(&counts["outputTokens"]),
                );
                (usage.cache_read, usage.cache_write) = (
                    count(&counts["cacheReadInputTokens"]),
                    count(&counts["cacheWriteInputTokens"]),
                );
                let hourly = items(&counts["cacheDetails"])
                    .iter()
                    .find(|it| it["ttl"] == "1h");
                usage.cache_write_1h = hourly.map_or(0, |it| count(&it["inputTokens"]));
                events.push(Event::Usage(usage));
                self.close(false, events);
            }
            _ => {}
        }
    }

    fn close(&mut self, _: bool, events: &mut Vec<Event>) {
        events.extend(self.stopped.then_some(Event::End));
    }
}

/// The text and reasoning of a block or a delta.
fn read_content(content: &Value, events: &mut Vec<Event>) {
    let reasoning = &content["reasoningContent"];
    let shown = reasoning.get("reasoningText").unwrap_or(reasoning);
    events.extend([
        Event::Text(text(&content["text"]).into()),
        Event::Thinking(text(&shown["text"]).into()),
    ]);
    events.extend(
        Seal::new(text(&shown["signature"]))
            .or_else(|| Seal::redacted(text(&reasoning["redactedContent"])))
            .map(Event::Seal),
    );
}
