//! The engine as a program that embeds it uses it.

use penstock_engine::typed::{Call, Message};
use penstock_engine::{Credential, Engine, Pool, Provider, ProviderType, Strategy, Target};

use crate::script::*;

fn hello() -> Call<penstock_engine::typed::Chat> {
    Call::chat("m", [Message::user("Hello")])
}

#[tokio::test]
async fn metadata_is_merged_from_pool_to_provider_to_request() {
    let (engine, _) = engine(|_| status(200));
    let provider = Provider::new("a", ProviderType::OpenAI, "http://a")
        .unwrap()
        .metadata("b", "provider")
        .metadata("c", "provider");
    let pool = Pool::new(Strategy::Fallback, [Target::new(provider)])
        .metadata("a", "pool")
        .metadata("b", "pool");
    engine.upsert_pool("p", pool);
    let report = engine
        .chat("p", hello().metadata("c", "request"))
        .await
        .unwrap()
        .report;
    assert_eq!(
        report.metadata.values().collect::<Vec<_>>(),
        ["pool", "provider", "request"]
    );
    assert_eq!(report.usage.unwrap().total(), 5);
}

#[tokio::test]
async fn a_stream_outlives_its_pool() {
    let engine = Engine::builder().builtin_drivers().build();
    engine.upsert_pool(
        "p",
        Pool::new(Strategy::Fallback, [Target::new(Provider::mock("mock"))]),
    );
    let whole = engine
        .responses("p", Call::responses("m", "Hello"))
        .await
        .unwrap();
    let mut events = engine
        .responses_stream("p", Call::responses("m", "Hello"))
        .await
        .unwrap();

    assert!(engine.remove_pool("p").is_some());
    assert_eq!(
        engine.chat("p", hello()).await.unwrap_err().code(),
        "unknown_pool"
    );
    let mut text = String::new();
    while let Some(event) = events.next().await.unwrap() {
        text += &event.text;
    }
    assert!(text.starts_with("Hello") && text == whole.text);
}

#[tokio::test]
async fn a_typed_stream_that_breaks_off_is_an_error() {
    let (engine, _) = engine(|_| events(CHUNK, true));
    engine.upsert_pool("p", chain(&["a"]));
    let mut events = engine.chat_stream("p", hello()).await.unwrap();
    assert_eq!(events.next().await.unwrap().unwrap().text, "hi");
    assert_eq!(events.next().await.unwrap_err().code(), "upstream_cut");
}

#[tokio::test]
async fn neither_an_error_nor_a_debug_print_shows_a_key() {
    let (engine, _) =
        engine(|_| Behaviour::Reply(400, vec![], r#"{"error": "sk-secret-key is odd"}"#.into()));
    engine.upsert_pool(
        "p",
        Pool::new(
            Strategy::Fallback,
            [target("a").credential(Credential::key("sk-secret-key"))],
        ),
    );
    let error = engine.chat("p", hello()).await.unwrap_err();
    assert_eq!(error.message(), "[redacted] is odd");
    assert!(!format!("{error:?} {:?}", engine.pool("p")).contains("sk-secret"));
}
