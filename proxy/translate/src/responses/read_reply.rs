//! Reads a Responses reply, whole or streamed, into events.

use penstock_protocol::Usage;
use serde_json::Value;

use crate::answer::{Event, ReadReply, StopReason};
use crate::fields::{items, text};
use crate::opaque_state::OpaqueState;

#[derive(Default)]
pub(crate) struct ReplyReader {
    /// Whether the open item is a call that has been passed on.
    is_call_announced: bool,
    /// Whether any of the open item's content has come in deltas.
    has_deltas: bool,
    finished_items: usize,
}

impl ReadReply for ReplyReader {
    fn whole(&mut self, response: &Value, events: &mut Vec<Event>) {
        if response["output"].is_array()
            && !matches!(text(&response["status"]), "queued" | "in_progress")
        {
            events.push(Event::begin(&response["id"], &response["model"]));
            self.end(response, events);
        }
    }

    fn event(&mut self, name: &str, event: &Value, events: &mut Vec<Event>) {
        let item = &event["item"];
        let response = &event["response"];
        let delta = text(&event["delta"]).to_owned();
        self.has_deltas |= !delta.is_empty();

        let kind = event["type"].as_str().unwrap_or(name);
        match kind.trim_start_matches("response.") {
            "created" => events.push(Event::begin(&response["id"], &response["model"])),
            "output_item.added" if item["type"] == "function_call" => {
                self.is_call_announced = true;
                events.push(Event::call(
                    &item["call_id"],
                    &item["name"],
                    &Value::Null,
                    None,
                ));
            }
            "output_text.delta" | "refusal.delta" => events.push(Event::Text(delta)),
            "reasoning_summary_part.added" if self.has_deltas => {
                events.push(Event::Thinking("\n\n".into()))
            }
            "reasoning_summary_text.delta" | "reasoning_text.delta" => {
                events.push(Event::Thinking(delta))
            }
            "function_call_arguments.delta" => events.push(Event::Arguments(delta)),
            "output_item.done" => self.finish_item(item, events),
            "completed" | "incomplete" => self.end(response, events),
            "failed" => events.push(Event::failed(event)),
            _ => {}
        }
    }
}

impl ReplyReader {
    fn finish_item(&mut self, item: &Value, events: &mut Vec<Event>) {
        if !self.has_deltas {
            self.read_whole_item(item, events);
        }
        match OpaqueState::new(text(&item["encrypted_content"])) {
            Some(mut state) if item["type"] == "reasoning" => {
                state.item = item["id"].as_str().map(Into::into);
                events.push(Event::State(state));
            }
            _ => events.push(Event::Break),
        }
        self.is_call_announced = false;
        self.has_deltas = false;
        self.finished_items += 1;
    }

    fn read_whole_item(&self, item: &Value, events: &mut Vec<Event>) {
        let texts = |field: &str| {
            let parts = items(&item[field]).iter();
            parts.map(|part| part["text"].as_str().unwrap_or(text(&part["refusal"])))
        };
        events.push(match text(&item["type"]) {
            "message" => Event::Text(texts("content").collect()),
            "reasoning" => {
                let paragraphs: Vec<_> = texts("summary").chain(texts("content")).collect();
                Event::Thinking(paragraphs.join("\n\n"))
            }
            "function_call" if self.is_call_announced => {
                Event::Arguments(text(&item["arguments"]).into())
            }
            "function_call" => {
                Event::call(&item["call_id"], &item["name"], &item["arguments"], None)
            }
            _ => return,
        });
    }

    fn end(&mut self, response: &Value, events: &mut Vec<Event>) {
        for item in items(&response["output"]).iter().skip(self.finished_items) {
            self.finish_item(item, events);
        }
        let stop = match (
            text(&response["status"]),
            text(&response["incomplete_details"]["reason"]),
        ) {
            (_, "content_filter") => StopReason::Filtered,
            ("incomplete", _) => StopReason::Length,
            _ => StopReason::Done,
        };
        let mut usage = Usage::from_openai(&response["usage"]);
        usage.note_tier(response["service_tier"].as_str());
        events.extend([Event::Usage(usage), Event::Stop(stop), Event::End]);
    }
}
