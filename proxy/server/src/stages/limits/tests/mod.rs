mod exits;
mod holds;

use penstock_snapshot::Limit;
use serde_json::{Value, json};

use crate::testing::*;

const DOLLAR: u64 = 1_000_000_000;

#[tokio::test]
async fn a_rate_limit_is_described_in_headers_whether_it_admits_or_refuses() {
    let mut setup = Setup::new();
    setup.limit_key(Limit::RequestsPerMinute, 2);
    let proxy = setup.start();

    for (outcome, remaining) in [("200", "1"), ("200", "0"), ("429 rate_limited", "0")] {
        let answer = proxy.ask("hi").await;
        assert_eq!(answer.outcome(), outcome);
        assert_eq!(answer.header("x-ratelimit-limit-requests"), Some("2"));
        assert_eq!(
            answer.header("x-ratelimit-remaining-requests"),
            Some(remaining)
        );
        assert_eq!(answer.header("retry-after").is_some(), outcome != "200");
    }
}

#[tokio::test]
async fn the_budget_of_a_key_a_project_or_an_environment_refuses_once_it_is_spent() {
    let budget = || limits(Limit::CostPerDay, CALL_COST);
    let mut of_key = Setup::new();
    of_key.key().limits = budget();
    let mut of_project = Setup::new();
    of_project.routing.policy.limits.per_project = budget();
    let mut of_environment = Setup::new();
    of_environment.key().environment = Some("test".into());
    of_environment.routing.policy.limits.environments = [("test".into(), budget())].into();

    for setup in [of_key, of_project, of_environment] {
        let proxy = setup.start();
        assert_eq!(
            proxy.ask("hi").await.header("x-penstock-cost"),
            Some("0.000015")
        );
        assert_eq!(proxy.ask("hi").await.outcome(), "402 budget_exhausted");
    }
}

#[tokio::test]
async fn an_open_call_holds_the_output_that_it_asks_for_in_each_of_its_choices() {
    let held_for = async |fields: Value| {
        let mut setup = Setup::new();
        setup.limit_key(Limit::TokensPerDay, 1_000_000);
        let proxy = setup.start();
        let mut body = streamed_prompt("stall");
        body.as_object_mut()
            .unwrap()
            .extend(fields.as_object().unwrap().clone());

        let _open = proxy.open(post(CHAT), &body).await;
        let input = (body.to_string().len() as u64).div_ceil(4) * 4 / 3;
        proxy.usage_of(Limit::TokensPerDay).held - input
    };

    assert_eq!(held_for(json!({})).await, 4096);
    assert_eq!(held_for(json!({"max_tokens": 100, "n": 3})).await, 300);
    assert_eq!(
        held_for(json!({"max_tokens": 1, "max_completion_tokens": 50})).await,
        50
    );
    // The field is another API's, so the provider would ignore it.
    assert_eq!(held_for(json!({"max_output_tokens": 1})).await, 4096);
}

#[tokio::test]
async fn nothing_that_cannot_be_counted_is_sent_under_a_budget() {
    let mut setup = Setup::new();
    setup.limit_key(Limit::CostPerDay, DOLLAR);
    let proxy = setup.start();

    for (path, body, outcome) in [
        ("/llm/v1/batches", json!({}), "403 unmetered_path"),
        (
            "/gw/llm.test/v1/chat/completions",
            prompt("hi"),
            "403 unmetered_path",
        ),
        (
            "/v1/responses",
            json!({"model": "chat", "background": true}),
            "403 unmetered_path",
        ),
        (
            CHAT,
            json!({"model": "llm::priceless"}),
            "403 unpriced_model",
        ),
    ] {
        assert_eq!(
            proxy.send(post(path), &body).await.outcome(),
            outcome,
            "{path}"
        );
    }
    assert!(proxy.sent().is_empty());
    assert_eq!(
        proxy
            .send(get("/llm/v1/batches"), &Value::Null)
            .await
            .outcome(),
        "200"
    );
}

#[tokio::test]
async fn a_forwarded_request_counts_as_a_request_and_the_list_of_models_does_not() {
    let mut setup = Setup::new();
    setup.limit_key(Limit::TotalRequests, 9);
    let proxy = setup.start();

    proxy.send(post("/llm/v1/batches"), &json!({})).await;
    proxy.send(get("/v1/models"), &Value::Null).await;
    assert_eq!(proxy.usage_of(Limit::TotalRequests).used, 1);
}

#[tokio::test]
async fn a_subrequest_is_charged_to_its_request_even_if_that_is_then_blocked() {
    for (text, calls) in [("hi", 2), ("an attack", 1)] {
        let mut setup = Setup::new();
        setup.limit_key(Limit::CostPerDay, DOLLAR);
        setup.limit_key(Limit::TotalRequests, 9);
        setup.add_classifier();
        let proxy = setup.start();

        proxy.ask(text).await;
        assert_eq!(proxy.usage_of(Limit::CostPerDay).used, calls * CALL_COST);
        assert_eq!(proxy.usage_of(Limit::TotalRequests).used, 1);
    }
}
