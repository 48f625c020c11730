use penstock_snapshot::{Endpoint, Scopes};
use serde_json::{Value, json};

use crate::testing::*;

fn only_provider(name: &str) -> Option<Scopes> {
    Some(Scopes {
        providers: vec![name.into()],
        ..Scopes::default()
    })
}

/// The key `app` is of the project `shop`, and the Route `other-chat` leads to the Provider
/// `other`.
fn with_two_providers() -> Setup {
    let mut setup = Setup::new();
    setup.add_route("other-chat", Endpoint::Chat, "other");
    setup.routing.projects.entry("shop".into()).or_default();
    setup.key().project = Some("shop".into());
    setup
}

#[tokio::test]
async fn the_scopes_of_a_key_or_its_project_hold_on_every_way_to_a_provider() {
    let mut by_key = with_two_providers();
    by_key.key().scopes = only_provider("llm");
    let mut by_project = with_two_providers();
    by_project.routing.projects.get_mut("shop").unwrap().scopes = only_provider("llm");

    for setup in [by_key, by_project] {
        let proxy = setup.start();
        for (request, model) in [
            (post(CHAT), "other-chat"),
            (post(CHAT), "other::m"),
            (post(CHAT).header("x-penstock-provider", "other"), "m"),
            (post("/other/v1/chat/completions"), "m"),
            (post("/other/v1/files"), "m"),
            (post("/gw/other.test/v1/chat/completions"), "m"),
        ] {
            let answer = proxy.send(request, &json!({"model": model})).await;
            assert_eq!(answer.outcome(), "403 scope_denied");
        }
        assert_eq!(proxy.ask("hi").await.outcome(), "200");
        assert_eq!(proxy.providers_called(), ["llm"]);

        let other_chat = proxy.send(get("/v1/models/other-chat"), &Value::Null).await;
        assert_eq!(other_chat.outcome(), "404 unknown_model");
        let models = proxy.send(get("/v1/models"), &Value::Null).await;
        assert_eq!(models.json()["first_id"], "chat");
    }
}

#[tokio::test]
async fn another_organisation_reaches_no_stored_credential_until_it_is_granted() {
    for (granted, outcome) in [(false, "403 scope_denied"), (true, "200")] {
        let mut setup = with_two_providers();
        let project = setup.routing.projects.get_mut("shop").unwrap();
        project.org = Some("acme".into());
        project.granted = granted;
        assert_eq!(setup.start().ask("hi").await.outcome(), outcome);
    }
}

#[tokio::test]
async fn a_route_without_a_target_in_service_says_so_under_its_own_name() {
    let mut setup = Setup::new();
    setup.provider("llm").suspended = true;
    let proxy = setup.start();

    let answer = proxy.ask("hi").await;
    assert_eq!(answer.outcome(), "503 no_target");
    assert_eq!(proxy.record_of(&answer).await.route, "chat");
}
