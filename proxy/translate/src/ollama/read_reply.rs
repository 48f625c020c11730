//! Reads an Ollama reply, whole or streamed, into events.

use penstock_protocol::Usage;
use serde_json::Value;

use crate::answer::{Event, ReadReply, StopReason};
use crate::fields::{count, items, text};

pub(crate) struct ReplyReader;

impl ReadReply for ReplyReader {
    fn whole(&mut self, reply: &Value, events: &mut Vec<Event>) {
        self.event("", reply, events);
    }

    fn event(&mut self, _name: &str, line: &Value, events: &mut Vec<Event>) {
        let message = &line["message"];
        events.push(Event::begin(&Value::Null, &line["model"]));
        events.push(Event::Thinking(text(&message["thinking"]).into()));
        events.push(Event::Text(text(&message["content"]).into()));
        for call in items(&message["tool_calls"]) {
            let function = &call["function"];
            events.push(Event::call(
                &call["id"],
                &function["name"],
                &function["arguments"],
                None,
            ));
            events.push(Event::Break);
        }

        if line["done"] == true {
            let mut usage = Usage::default();
            usage.input = count(&line["prompt_eval_count"]);
            usage.output = count(&line["eval_count"]);
            let reason = if line["done_reason"] == "length" {
                StopReason::Length
            } else {
                StopReason::Done
            };
            events.extend([Event::Usage(usage), Event::Stop(reason), Event::End]);
        }
    }
}
