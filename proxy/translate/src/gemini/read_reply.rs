//! Reads a Gemini reply, whole or streamed, into events.

use penstock_protocol::Usage;
use serde_json::Value;

use crate::answer::{Event, ReadReply, StopReason};
use crate::fields::{count, items, text};
use crate::opaque_state::OpaqueState;

/// Gemini's stream has no end marker: it is whole if it closes after a finish reason.
#[derive(Default)]
pub(crate) struct ReplyReader {
    finished: bool,
}

impl ReadReply for ReplyReader {
    /// Without `alt=sse`, a stream comes as one array of chunks.
    fn whole(&mut self, reply: &Value, events: &mut Vec<Event>) {
        let chunks = reply
            .as_array()
            .map_or(std::slice::from_ref(reply), Vec::as_slice);
        for chunk in chunks {
            self.event("", chunk, events);
        }
    }

    fn event(&mut self, _name: &str, chunk: &Value, events: &mut Vec<Event>) {
        let counts = &chunk["usageMetadata"];
        if counts["promptTokenCount"].is_u64() {
            events.push(Event::Usage(usage(counts)));
        }
        events.push(Event::begin(&chunk["responseId"], &chunk["modelVersion"]));

        let candidate = &chunk["candidates"][0];
        for part in items(&candidate["content"]["parts"]) {
            if let Some(call) = part.get("functionCall") {
                let state = OpaqueState::new(text(&part["thoughtSignature"]));
                events.push(Event::call(
                    &call["id"],
                    &call["name"],
                    &call["args"],
                    state,
                ));
                events.push(Event::Break);
            } else if part["thought"] == true {
                events.push(Event::Thinking(text(&part["text"]).into()));
            } else {
                events.push(Event::Text(text(&part["text"]).into()));
            }
        }

        let reason = text(&candidate["finishReason"]);
        let is_prompt_blocked = !chunk["promptFeedback"]["blockReason"].is_null();
        if !reason.is_empty() || is_prompt_blocked {
            events.push(stop(reason));
            self.finished = true;
        }
    }

    fn close(&mut self, _has_end_marker: bool, events: &mut Vec<Event>) {
        if self.finished {
            events.push(Event::End);
        }
    }
}

fn stop(reason: &str) -> Event {
    let signs_of_failure = ["MALFORMED", "TOOL_CALL", "SIGNATURE"];
    match reason {
        "STOP" => Event::Stop(StopReason::Done),
        "MAX_TOKENS" => Event::Stop(StopReason::Length),
        "OTHER" => Event::stopped_badly(reason),
        _ if signs_of_failure.iter().any(|word| reason.contains(word)) => {
            Event::stopped_badly(reason)
        }
        _ => Event::Stop(StopReason::Filtered),
    }
}

/// Each chunk has the totals so far. Thoughts are outside the candidates' count, and cached tokens
/// inside the prompt's.
fn usage(counts: &Value) -> Usage {
    let mut usage = Usage::default();
    usage.cache_read = count(&counts["cachedContentTokenCount"]);
    usage.reasoning = count(&counts["thoughtsTokenCount"]);
    usage.input = count(&counts["promptTokenCount"])
        .saturating_add(count(&counts["toolUsePromptTokenCount"]))
        .saturating_sub(usage.cache_read);
    usage.output = count(&counts["candidatesTokenCount"]).saturating_add(usage.reasoning);

    let tokens_of = |list: &str, modality: &str| {
        let mut parts = counts[list].as_array().into_iter().flatten();
        let part = parts.find(|part| part["modality"] == modality);
        part.map_or(0, |part| count(&part["tokenCount"]))
    };
    let uncached_input = |modality| {
        let cached = tokens_of("cacheTokensDetails", modality);
        tokens_of("promptTokensDetails", modality).saturating_sub(cached)
    };
    usage.details.audio_input = uncached_input("AUDIO");
    usage.details.image_input = uncached_input("IMAGE");
    usage.details.audio_output = tokens_of("candidatesTokensDetails", "AUDIO");
    usage.details.image_output = tokens_of("candidatesTokensDetails", "IMAGE");
    usage
}
