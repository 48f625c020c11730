use penstock_snapshot::{Endpoint, SemanticCache};
use serde_json::Value;

use crate::testing::*;

fn with_cache() -> Setup {
    let mut setup = Setup::new();
    setup.add_cache();
    setup
}

/// Sends the same body twice, and returns what the cache says each time.
async fn twice(proxy: &TestProxy, body: &Value) -> String {
    let mut results = Vec::new();
    for _ in 0..2 {
        let answer = proxy.send(post(CHAT), body).await;
        results.push(answer.header("x-penstock-cache").unwrap_or("-").to_owned());
    }
    results.join(" ")
}

#[tokio::test]
async fn a_whole_reply_or_a_stream_is_given_again_at_no_cost() {
    for body in [prompt("hi"), streamed_prompt("hi")] {
        let proxy = with_cache().start();
        let first = proxy.send(post(CHAT), &body).await;
        let second = proxy.send(post(CHAT), &body).await;

        assert_eq!(second.text, first.text);
        assert_eq!(second.header("content-type"), first.header("content-type"));
        assert_eq!(second.header("x-penstock-cache"), Some("hit"));
        assert_eq!(proxy.sent().len(), 1);
        let record = proxy.record_of(&second).await;
        assert_eq!(
            (record.cost, record.saved, &*record.route),
            (0, CALL_COST, "chat")
        );
    }
}

#[tokio::test]
async fn a_reply_that_failed_broke_or_is_too_large_is_not_kept() {
    let proxy = with_cache().start();
    assert_eq!(twice(&proxy, &prompt("outage")).await, "miss miss");
    assert_eq!(twice(&proxy, &streamed_prompt("cut")).await, "miss miss");

    let mut setup = Setup::new();
    setup.add_cache().max_entry_size = 10;
    assert_eq!(twice(&setup.start(), &prompt("hi")).await, "miss miss");
}

#[tokio::test]
async fn unless_the_policy_says_always_only_a_deterministic_call_is_kept() {
    let mut setup = Setup::new();
    setup.add_cache().always = false;
    let proxy = setup.start();

    let mut body = prompt("hi");
    assert_eq!(twice(&proxy, &body).await, "- -");
    body["temperature"] = 0.into();
    assert_eq!(twice(&proxy, &body).await, "miss hit");
}

#[tokio::test]
async fn headers_and_projects_decide_whether_a_kept_reply_is_given() {
    let mut setup = with_cache();
    setup.routing.projects.entry("shop".into()).or_default();
    let proxy = setup.start();
    proxy.ask("hi").await;

    for (header, value, result) in [
        ("cache-control", "max-age=600", Some("hit")),
        ("cache-control", "max-age=600, No-Cache", Some("miss")),
        ("cache-control", "no-store", None),
        ("x-penstock-cache-ttl", "0", None),
        ("x-penstock-project-id", "shop", Some("miss")),
    ] {
        let answer = proxy
            .send(post(CHAT).header(header, value), &prompt("hi"))
            .await;
        assert_eq!(
            answer.header("x-penstock-cache"),
            result,
            "{header}: {value}"
        );
    }
}

#[tokio::test]
async fn identical_calls_at_once_reach_the_provider_once() {
    let proxy = with_cache().start();
    let answers = futures_util::future::join_all([(); 5].map(|()| proxy.ask("hi"))).await;

    assert!(answers.iter().all(|answer| answer.text.contains("hello")));
    assert_eq!(proxy.sent().len(), 1);
}

#[tokio::test]
async fn a_question_in_other_words_gets_the_earlier_reply() {
    let mut setup = with_cache();
    setup.add_route("vectors", Endpoint::Embeddings, "embedder");
    setup.routing.routes.get_mut("chat").unwrap().semantic = Some(SemanticCache {
        route: "vectors".into(),
        threshold: 900_000,
    });
    let proxy = setup.start();
    proxy.ask("What is a cat?").await;

    // The first question is indexed in the background.
    let mut is_found = false;
    for attempt in 1..1000 {
        let answer = proxy
            .ask(&format!("Describe a cat{}", "!".repeat(attempt)))
            .await;
        if answer.header("x-penstock-cache-similarity") == Some("1.0000") {
            is_found = true;
            break;
        }
    }
    assert!(is_found);
    let about_dogs = proxy.ask("Describe a dog").await;
    assert_eq!(about_dogs.header("x-penstock-cache"), Some("miss"));
}
