use penstock_snapshot::{Limit, PiiMode, PiiScope, Scopes};
use serde_json::{Value, json};

use crate::testing::*;

const EMAIL: &str = "ada@example.com";

fn scope(mode: PiiMode) -> PiiScope {
    PiiScope {
        org: None,
        project: None,
        key: None,
        provider: None,
        path: None,
        mode,
    }
}

fn for_provider(name: &str, mode: PiiMode) -> PiiScope {
    PiiScope {
        provider: Some(name.into()),
        ..scope(mode)
    }
}

#[tokio::test]
async fn each_pii_mode_decides_who_sees_personal_data() {
    for (mode, outcome, provider_sees, log_sees) in [
        (PiiMode::Disabled, "200", true, true),
        (PiiMode::RedactStorage, "200", true, false),
        (PiiMode::RedactUpstream, "200", false, false),
        (PiiMode::Block, "403 pii_blocked", false, false),
    ] {
        let mut setup = Setup::new();
        setup.routing.policy.pii.mode = Some(mode);
        setup.routing.policy.logging.capture = Some(1000);
        let proxy = setup.start();

        let answer = proxy.ask(EMAIL).await;
        assert_eq!(answer.outcome(), outcome);
        assert!(!answer.text.contains(EMAIL));
        let is_sent = proxy.sent().iter().any(|sent| sent.body.contains(EMAIL));
        assert_eq!(is_sent, provider_sees, "{mode:?}");
        let bodies = proxy.record_of(&answer).await.bodies.unwrap();
        assert_eq!(bodies.request.contains(EMAIL), log_sees, "{mode:?}");
    }
}

#[tokio::test]
async fn the_scope_with_the_most_fields_wins_and_then_the_first() {
    let for_key = |mode| PiiScope {
        key: Some("app".into()),
        ..scope(mode)
    };
    let for_path = |path: &str| PiiScope {
        path: Some(path.into()),
        ..for_key(PiiMode::Block)
    };
    let open = for_key(PiiMode::Disabled);
    for (scopes, status) in [
        (vec![open.clone(), for_key(PiiMode::Block)], 200),
        (vec![for_key(PiiMode::Block), open.clone()], 403),
        (vec![open.clone(), for_path("/v1/chat")], 403),
        (vec![open.clone(), for_path("/v1/ch")], 200),
        (vec![for_provider("llm", PiiMode::Block)], 403),
        (vec![for_provider("other", PiiMode::Block)], 200),
    ] {
        let mut setup = Setup::new();
        setup.routing.policy.pii.scopes.clone_from(&scopes);
        // The path is not the one that the scopes name, and leads to the same API.
        let request = post("/llm/chat/completions");
        let answer = setup.start().send(request, &prompt(EMAIL)).await;
        assert_eq!(answer.status, status, "{scopes:?}");
    }
}

#[tokio::test]
async fn a_throttled_request_is_still_stored_in_the_mode_of_its_provider() {
    let mut setup = Setup::new();
    setup.limit_key(Limit::RequestsPerMinute, 1);
    setup.routing.policy.logging.capture = Some(1000);
    setup.routing.policy.pii.mode = Some(PiiMode::Disabled);
    setup.routing.policy.pii.scopes = vec![for_provider("llm", PiiMode::RedactStorage)];
    let proxy = setup.start();
    proxy.ask("hi").await;

    let record = proxy.record_of(&proxy.ask(EMAIL).await).await;
    assert_eq!(record.status, 429);
    assert!(record.bodies.unwrap().request.contains("[EMAIL_REDACTED"));
}

#[tokio::test]
async fn the_blocklist_holds_at_any_size_and_lets_nothing_unread_through() {
    let mut setup = Setup::new();
    setup.routing.policy.firewall.blocklist = vec!["forbidden".into()];
    let proxy = setup.start();

    let large = format!("{} FORBIDDEN", "word ".repeat(60_000));
    for (path, body, outcome) in [
        (CHAT, prompt("it is Forbidden"), "403 prompt_blocked"),
        (CHAT, prompt(&large), "403 prompt_blocked"),
        (
            "/v1/completions",
            json!({"model": "chat", "prompt": [[1, 2]]}),
            "503 uninspectable",
        ),
        ("/llm/v1/batches", json!({}), "503 uninspectable"),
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
async fn the_classifier_is_asked_once_for_each_text_whatever_the_keys_scopes() {
    let mut setup = Setup::new();
    setup.add_classifier();
    setup.key().scopes = Some(Scopes {
        providers: vec!["llm".into()],
        ..Scopes::default()
    });
    let proxy = setup.start();

    for (text, outcome) in [
        ("hi", "200"),
        ("hi", "200"),
        ("an attack", "403 prompt_blocked"),
        ("AN  ATTACK", "403 prompt_blocked"),
    ] {
        assert_eq!(proxy.ask(text).await.outcome(), outcome, "{text}");
    }
    assert_eq!(proxy.providers_called(), ["judge", "llm", "llm", "judge"]);
}

#[tokio::test]
async fn a_classifier_that_is_down_fails_closed_and_its_call_has_a_record_of_its_own() {
    let mut setup = Setup::new();
    setup.add_classifier();
    let proxy = setup.start();

    let answer = proxy.ask("outage").await;
    assert_eq!(answer.outcome(), "503 classifier_unavailable");
    assert_eq!(proxy.providers_called(), ["judge"]);

    let parent = proxy.record_of(&answer).await;
    let records = proxy.records().await;
    let subrequest = records
        .iter()
        .find(|record| record.group == parent.id)
        .unwrap();
    assert_eq!(subrequest.key, "app");
    assert_eq!(subrequest.route, "function::firewall");
    assert_eq!(subrequest.status, 503);
}

#[tokio::test]
async fn the_classifier_gets_no_more_personal_data_than_its_own_provider_may() {
    let mut setup = Setup::new();
    setup.add_classifier();
    setup.routing.policy.pii.scopes = vec![for_provider("judge", PiiMode::Block)];
    let proxy = setup.start();

    assert_eq!(proxy.ask(EMAIL).await.outcome(), "200");
    let [to_judge, to_llm] = &proxy.sent()[..] else {
        panic!("{:?}", proxy.providers_called());
    };
    assert!(to_judge.body.contains("[EMAIL_REDACTED") && !to_judge.body.contains(EMAIL));
    assert!(to_llm.body.contains(EMAIL));
}
