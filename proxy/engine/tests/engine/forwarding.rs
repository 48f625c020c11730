//! Requests that are forwarded unread: their placeholders, their paths, and secrets in their
//! replies.

use penstock_engine::router::Router;
use penstock_engine::{Body, ProviderType, RequestId, Upstream};
use penstock_snapshot::{Provider, Routing, SecretKey};
use proptest::prelude::*;

use crate::script::*;

const SECRET: &str = "ab/ab+c";

fn router() -> Router {
    let key = SecretKey {
        name: "git".into(),
        key: "TOKEN".into(),
    };
    let provider = Provider {
        upstream: Upstream::new(ProviderType::Http, "http://git.test/api".parse().unwrap()),
        credential: Some(key.clone()),
        ca: None,
        sign_in: None,
        managed: false,
        route_prefix: None,
        fallback: vec![],
        suspended: false,
        models: vec![],
        prices: Default::default(),
    };
    let routing = Routing {
        providers: [("git".into(), provider)].into(),
        credentials: [key.id()].into(),
        ..Routing::default()
    };
    Router::new(&routing, &[(key.id(), SECRET.into())].into())
}

/// Returns the URL that the provider was called at, and the body that the caller got.
fn forward(path: &str, reply: Vec<Vec<u8>>) -> Option<(url::Url, String)> {
    let passage = router()
        .to_host("git.test", path, None, Default::default())
        .ok()?;
    let (engine, log) = engine(move |_| Behaviour::Events(reply.clone(), true));
    let request = http::Request::get("/?a=PLACEHOLDER_GIT&b=PLACEHOLDER_GIT_X")
        .body(Body::from(""))
        .unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap();
    let body = runtime.block_on(async {
        engine
            .forward(&passage, RequestId::random(), request)
            .await
            .unwrap()
            .bytes()
            .await
    });
    let url = log.requests.lock().unwrap()[0].url.clone();
    Some((url, String::from_utf8(body.unwrap().into()).unwrap()))
}

#[test]
fn only_a_whole_placeholder_is_replaced() {
    assert_eq!(
        forward("/api/x", vec![]).unwrap().0.as_str(),
        "http://git.test/api/x?a=ab%2Fab%2Bc&b=PLACEHOLDER_GIT_X"
    );
}

proptest! {
    #[test]
    fn an_echo_is_hidden_wherever_the_reads_end(
        text in "(ab/ab\\+c|ab%2Fab%2Bc|ab/|ab|x){0,8}",
        size in 1..12usize,
    ) {
        let reads = text.as_bytes().chunks(size).map(Vec::from).collect();
        let (_, body) = forward("/api", reads).unwrap();
        let expected = text
            .replace(SECRET, "PLACEHOLDER_GIT")
            .replace("ab%2Fab%2Bc", "PLACEHOLDER_GIT");
        prop_assert_eq!(body, expected);
    }

    #[test]
    fn no_path_leaves_the_providers_host_or_base_path(
        path in "/api(/|\\.|%2e|%2f|%5c|\\\\|@other.test|x|:|#|\\?){0,8}",
    ) {
        if let Some((url, _)) = forward(&path, vec![]) {
            prop_assert_eq!(url.authority(), "git.test");
            prop_assert!(url.path() == "/api" || url.path().starts_with("/api/"), "{}", url);
        }
    }
}
