//! Reading a reply's id, its model, and why it ended.

use penstock_protocol::{Api, ReplySummary, Summarizer};
use serde_json::{Value, json};

fn whole(api: Api, body: &Value) -> ReplySummary {
    let mut summarizer = Summarizer::new(api, false);
    summarizer.read(body.to_string().as_bytes());
    summarizer.finish()
}

/// Ten events of text come before the last, so that it is not read as part of the opening.
fn streamed(api: Api, opening: &[Value], text: &Value, ending: &[Value]) -> ReplySummary {
    let mut summarizer = Summarizer::new(api, true);
    for event in opening.iter().chain([text; 10]).chain(ending) {
        let piece = if api == Api::OllamaChat {
            format!("{event}\n")
        } else {
            format!("data: {event}\n\n")
        };
        summarizer.read(piece.as_bytes());
    }
    summarizer.finish()
}

fn parts(summary: &ReplySummary) -> (Option<&str>, Option<&str>, Vec<&str>) {
    let reasons = summary
        .finish_reasons
        .values()
        .map(String::as_str)
        .collect();
    (summary.id.as_deref(), summary.model.as_deref(), reasons)
}

#[test]
fn a_whole_reply_of_each_format_gives_its_id_model_and_reason() {
    for (api, mut body, reason) in [
        (
            Api::ChatCompletions,
            json!({"choices": [{"index": 0, "finish_reason": "length"}]}),
            "length",
        ),
        (
            Api::Messages,
            json!({"stop_reason": "tool_use"}),
            "tool_use",
        ),
        (
            Api::OllamaChat,
            json!({"message": {"role": "assistant"}, "done_reason": "stop"}),
            "stop",
        ),
        (Api::Responses, json!({"status": "completed"}), "stop"),
        (
            Api::Responses,
            json!({"status": "incomplete", "incomplete_details": {"reason": "x"}}),
            "x",
        ),
    ] {
        body["id"] = "r1".into();
        body["model"] = "m1".into();
        assert_eq!(
            parts(&whole(api, &body)),
            (Some("r1"), Some("m1"), vec![reason]),
            "{body}"
        );
    }
}

#[test]
fn reasons_are_in_the_order_of_the_choices_and_an_empty_opening_is_passed_over() {
    let opening = [json!({"id": "", "model": "", "choices": []})];
    let text = json!({"id": "r1", "model": "m1", "choices": [{"index": 0, "finish_reason": null}]});
    let ending = [
        json!({"choices": [{"index": 1, "finish_reason": "length"}]}),
        json!({"choices": [{"index": 0, "finish_reason": "stop"}]}),
    ];
    let summary = streamed(Api::ChatCompletions, &opening, &text, &ending);
    assert_eq!(
        parts(&summary),
        (Some("r1"), Some("m1"), vec!["stop", "length"])
    );
}

#[test]
fn streams_of_the_other_formats_are_read_at_both_ends() {
    let opening = [json!({
        "type": "message_start",
        "message": {"id": "r1", "model": "m1", "stop_reason": null},
    })];
    let ending = [json!({"type": "message_delta", "delta": {"stop_reason": "end_turn"}})];
    let summary = streamed(
        Api::Messages,
        &opening,
        &json!({"delta": {"text": "a"}}),
        &ending,
    );
    assert_eq!(parts(&summary), (Some("r1"), Some("m1"), vec!["end_turn"]));

    let opening = [json!({"response": {"id": "r1", "model": "m1", "status": "in_progress"}})];
    let ending = [json!({"response": {"status": "failed"}})];
    let summary = streamed(Api::Responses, &opening, &json!({"delta": "a"}), &ending);
    assert_eq!(parts(&summary), (Some("r1"), Some("m1"), vec!["error"]));

    let summary = streamed(
        Api::OllamaChat,
        &[],
        &json!({"model": "m1"}),
        &[json!({"done_reason": "length"})],
    );
    assert_eq!(parts(&summary), (None, Some("m1"), vec!["length"]));
}

#[test]
fn what_is_too_long_or_of_the_wrong_type_is_left_out() {
    let body = json!({
        "id": 7,
        "model": "m".repeat(257),
        "choices": [{"index": 128, "finish_reason": "stop"}],
    });
    assert_eq!(whole(Api::ChatCompletions, &body), ReplySummary::default());
    assert_eq!(
        whole(Api::ChatCompletions, &json!("text")),
        ReplySummary::default()
    );
}
