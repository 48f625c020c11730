//! Holds follow what a key's calls really use.

use futures_util::FutureExt;
use http::Response;
use penstock_snapshot::{Key, Limit, TokenHash};
use serde_json::{Value, json};

use crate::testing::*;

const RESPONSES: &str = "/v1/responses";

/// Starts a proxy whose two keys share their project's limit.
fn start() -> TestProxy {
    let mut setup = Setup::new();
    setup.has_log = false;
    setup.provider("llm").upstream.responses_api = Some(true);
    setup.routing.policy.limits.per_project = limits(Limit::TokensPerDay, 1_000_000_000);
    setup.keys.push(Key {
        name: "other".into(),
        hash: TokenHash::of(b"other"),
        ..Key::default()
    });
    setup.start()
}

/// Makes a call whose provider reports this usage.
async fn use_tokens(proxy: &TestProxy, path: &str, body: &Value, input: u64, output: u64) {
    let usage = json!({"input_tokens": input, "output_tokens": output});
    let reply = Response::new(json!({"usage": usage}).to_string().into());
    proxy.script([std::future::ready(reply).boxed()]);
    assert_eq!(proxy.send(post(path), body).await.outcome(), "200");
}

/// Returns what a call holds while it is open, rounded down to hundreds to hide its own few words.
async fn held_by(proxy: &TestProxy, request: http::request::Builder, body: &Value) -> u64 {
    proxy.script([std::future::pending().boxed()]);
    let mut call = Box::pin(proxy.open(request, body));
    assert!((&mut call).now_or_never().is_none());
    proxy.usage_of(Limit::TokensPerDay).held / 100 * 100
}

#[tokio::test]
async fn a_long_answer_raises_the_holds_of_its_own_key_until_its_answers_are_short_again() {
    let proxy = start();
    let open_ended = prompt("hi");
    assert_eq!(held_by(&proxy, post(CHAT), &open_ended).await, 4100);

    use_tokens(&proxy, CHAT, &open_ended, 10, 16_000).await;
    assert_eq!(held_by(&proxy, post(CHAT), &open_ended).await, 16_000);

    let mut limited = prompt("hi");
    limited["max_tokens"] = 5000.into();
    assert_eq!(held_by(&proxy, post(CHAT), &limited).await, 5000);
    let of_other_key = http::Request::post(CHAT).header("authorization", "Bearer other");
    assert_eq!(held_by(&proxy, of_other_key, &open_ended).await, 4100);

    for _ in 0..50 {
        use_tokens(&proxy, CHAT, &open_ended, 10, 50).await;
    }
    assert_eq!(held_by(&proxy, post(CHAT), &open_ended).await, 4100);
}

#[tokio::test]
async fn stored_input_is_held_at_the_size_that_the_keys_calls_have_shown() {
    let file = json!([{"role": "user", "content": [{"type": "input_file", "file_id": "file-1"}]}]);
    for (field, value) in [
        ("previous_response_id", json!("resp_1")),
        ("conversation", json!("conv_1")),
        ("prompt", json!({"id": "pmpt_1"})),
        ("input", file),
        ("input", json!([{"type": "item_reference", "id": "msg_1"}])),
    ] {
        let proxy = start();
        let plain = json!({"model": "chat", "input": "go on", "max_output_tokens": 1});
        let mut stored = plain.clone();
        stored[field] = value;
        let held = async |body| held_by(&proxy, post(RESPONSES), body).await;
        assert_eq!(held(&stored).await, 100_000, "{field}");

        use_tokens(&proxy, RESPONSES, &stored, 3000, 0).await;
        assert_eq!(held(&stored).await, 3000, "{field}");
        use_tokens(&proxy, RESPONSES, &plain, 200_000, 1000).await;
        assert_eq!(held(&stored).await, 201_000, "{field}");
        assert_eq!(held(&plain).await, 0, "{field}");
    }
}

#[tokio::test]
async fn a_document_by_url_is_stored_input_and_a_tools_parameter_named_file_id_is_not() {
    let proxy = start();
    let mut body = prompt("hi");
    body["max_tokens"] = 1.into();
    body["tools"] = json!([{"parameters": {"properties": {"file_id": {"type": "string"}}}}]);
    assert_eq!(held_by(&proxy, post(CHAT), &body).await, 0);

    let source = json!({"type": "url", "url": "https://example.com/book.pdf"});
    body["messages"][0]["content"] = json!([{"type": "document", "source": source}]);
    assert_eq!(held_by(&proxy, post(CHAT), &body).await / 1000, 100);
    // What was only a guess for the hold is not charged to a caller that leaves.
    assert!(proxy.usage_of(Limit::TokensPerDay).used < 200);
}
