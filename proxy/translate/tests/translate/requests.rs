use penstock_protocol::Api;
use penstock_translate::{Destination, Translation, Wire, count};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::pairs::*;

fn translate(caller: Api, body: &Value, to: &Destination<'_>) -> (Value, String) {
    let translation = Translation::new(caller, body.to_string().as_bytes(), to).unwrap();
    (
        serde_json::from_slice(&translation.request.body).unwrap(),
        translation.dropped,
    )
}

/// A question, its answer, and the tools that the answer calls.
#[derive(Clone, Debug)]
struct Round {
    question: String,
    has_attachments: bool,
    answer: String,
    /// The arguments and the result of each call.
    calls: Vec<(Value, String)>,
}

impl Round {
    fn messages(self, number: usize) -> Vec<Value> {
        let mut question = json!(self.question);
        if self.has_attachments {
            let image = json!({"url": "data:image/png;base64,AAAA", "detail": "auto"});
            let pdf = json!({"filename": "a.pdf", "file_data": "data:application/pdf;base64,AAAA"});
            question = json!([
                {"type": "text", "text": question},
                {"type": "image_url", "image_url": image},
                {"type": "file", "file": pdf},
            ]);
        }

        let mut calls = Vec::new();
        let mut results = Vec::new();
        for (index, (arguments, result)) in self.calls.into_iter().enumerate() {
            let id = format!("call_{number}_{index}");
            let function = json!({"name": "f", "arguments": arguments.to_string()});
            calls.push(json!({"id": id, "type": "function", "function": function}));
            results.push(json!({"role": "tool", "tool_call_id": id, "content": result}));
        }
        let mut answer = json!({"role": "assistant", "content": self.answer});
        if !calls.is_empty() {
            answer["tool_calls"] = calls.into();
        }

        let mut messages = vec![json!({"role": "user", "content": question}), answer];
        messages.append(&mut results);
        messages
    }
}

prop_compose! {
    fn round()(
        question in text(),
        has_attachments: bool,
        answer in text(),
        calls in prop::collection::vec((arguments(), text()), 0..3),
    ) -> Round {
        Round { question, has_attachments, answer, calls }
    }
}

fn tool_choice() -> impl Strategy<Value = Value> {
    prop::sample::select(vec![
        json!("auto"),
        json!("none"),
        json!("required"),
        json!({"type": "function", "function": {"name": "f"}}),
    ])
}

prop_compose! {
    /// Makes a chat request with only what all three formats have, as the chat writer would.
    fn conversation()(
        system in text(),
        rounds in prop::collection::vec(round(), 0..3),
        last_question in text(),
        tool_choice in tool_choice(),
        max_tokens in 16..5000u32,
    ) -> Value {
        let mut messages = vec![json!({"role": "system", "content": system})];
        for (number, round) in rounds.into_iter().enumerate() {
            messages.extend(round.messages(number));
        }
        messages.push(json!({"role": "user", "content": last_question}));

        let schema = json!({"type": "object", "properties": {"z": {"type": "string"}, "a": {}}});
        let tool = json!({"name": "f", "description": "d", "parameters": schema, "strict": true});
        json!({
            "model": "m",
            "messages": messages,
            "max_tokens": max_tokens,
            "temperature": 0.5,
            "top_p": 0.9,
            "user": "u",
            "stream": true,
            "tools": [{"type": "function", "function": tool}],
            "tool_choice": tool_choice,
            "response_format": {
                "type": "json_schema",
                "json_schema": {"name": "answer", "schema": schema},
            },
        })
    }
}

/// Anthropic has no word for an image's detail, and `auto` is its default.
fn without_default_detail(body: &Value) -> Value {
    let text = body.to_string().replace(r#","detail":"auto""#, "");
    serde_json::from_str(&text).unwrap()
}

proptest! {
    #[test]
    fn a_round_trip_loses_nothing_that_the_formats_share(
        request in conversation(),
        mut formats in prop::collection::vec(prop::sample::select(&BOTH_SIDES[..]), 1..4),
    ) {
        formats.push((Api::ChatCompletions, Wire::Chat));
        let mut caller = Api::ChatCompletions;
        let mut body = request.clone();
        for (next_caller, wire) in formats {
            let (translated, dropped) = translate(caller, &body, &to(wire));
            prop_assert_eq!(dropped, "");
            caller = next_caller;
            body = translated;
        }

        prop_assert_eq!(without_default_detail(&body), without_default_detail(&request));
        // Compared as text, the schema must keep the order of its properties too.
        let schema = |body: &Value| body["tools"][0]["function"]["parameters"].to_string();
        prop_assert_eq!(schema(&body), schema(&request));
    }

    #[test]
    fn any_request_is_translated_or_refused(
        mut body in plausible_json(),
        part in plausible_json(),
    ) {
        let question = json!({"role": "user", "content": "hi"});
        body["messages"] = json!([question, part, {"role": "assistant", "content": [part]}]);
        body["input"] = json!([question, part]);
        let body = body.to_string();
        prop_assert!(count::estimate(body.as_bytes()) > 0);

        for (caller, _) in BOTH_SIDES {
            for wire in WIRES {
                if let Ok(translation) = Translation::new(caller, body.as_bytes(), &to(wire)) {
                    let written: Value = serde_json::from_slice(&translation.request.body).unwrap();
                    prop_assert!(written.is_object());
                }
            }
        }
    }
}

#[test]
fn claudes_version_decides_how_it_is_asked_to_think() {
    let request = json!({
        "messages": [{"role": "user", "content": "hi"}],
        "reasoning_effort": "medium",
        "temperature": 0.5,
    });
    for (model, thinking, dropped) in [
        ("claude-3-5-haiku-20241022", Value::Null, "reasoning_effort"),
        ("claude-sonnet-4-20250514", json!("enabled"), "temperature"),
        ("claude-haiku-4-5@20251001", json!("enabled"), "temperature"),
        ("claude-sonnet-4-6", json!("adaptive"), "temperature"),
        ("claude-sonnet-5", json!("adaptive"), "temperature"),
    ] {
        let (body, named) = translate(
            Api::ChatCompletions,
            &request,
            &Destination {
                model,
                ..to(Wire::Anthropic)
            },
        );
        assert_eq!(
            (&body["thinking"]["type"], named.as_str()),
            (&thinking, dropped),
            "{model}"
        );
    }
}

/// Callers keep these in their histories, so every later version must read them.
#[test]
fn a_signature_wrapped_in_format_1_goes_back_to_its_issuer_alone() {
    let id = "call_1__pst1-eyJpc3N1ZXIiOiJoZXJlIiwidmFsdWUiOiJzaWcifQ";
    let call = json!({"id": id, "function": {"name": "f", "arguments": ""}});
    let request = json!({"messages": [
        {"role": "user", "content": "hi"},
        {"role": "assistant", "tool_calls": [call]},
    ]});
    let signature = |issuer: &str| {
        let (body, _) = translate(
            Api::ChatCompletions,
            &request,
            &Destination {
                issuer: issuer.into(),
                ..to(Wire::Gemini)
            },
        );
        body["contents"][1]["parts"][0]["thoughtSignature"].clone()
    };
    assert_eq!(
        [signature("here"), signature("elsewhere")],
        ["sig", "skip_thought_signature_validator"]
    );
}
