//! What must hold of the snapshot's types and its stored form.

use penstock_snapshot::store::{Error, Head, pack, unpack};
use penstock_snapshot::{BaseUrl, Cloud, ModelPattern, Routing, Scopes, check_path};
use proptest::prelude::*;
use serde_json::json;

fn matches_slowly(pattern: &[u8], text: &[u8]) -> bool {
    match pattern {
        [] => text.is_empty(),
        [b'*', rest @ ..] => (0..=text.len()).any(|skip| matches_slowly(rest, &text[skip..])),
        [first, rest @ ..] => text.first() == Some(first) && matches_slowly(rest, &text[1..]),
    }
}

fn scopes() -> impl Strategy<Value = Scopes> {
    let some = |pattern: &'static str| prop::collection::vec(pattern, 0..3);
    (some("[pq]"), some("[ab*]{1,3}"), some("[fg]")).prop_map(|(providers, models, functions)| {
        Scopes {
            providers,
            models: models.into_iter().map(ModelPattern::new).collect(),
            functions,
        }
    })
}

proptest! {
    #[test]
    fn a_wildcard_stands_for_any_text(pattern in "[ab*]{0,6}", model in "[ab]{0,8}") {
        let expected = matches_slowly(pattern.as_bytes(), model.as_bytes());
        prop_assert_eq!(ModelPattern::new(&pattern).matches(&model), expected);
    }

    #[test]
    fn scopes_within_others_admit_no_more(
        own in scopes(),
        candidates in prop::collection::vec(scopes(), 20),
    ) {
        prop_assert!(own.are_within(&own));
        let names = ["", "a", "b", "c", "aa", "ab", "ba", "bb", "ac", "cb", "aba", "acb", "abab"];
        for narrower in candidates.iter().filter(|candidate| candidate.are_within(&own)) {
            for function in ["f", "g"] {
                prop_assert!(own.admit_function(function) || !narrower.admit_function(function));
            }
            for model in names.into_iter().map(Some).chain([None]) {
                for provider in ["p", "q", "r"] {
                    prop_assert!(
                        own.admit_target(provider, model) || !narrower.admit_target(provider, model),
                        "{narrower:?} admits {model:?}"
                    );
                }
            }
        }
    }

    #[test]
    fn an_accepted_path_stays_below_the_base_url(
        path in "(/|\\.|%2e|%2E|%2f|%252e|\\\\|a|@|;|\t){0,8}",
    ) {
        let base: BaseUrl = "https://api.example.com/team".parse().unwrap();
        if let Ok(joined) = base.join(&path) {
            prop_assert_eq!(joined.authority(), "api.example.com");
            prop_assert!(joined.url().path().starts_with("/team/"), "{}", joined);
        }
    }
}

#[test]
fn dot_segments_are_refused_however_they_are_spelt() {
    for path in [
        "/a/..",
        "/%2e%2E/x",
        "/a%2f..%2fb",
        "/%252e%252e/",
        "/..;/x",
        "/a\\b",
        "/a%00",
    ] {
        assert!(check_path(path).is_err(), "{path}");
    }
    for path in [
        "/projects/group%2Fname",
        "/compare/a...b",
        "/.well-known/x",
        "/100%25",
    ] {
        assert!(check_path(path).is_ok(), "{path}");
    }
}

#[test]
fn a_large_value_is_split_below_the_limit_of_a_config_map() {
    let noise: Vec<u64> = std::iter::successors(Some(1u64), |n| {
        Some(n.wrapping_mul(6364136223846793005).wrapping_add(1))
    })
    .take(150_000)
    .collect();
    let mut chunks = pack("part", &noise).unwrap();
    assert!(chunks.len() > 1 && chunks.iter().all(|chunk| chunk.bytes.len() < 1_000_000));
    assert_eq!(unpack::<Vec<u64>>(&chunks).unwrap(), noise);

    chunks[1].bytes[0] ^= 1;
    assert!(
        matches!(unpack::<Vec<u64>>(&chunks), Err(Error::Damaged(name)) if name == chunks[1].name)
    );
}

#[test]
fn a_newer_format_or_an_unknown_setting_is_refused() {
    assert!(matches!(
        Head::read(r#"{"format": 2}"#),
        Err(Error::Format(2))
    ));
    let mut routing = json!(Routing::default());
    assert!(unpack::<Routing>(&pack("routing", &routing).unwrap()).is_ok());
    routing["policy"]["firewall"] = json!({});
    assert!(unpack::<Routing>(&pack("routing", &routing).unwrap()).is_err());
}

#[test]
fn provider_and_model_scopes_must_both_hold() {
    let scopes = Scopes {
        providers: vec!["a".into(), "b".into()],
        models: vec![ModelPattern::new("gpt-*")],
        functions: vec![],
    };
    assert!(scopes.admit_target("b", Some("gpt-4o")));
    assert!(!scopes.admit_target("c", Some("gpt-4o")));
    assert!(!scopes.admit_target("a", Some("o3")));
    assert!(!scopes.admit_target("a", None));
    assert!(
        !Scopes {
            functions: vec!["f".into()],
            ..Scopes::default()
        }
        .admit_target("a", Some("gpt-4o"))
    );
}

#[test]
fn a_cloud_owns_its_ai_hosts_and_not_its_customers() {
    let aws = |region: &str| Cloud::Aws {
        region: region.into(),
    };
    for (cloud, url, owned) in [
        (
            aws("us-east-1"),
            "https://bedrock-runtime.us-east-1.amazonaws.com",
            true,
        ),
        (
            aws("us-east-1"),
            "https://vpce-1.bedrock-runtime.us-east-1.vpce.amazonaws.com",
            true,
        ),
        (
            aws("us-east-1"),
            "http://bedrock-runtime.us-east-1.amazonaws.com",
            false,
        ),
        (
            aws("us-east-1"),
            "https://abc.execute-api.us-east-1.amazonaws.com",
            false,
        ),
        (
            aws("s3-us-west-2"),
            "https://bedrock-runtime.s3-us-west-2.amazonaws.com",
            false,
        ),
        (
            Cloud::Google,
            "https://europe-west4-aiplatform.googleapis.com",
            true,
        ),
        (
            Cloud::Google,
            "https://x-aiplatform.storage.googleapis.com",
            false,
        ),
        (
            Cloud::Google,
            "https://aiplatform.googleapis.com.example.com",
            false,
        ),
        (Cloud::Azure, "https://mine.openai.azure.com", true),
        (
            Cloud::Azure,
            "https://mine.westus.cloudapp.azure.com",
            false,
        ),
    ] {
        assert_eq!(cloud.owns(&url.parse().unwrap()), owned, "{url}");
    }
}
