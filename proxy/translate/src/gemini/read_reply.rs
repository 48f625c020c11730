use penstock_protocol::Usage;
use serde_json::{Value, json};

use crate::answer::{Event, Reader, Stop};
use crate::fields::{count, items, text};
use crate::seal::Seal;

/// Gemini's stream has no end marker: it is whole if it closes after a finish reason.
#[derive(Default)]
pub(crate) struct ReplyReader {
    finished: bool,
}

impl Reader for ReplyReader {
    fn whole(&mut self, reply: &Value, events: &mut Vec<Event>) {
        let replies = reply
            .as_array()
            .map_or(std::slice::from_ref(reply), Vec::as_slice);
        replies
            .iter()
            .for_each(|reply| self.event("", reply, events));
    }

    fn event(&mut self, _: &str, reply: &Value, events: &mut Vec<Event>) {
        events.extend(
            reply
                .get("usageMetadata")
                .filter(|it| it["promptTokenCount"].is_u64())
                .map(usage),
        );
        events.push(Event::begin(&reply["responseId"], &reply["modelVersion"]));
        let candidate = &reply["candidates"][0];
        for part in items(&candidate["content"]["parts"]) {
            match part.get("functionCall") {
                Some(call) => {
                    let seal = Seal::new(text(&part["thoughtSignature"]));
                    events.extend([
                        Event::call(&call["id"], &call["name"], &call["args"], seal),
                        Event::Break,
                    ]);
                }
                None if part["thought"] == true => {
                    events.push(Event::Thinking(text(&part["text"]).into()))
                }
                None => events.push(Event::Text(text(&part["text"]).into())),
            }
        }
        events.push(match text(&candidate["finishReason"]) {
            "" if reply["promptFeedback"]["blockReason"].is_null() => return,
            "STOP" => Event::Stop(Stop::Done),
            "MAX_TOKENS" => Event::Stop(Stop::Length),
            reason
                if reason == "OTHER"
                    || ["MALFORMED", "TOOL_CALL", "SIGNATURE"]
                        .iter()
                        .any(|word| reason.contains(word)) =>
            {
                Event::failed(&json!(format!("the model stopped with: {reason}")))
            }
            _ => Event::Stop(Stop::Filtered),
        });
        self.finished = true;
    }

    fn close(&mut self, _: bool, events: &mut Vec<Event>) {
        events.extend(self.finished.then_some(Event::End));
    }
}

/// Each chunk has the totals so far. Thoughts are outside the candidates' count, and cached tokens inside the prompt's.
fn usage(counts: &Value) -> Event {
    let mut usage = Usage::default();
    (usage.cache_read, usage.reasoning) = (
        count(&counts["cachedContentTokenCount"]),
        count(&counts["thoughtsTokenCount"]),
    );
    usage.input = count(&counts["promptTokenCount"])
        .saturating_add(count(&counts["toolUsePromptTokenCount"]))
        .saturating_sub(usage.cache_read);
    usage.output = count(&counts["candidatesTokenCount"]).saturating_add(usage.reasoning);
    Event::Usage(usage)
}
