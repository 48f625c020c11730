use penstock_snapshot::Endpoint;
use serde_json::{Value, json};

use crate::testing::*;

#[tokio::test]
async fn a_request_goes_where_its_path_header_or_model_says() {
    let mut setup = Setup::new();
    setup.add_route("other-chat", Endpoint::Chat, "other");
    let proxy = setup.start();
    let to_other = |request: http::request::Builder| request.header("x-penstock-provider", "other");

    for (request, model, url) in [
        (post(CHAT), "chat", "http://llm.test/v1/chat/completions"),
        (
            post("/chat/completions"),
            "other-chat",
            "http://other.test/v1/chat/completions",
        ),
        (
            to_other(post(CHAT)),
            "chat",
            "http://other.test/v1/chat/completions",
        ),
        (
            to_other(post("/llm/v1/embeddings")),
            "m",
            "http://llm.test/v1/embeddings",
        ),
        (
            to_other(get(CHAT)),
            "m",
            "http://other.test/v1/chat/completions",
        ),
        (post("/llm/v1/files"), "m", "http://llm.test/v1/files"),
        (
            post("/gw/other.test/v1/batches"),
            "m",
            "http://other.test/v1/batches",
        ),
    ] {
        let answer = proxy.send(request, &json!({"model": model})).await;
        assert_eq!(answer.outcome(), "200", "{url}");
        assert_eq!(proxy.sent().last().unwrap().url, url);
    }
}

#[tokio::test]
async fn a_request_that_leads_nowhere_is_refused_with_its_cause() {
    let proxy = Setup::new().start();
    for (request, body, outcome) in [
        (post(CHAT), json!({"model": "unknown"}), "404 unknown_model"),
        (post(CHAT), json!({}), "400 no_provider"),
        (post(CHAT), json!([]), "400 invalid_json"),
        (get(CHAT), Value::Null, "405 method_not_allowed"),
        (get("/v1/files"), Value::Null, "404 not_found"),
        (
            get("/gw/elsewhere.test/"),
            Value::Null,
            "403 host_not_allowed",
        ),
    ] {
        assert_eq!(proxy.send(request, &body).await.outcome(), outcome);
    }
    assert!(proxy.sent().is_empty());
}

#[tokio::test]
async fn a_projects_own_route_exists_for_that_project_alone() {
    let mut setup = Setup::new();
    setup.routing.projects.entry("shop".into()).or_default();
    setup.routing.routes.get_mut("chat").unwrap().project = Some("shop".into());
    let proxy = setup.start();

    assert_eq!(proxy.ask("hi").await.outcome(), "404 unknown_model");
    let request = post(CHAT).header("x-penstock-project-id", "shop");
    assert_eq!(proxy.send(request, &prompt("hi")).await.outcome(), "200");
}

#[tokio::test]
async fn an_error_has_the_shape_of_the_api_that_was_called() {
    let proxy = Setup::new().start();
    let unknown = json!({"model": "unknown"});
    let anthropic = proxy.send(post("/v1/messages"), &unknown).await.json();
    assert_eq!(anthropic["type"], "error");
    let ollama = proxy.send(post("/api/chat"), &unknown).await.json();
    assert!(ollama["error"].is_string(), "{ollama}");
}
