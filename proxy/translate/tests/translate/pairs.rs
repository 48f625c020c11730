use penstock_protocol::Api;
use penstock_translate::{Destination, Wire};
use proptest::prelude::*;
use serde_json::{Value, json};

/// The formats that both callers and upstreams speak.
pub const BOTH_SIDES: [(Api, Wire); 3] = [
    (Api::ChatCompletions, Wire::Chat),
    (Api::Messages, Wire::Anthropic),
    (Api::Responses, Wire::Responses),
];
pub const WIRES: [Wire; 6] = [
    Wire::Chat,
    Wire::Responses,
    Wire::Anthropic,
    Wire::Gemini,
    Wire::Bedrock,
    Wire::Ollama,
];

pub fn to(wire: Wire) -> Destination<'static> {
    Destination {
        wire,
        host: "example.com",
        model: "m",
        issuer: "here".into(),
        ..Destination::default()
    }
}

/// Text that is not blank, with what tends to break framing and escaping.
pub fn text() -> impl Strategy<Value = String> {
    "[a-c\"\\\\é🌊][a-c \n\"\\\\é🌊]{0,8}[a-c]"
}

/// Keys out of order, which must stay so.
pub fn arguments() -> impl Strategy<Value = Value> {
    prop_oneof![
        Just(json!({})),
        (text(), any::<i16>()).prop_map(|(z, a)| json!({"z": z, "a": [a]}))
    ]
}

/// Any JSON, built mostly of the words that the formats use.
pub fn plausible_json() -> impl Strategy<Value = Value> {
    let words = "type role content text messages input tools function name id index choices \
        delta tool_calls arguments message usage thinking signature source data item response \
        output candidates parts functionCall args done tool_use tool_result user assistant system \
        image function_call reasoning content_block_start content_block response.output_item.done \
        response.completed message_stop tool_choice parameters stream";
    let word = || prop::sample::select(words.split_whitespace().collect::<Vec<_>>());
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<u64>().prop_map(Value::from),
        word().prop_map(Value::from)
    ];
    let object =
        move |inner| prop::collection::vec((word(), inner), 0..8).prop_map(Value::from_iter);
    object(
        leaf.prop_recursive(4, 48, 6, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
                object(inner)
            ]
        })
        .boxed(),
    )
}
