//! Reading usage, errors and the end from a reply as it passes.

use penstock_protocol::{Api, Fault, Framer, Framing, Seen, Usage, Watcher};

/// Returns what each event means, and the usage at the end.
fn watch(api: Api, events: &[&str]) -> (Vec<Seen>, Option<Usage>) {
    let mut framer = Framer::new(Framing::Sse);
    for event in events {
        framer.push(format!("data: {event}\n\n").as_bytes());
    }

    let mut watcher = Watcher::new(api);
    let mut seen = Vec::new();
    while let Some(frame) = framer.pop().unwrap() {
        seen.push(watcher.frame(&frame));
    }
    (seen, watcher.usage())
}

fn counts(usage: Option<Usage>) -> [u64; 4] {
    usage
        .map(|usage| {
            [
                usage.input,
                usage.cache_read,
                usage.cache_write,
                usage.output,
            ]
        })
        .unwrap()
}

#[test]
fn anthropics_last_count_wins_and_absent_ones_stay() {
    let start = concat!(
        r#"{"type": "message_start", "message": {"usage": {"input_tokens": 900, "#,
        r#""cache_read_input_tokens": 800, "output_tokens": 1}}}"#
    );
    let delta = concat!(
        r#"{"type": "message_delta", "usage": {"input_tokens": 100, "#,
        r#""cache_read_input_tokens": null, "output_tokens": 7}}"#
    );
    let (seen, usage) = watch(
        Api::Messages,
        &[start, delta, r#"{"type": "message_stop"}"#],
    );
    assert_eq!(seen, [Seen::Opening, Seen::Output, Seen::End]);
    assert_eq!(counts(usage), [100, 800, 0, 7]);
}

#[test]
fn openais_cached_tokens_are_not_counted_twice() {
    let chunk = concat!(
        r#"{"choices": [], "usage": {"prompt_tokens": 50, "completion_tokens": 5, "#,
        r#""prompt_tokens_details": {"cached_tokens": 40}}}"#
    );
    let (seen, usage) = watch(Api::ChatCompletions, &[chunk, chunk, "[DONE]"]);
    assert_eq!(seen, [Seen::UsageOnly, Seen::UsageOnly, Seen::End]);
    assert_eq!(counts(usage), [10, 40, 0, 5]);
}

#[test]
fn text_that_looks_like_an_error_or_usage_is_only_text() {
    let chunk = concat!(
        r#"{"choices": [{"delta": {"content": "{\"error\": 1, \"usage\": {}}"}}], "#,
        r#""usage": null, "error": null}"#
    );
    assert_eq!(
        watch(Api::ChatCompletions, &[chunk]),
        (vec![Seen::Output], None)
    );
}

#[test]
fn an_error_is_classified_by_its_most_specific_code() {
    for (error, status) in [
        (
            concat!(
                r#"{"error": {"type": "invalid_request_error", "code": "request_timeout", "#,
                r#""message": "m"}}"#
            ),
            504,
        ),
        (
            r#"{"type": "error", "error": {"type": "overloaded_error", "message": "m"}}"#,
            529,
        ),
        (r#"{"error": {"code": 429, "message": "m"}}"#, 429),
        (
            concat!(
                r#"{"type": "response.failed", "response": {"error": {"code": "server_error", "#,
                r#""message": "m"}}}"#
            ),
            500,
        ),
        (
            concat!(
                r#"{"error": {"type": "invalid_request_error", "code": "tool_use_failed", "#,
                r#""message": "m"}}"#
            ),
            400,
        ),
        (r#"{"error": "m"}"#, 502),
    ] {
        let fault = Fault::read(error.as_bytes()).unwrap();
        assert_eq!(
            (fault.status, fault.message.as_str()),
            (status, "m"),
            "{error}"
        );
    }
}
