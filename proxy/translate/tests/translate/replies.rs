use penstock_protocol::Api;
use penstock_translate::{Destination, ReplyError, Translation, Wire};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::pairs::*;

const JSON: &str = "application/json";
const SSE: &str = "text/event-stream";

/// An upstream's reply as the caller gets it, when it arrives in reads of this size.
fn translate(
    wire: Wire,
    content_type: &str,
    reply: &[u8],
    size: usize,
    caller: Api,
    stream: bool,
) -> Result<Vec<u8>, ReplyError> {
    let request =
        json!({"messages": [{"role": "user", "content": "hi"}], "input": "hi", "stream": stream});
    let translation = Translation::new(
        caller,
        request.to_string().as_bytes(),
        &Destination {
            model: "claude-x-9",
            ..to(wire)
        },
    )
    .unwrap();
    let (mut translator, mut out) = (
        translation.reply(content_type.as_bytes(), "0".into(), 0),
        Vec::new(),
    );
    reply
        .chunks(size)
        .try_for_each(|read| translator.push(read, &mut out))?;
    translator.finish(&mut out).map(|()| out)
}

/// What a reply says, in Anthropic's form, without the id and signatures that a format may wrap.
fn meaning(wire: Wire, content_type: &str, reply: &[u8], size: usize) -> Value {
    let mut message: Value = serde_json::from_slice(
        &translate(wire, content_type, reply, size, Api::Messages, false).unwrap(),
    )
    .unwrap();
    message["id"].take();
    for block in message["content"].as_array_mut().unwrap() {
        block["signature"].take();
    }
    message
}

fn answer() -> impl Strategy<Value = Value> {
    let counts = prop::array::uniform4(0..9000u32);
    (prop::option::of(text()), text(), prop::collection::vec(arguments(), 0..4), counts, any::<bool>()).prop_map(
        |(thinking, text, calls, [input, read, written, output], cut)| {
            let stop = if cut { "max_tokens" } else if calls.is_empty() { "end_turn" } else { "tool_use" };
            let thinking = thinking.map(|text| json!({"type": "thinking", "thinking": text, "signature": "c2ln"}));
            let calls = calls.into_iter().zip(0..).map(|(input, n)| json!({"type": "tool_use", "id": format!("t{n}"), "name": "f", "input": input}));
            let content: Vec<_> = thinking.into_iter().chain([json!({"type": "text", "text": text})]).chain(calls).collect();
            let usage = json!({"input_tokens": input, "cache_read_input_tokens": read, "cache_creation_input_tokens": written, "output_tokens": output});
            json!({"id": "a", "model": "m", "content": content, "stop_reason": stop, "usage": usage})
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn a_stream_adds_up_to_the_whole_reply_and_both_to_the_original(answer in answer(), size in 1..200usize) {
        let original = answer.to_string();
        let meant = meaning(Wire::Anthropic, JSON, original.as_bytes(), size);
        prop_assert_eq!(meant["content"].as_array().unwrap().len(), answer["content"].as_array().unwrap().len());
        prop_assert_eq!((&meant["stop_reason"], &meant["usage"]["input_tokens"]), (&answer["stop_reason"], &answer["usage"]["input_tokens"]));
        for (caller, wire) in BOTH_SIDES {
            for (stream, content_type) in [(false, JSON), (true, SSE)] {
                let written = translate(Wire::Anthropic, JSON, original.as_bytes(), size, caller, stream).unwrap();
                prop_assert_eq!(&meaning(wire, content_type, &written, size), &meant, "{:?}, stream {}", caller, stream);
            }
        }
    }

    #[test]
    fn a_stream_that_is_cut_anywhere_is_an_error(answer in answer(), cut: prop::sample::Index) {
        for (caller, wire) in BOTH_SIDES {
            let stream = translate(Wire::Anthropic, JSON, answer.to_string().as_bytes(), 99, caller, true).unwrap();
            let short = &stream[..cut.index(stream.trim_ascii_end().len())];
            prop_assert!(translate(wire, SSE, short, 99, Api::Messages, true).is_err());
        }
    }

    #[test]
    fn interleaved_fragments_reach_their_own_calls(calls in prop::collection::vec(arguments(), 1..4), order in prop::collection::vec(0..4usize, 0..40)) {
        let mut left: Vec<Vec<char>> = calls.iter().map(|call| call.to_string().chars().collect()).collect();
        let opening = (0..calls.len()).map(|index| json!({"index": index, "id": format!("t{index}"), "function": {"name": "f"}}));
        let turns = order.into_iter().map(|index| (index % calls.len(), 2)).chain((0..calls.len()).map(|index| (index, 999)));
        let fragments = turns.map(|(index, length)| {
            let length = length.min(left[index].len());
            json!({"index": index, "function": {"arguments": left[index].drain(..length).collect::<String>()}})
        });
        let chunks = opening.chain(fragments).map(|call| format!("data: {}\n\n", json!({"choices": [{"delta": {"tool_calls": [call]}}]})));
        let stream = translate(Wire::Chat, SSE, (chunks.collect::<String>() + "data: [DONE]\n\n").as_bytes(), 50, Api::Messages, true).unwrap();
        let meant = meaning(Wire::Anthropic, SSE, &stream, 50);
        prop_assert_eq!(meant["content"].as_array().unwrap().iter().map(|block| block["input"].clone()).collect::<Vec<_>>(), calls);
    }

    #[test]
    fn any_events_give_an_error_or_a_stream_that_can_be_read(events in prop::collection::vec(plausible_json(), 0..6)) {
        let endings = r#"data: {"type": "message_stop", "done": true, "candidates": [{"finishReason": "STOP"}]}"#;
        let stream = events.iter().map(|event| format!("data: {event}\n\n")).collect::<String>() + endings + "\n\ndata: [DONE]\n\n";
        for ((caller, own), wire) in BOTH_SIDES.into_iter().flat_map(|caller| WIRES.map(|wire| (caller, wire))) {
            if let Ok(written) = translate(wire, SSE, stream.as_bytes(), 64, caller, true) {
                prop_assert!(translate(own, SSE, &written, 64, caller, true).is_ok());
            }
        }
    }
}
