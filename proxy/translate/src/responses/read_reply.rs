use penstock_protocol::Usage;
use serde_json::Value;

use crate::answer::{Event, Reader, Stop};
use crate::fields::{items, text};
use crate::seal::Seal;

#[derive(Default)]
pub(crate) struct ReplyReader {
    /// Whether the open item has been announced, and whether any of its content has come.
    announced: bool,
    streamed: bool,
    items: usize,
}

impl Reader for ReplyReader {
    fn whole(&mut self, response: &Value, events: &mut Vec<Event>) {
        if response["output"].is_array()
            && !matches!(text(&response["status"]), "queued" | "in_progress")
        {
            events.push(Event::begin(&response["id"], &response["model"]));
            self.end(response, events);
        }
    }

    fn event(&mut self, name: &str, event: &Value, events: &mut Vec<Event>) {
        let (item, response, delta) = (
            &event["item"],
            &event["response"],
            text(&event["delta"]).to_owned(),
        );
        let type_ = event["type"].as_str().unwrap_or(name);
        self.streamed |= !delta.is_empty();
        match type_.trim_start_matches("response.") {
            "created" => events.push(Event::begin(&response["id"], &response["model"])),
            "output_item.added" if item["type"] == "function_call" => {
                self.announced = true;
                events.push(Event::call(
                    &item["call_id"],
                    &item["name"],
                    &Value::Null,
                    None,
                ));
            }
            "output_text.delta" | "refusal.delta" => events.push(Event::Text(delta)),
            "reasoning_summary_part.added" if self.streamed => {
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
    /// Gives whatever of an item has not come as deltas.
    fn finish_item(&mut self, item: &Value, events: &mut Vec<Event>) {
        let texts = |parts| {
            items(parts)
                .iter()
                .map(|part| part["text"].as_str().unwrap_or(text(&part["refusal"])))
        };
        events.extend(match text(&item["type"]) {
            _ if self.streamed => None,
            "message" => Some(Event::Text(texts(&item["content"]).collect())),
            "reasoning" => Some(Event::Thinking(
                texts(&item["summary"])
                    .chain(texts(&item["content"]))
                    .collect::<Vec<_>>()
                    .join("\n\n"),
            )),
            "function_call" if self.announced => {
                Some(Event::Arguments(text(&item["arguments"]).into()))
            }
            "function_call" => Some(Event::call(
                &item["call_id"],
                &item["name"],
                &item["arguments"],
                None,
            )),
            _ => None,
        });
        let seal =
            Seal::new(text(&item["encrypted_content"])).filter(|_| item["type"] == "reasoning");
        events.push(seal.map_or(Event::Break, |seal| {
            Event::Seal(Seal {
                item: item["id"].as_str().map(Into::into),
                ..seal
            })
        }));
        *self = Self {
            items: self.items + 1,
            ..Self::default()
        };
    }

    fn end(&mut self, response: &Value, events: &mut Vec<Event>) {
        for item in items(&response["output"]).iter().skip(self.items) {
            self.finish_item(item, events);
        }
        let stop = match (
            text(&response["status"]),
            text(&response["incomplete_details"]["reason"]),
        ) {
            (_, "content_filter") => Stop::Filtered,
            ("incomplete", _) => Stop::Length,
            _ => Stop::Done,
        };
        events.extend([
            Event::Usage(Usage::from_openai(&response["usage"])),
            Event::Stop(stop),
            Event::End,
        ]);
    }
}
