use penstock_protocol::Usage;
use serde_json::Value;

use crate::answer::{Event, Reader, Stop};
use crate::fields::{count, items, text};

pub(crate) struct ReplyReader;

impl Reader for ReplyReader {
    fn whole(&mut self, reply: &Value, events: &mut Vec<Event>) {
        self.event("", reply, events);
    }

    fn event(&mut self, _: &str, line: &Value, events: &mut Vec<Event>) {
        let message = &line["message"];
        events.push(Event::begin(&Value::Null, &line["model"]));
        events.extend([
            Event::Thinking(text(&message["thinking"]).into()),
            Event::Text(text(&message["content"]).into()),
        ]);
        for call in items(&message["tool_calls"]) {
            events.extend([
                Event::call(
                    &call["id"],
                    &call["function"]["name"],
                    &call["function"]["arguments"],
                    None,
                ),
                Event::Break,
            ]);
        }
        if line["done"] == true {
            let mut usage = Usage::default();
            (usage.input, usage.output) = (
                count(&line["prompt_eval_count"]),
                count(&line["eval_count"]),
            );
            let stop = if line["done_reason"] == "length" {
                Stop::Length
            } else {
                Stop::Done
            };
            events.extend([Event::Usage(usage), Event::Stop(stop), Event::End]);
        }
    }
}
