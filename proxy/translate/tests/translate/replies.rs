use penstock_protocol::Api;
use penstock_translate::{Destination, ReplyError, Translation, Wire};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::pairs::*;

const JSON: &str = "application/json";
const SSE: &str = "text/event-stream";

/// A reply as an upstream sends it.
#[derive(Clone, Copy)]
struct UpstreamReply<'a> {
    wire: Wire,
    content_type: &'a str,
    body: &'a [u8],
    /// How many bytes arrive at a time.
    read_size: usize,
}

impl<'a> UpstreamReply<'a> {
    fn whole(wire: Wire, body: &'a [u8], read_size: usize) -> Self {
        Self {
            wire,
            content_type: JSON,
            body,
            read_size,
        }
    }

    fn streamed(wire: Wire, body: &'a [u8], read_size: usize) -> Self {
        Self {
            content_type: SSE,
            ..Self::whole(wire, body, read_size)
        }
    }

    fn as_whole_for(self, caller: Api) -> Result<Vec<u8>, ReplyError> {
        self.translate(caller, false)
    }

    fn as_stream_for(self, caller: Api) -> Result<Vec<u8>, ReplyError> {
        self.translate(caller, true)
    }

    fn translate(self, caller: Api, stream: bool) -> Result<Vec<u8>, ReplyError> {
        let messages = json!([{"role": "user", "content": "hi"}]);
        let request = json!({"messages": messages, "input": "hi", "stream": stream}).to_string();
        let destination = Destination {
            model: "claude-x-9",
            ..to(self.wire)
        };
        let translation = Translation::new(caller, request.as_bytes(), &destination).unwrap();

        let mut translator = translation.reply(self.content_type.as_bytes(), "0".into(), 0);
        let mut translated = Vec::new();
        for read in self.body.chunks(self.read_size) {
            translator.push(read, &mut translated)?;
        }
        translator.finish(&mut translated)?;
        Ok(translated)
    }

    /// Returns what the reply says, in Anthropic's form. The id and the signatures are left out,
    /// since a format may wrap them.
    fn meaning(self) -> Value {
        let body = self.as_whole_for(Api::Messages).unwrap();
        let mut message: Value = serde_json::from_slice(&body).unwrap();
        message["id"].take();
        for block in message["content"].as_array_mut().unwrap() {
            block["signature"].take();
        }
        message
    }
}

prop_compose! {
    /// Makes a whole reply in Anthropic's format.
    fn answer()(
        thinking in prop::option::of(text()),
        text in text(),
        calls in prop::collection::vec(arguments(), 0..4),
        [input, cache_read, cache_write, output] in prop::array::uniform4(0..9000u32),
        is_cut_off: bool,
    ) -> Value {
        let stop_reason = if is_cut_off {
            "max_tokens"
        } else if calls.is_empty() {
            "end_turn"
        } else {
            "tool_use"
        };

        let mut content = Vec::new();
        if let Some(thinking) = thinking {
            content.push(json!({"type": "thinking", "thinking": thinking, "signature": "c2ln"}));
        }
        content.push(json!({"type": "text", "text": text}));
        for (number, input) in calls.into_iter().enumerate() {
            let id = format!("t{number}");
            content.push(json!({"type": "tool_use", "id": id, "name": "f", "input": input}));
        }
        json!({
            "id": "a",
            "model": "m",
            "content": content,
            "stop_reason": stop_reason,
            "usage": {
                "input_tokens": input,
                "cache_read_input_tokens": cache_read,
                "cache_creation_input_tokens": cache_write,
                "output_tokens": output,
            },
        })
    }
}

/// Returns a chat stream in which each turn gives one call two more characters of its arguments.
fn interleaved_stream(calls: &[Value], turns: &[usize]) -> String {
    let chunk = |call: Value| {
        let chunk = json!({"choices": [{"delta": {"tool_calls": [call]}}]});
        format!("data: {chunk}\n\n")
    };
    let mut stream = String::new();
    let mut unsent: Vec<Vec<char>> = Vec::new();
    for (index, arguments) in calls.iter().enumerate() {
        let id = format!("t{index}");
        stream += &chunk(json!({"index": index, "id": id, "function": {"name": "f"}}));
        unsent.push(arguments.to_string().chars().collect());
    }

    let mut send = |index: usize, most: usize| {
        let length = most.min(unsent[index].len());
        let fragment: String = unsent[index].drain(..length).collect();
        stream += &chunk(json!({"index": index, "function": {"arguments": fragment}}));
    };
    for turn in turns {
        send(turn % calls.len(), 2);
    }
    for index in 0..calls.len() {
        send(index, usize::MAX);
    }
    stream + "data: [DONE]\n\n"
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn a_stream_adds_up_to_the_whole_reply_and_both_to_the_original(
        answer in answer(),
        read_size in 1..200usize,
    ) {
        let body = answer.to_string();
        let original = UpstreamReply::whole(Wire::Anthropic, body.as_bytes(), read_size);
        let meant = original.meaning();
        let blocks = |message: &Value| message["content"].as_array().unwrap().len();
        prop_assert_eq!(blocks(&meant), blocks(&answer));
        prop_assert_eq!(&meant["stop_reason"], &answer["stop_reason"]);
        prop_assert_eq!(&meant["usage"]["input_tokens"], &answer["usage"]["input_tokens"]);

        for (caller, wire) in BOTH_SIDES {
            let whole = original.as_whole_for(caller).unwrap();
            let whole = UpstreamReply::whole(wire, &whole, read_size);
            prop_assert_eq!(&whole.meaning(), &meant, "{:?}, whole", caller);

            let stream = original.as_stream_for(caller).unwrap();
            let stream = UpstreamReply::streamed(wire, &stream, read_size);
            prop_assert_eq!(&stream.meaning(), &meant, "{:?}, streamed", caller);
        }
    }

    #[test]
    fn a_stream_that_is_cut_anywhere_is_an_error(answer in answer(), cut: prop::sample::Index) {
        let body = answer.to_string();
        let original = UpstreamReply::whole(Wire::Anthropic, body.as_bytes(), 99);
        for (caller, wire) in BOTH_SIDES {
            let stream = original.as_stream_for(caller).unwrap();
            let length = cut.index(stream.trim_ascii_end().len());
            let cut_short = UpstreamReply::streamed(wire, &stream[..length], 99);
            prop_assert!(cut_short.as_stream_for(Api::Messages).is_err());
        }
    }

    #[test]
    fn interleaved_fragments_reach_their_own_calls(
        calls in prop::collection::vec(arguments(), 1..4),
        turns in prop::collection::vec(0..4usize, 0..40),
    ) {
        let stream = interleaved_stream(&calls, &turns);
        let original = UpstreamReply::streamed(Wire::Chat, stream.as_bytes(), 50);
        let translated = original.as_stream_for(Api::Messages).unwrap();

        let meant = UpstreamReply::streamed(Wire::Anthropic, &translated, 50).meaning();
        let blocks = meant["content"].as_array().unwrap();
        let inputs: Vec<_> = blocks.iter().map(|block| block["input"].clone()).collect();
        prop_assert_eq!(inputs, calls);
    }

    #[test]
    fn any_events_give_an_error_or_a_stream_that_can_be_read(
        mut events in prop::collection::vec(plausible_json(), 0..6),
    ) {
        // Between them, this event and `[DONE]` end a stream of any format.
        let candidates = json!([{"finishReason": "STOP"}]);
        events.push(json!({"type": "message_stop", "done": true, "candidates": candidates}));
        let mut stream: String = events.iter().map(|event| format!("data: {event}\n\n")).collect();
        stream += "data: [DONE]\n\n";

        for (caller, callers_wire) in BOTH_SIDES {
            for wire in WIRES {
                let original = UpstreamReply::streamed(wire, stream.as_bytes(), 64);
                if let Ok(translated) = original.as_stream_for(caller) {
                    let translated = UpstreamReply::streamed(callers_wire, &translated, 64);
                    prop_assert!(translated.as_stream_for(caller).is_ok());
                }
            }
        }
    }
}
