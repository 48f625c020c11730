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

/// A chat request with only what all three formats have, written as the chat writer would.
fn conversation() -> impl Strategy<Value = Value> {
    let round = (
        text(),
        any::<bool>(),
        text(),
        prop::collection::vec((arguments(), text()), 0..3),
    );
    let choice = prop::sample::select(vec![
        json!("auto"),
        json!("none"),
        json!("required"),
        json!({"type": "function", "function": {"name": "f"}}),
    ]);
    (text(), prop::collection::vec(round, 0..3), text(), choice, 16..5000u32).prop_map(|(system, rounds, last, choice, limit)| {
        let mut messages = vec![json!({"role": "system", "content": system})];
        for (round, (question, with_image, answer, calls)) in rounds.into_iter().enumerate() {
            let image = json!({"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA", "detail": "auto"}});
            let file = json!({"type": "file", "file": {"filename": "a.pdf", "file_data": "data:application/pdf;base64,AAAA"}});
            let content = if with_image { json!([{"type": "text", "text": question}, image, file]) } else { json!(question) };
            messages.extend([json!({"role": "user", "content": content}), json!({"role": "assistant", "content": answer})]);
            let at = messages.len() - 1;
            for (index, (arguments, result)) in calls.into_iter().enumerate() {
                let id = format!("call_{round}_{index}");
                let call = json!({"id": id, "type": "function", "function": {"name": "f", "arguments": arguments.to_string()}});
                let earlier = messages[at]["tool_calls"].as_array().cloned().unwrap_or_default();
                messages[at]["tool_calls"] = earlier.into_iter().chain([call]).collect();
                messages.push(json!({"role": "tool", "tool_call_id": id, "content": result}));
            }
        }
        messages.push(json!({"role": "user", "content": last}));
        let schema = json!({"type": "object", "properties": {"z": {"type": "string"}, "a": {}}});
        json!({
            "model": "m", "messages": messages, "max_tokens": limit, "temperature": 0.5, "top_p": 0.9, "user": "u", "stream": true,
            "tools": [{"type": "function", "function": {"name": "f", "description": "d", "parameters": schema, "strict": true}}],
            "tool_choice": choice,
            "response_format": {"type": "json_schema", "json_schema": {"name": "answer", "schema": schema}},
        })
    })
}

proptest! {
    #[test]
    fn a_round_trip_loses_nothing_that_the_formats_share(request in conversation(), stops in prop::collection::vec(0..3usize, 1..4)) {
        let (mut caller, mut body) = (Api::ChatCompletions, request.clone());
        for (next, wire) in stops.into_iter().chain([0]).map(|stop| BOTH_SIDES[stop]) {
            let (translated, dropped) = translate(caller, &body, &to(wire));
            prop_assert_eq!(dropped, "");
            (caller, body) = (next, translated);
        }
        // Anthropic has no word for an image's detail, whose default this is.
        let comparable = |body: &Value| serde_json::from_str::<Value>(&body.to_string().replace(r#","detail":"auto""#, "")).unwrap();
        prop_assert_eq!(comparable(&body), comparable(&request));
        prop_assert_eq!(body["tools"][0]["function"]["parameters"].to_string(), request["tools"][0]["function"]["parameters"].to_string());
    }

    #[test]
    fn any_request_is_translated_or_refused(mut body in plausible_json(), part in plausible_json()) {
        body["messages"] = json!([{"role": "user", "content": "hi"}, part, {"role": "assistant", "content": [part]}]);
        body["input"] = json!([{"role": "user", "content": "hi"}, part]);
        let body = body.to_string();
        prop_assert!(count::estimate(body.as_bytes()) > 0);
        for ((caller, _), wire) in BOTH_SIDES.into_iter().flat_map(|caller| WIRES.map(|wire| (caller, wire))) {
            if let Ok(translation) = Translation::new(caller, body.as_bytes(), &to(wire)) {
                prop_assert!(serde_json::from_slice::<Value>(&translation.request.body).unwrap().is_object());
            }
        }
    }
}

#[test]
fn claudes_version_decides_how_it_is_asked_to_think() {
    let request = json!({"messages": [{"role": "user", "content": "hi"}], "reasoning_effort": "medium", "temperature": 0.5});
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
    let request = json!({"messages": [{"role": "user", "content": "hi"}, {"role": "assistant", "tool_calls": [call]}]});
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
