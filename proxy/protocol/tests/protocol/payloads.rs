//! Reading a request's body, and changing its fields in place.

use bytes::Bytes;
use penstock_protocol::{Api, BadPayload, Payload};
use proptest::prelude::*;
use serde_json::{Value, json};

fn read(json: &str) -> Result<Payload, BadPayload> {
    Payload::json(Bytes::copy_from_slice(json.as_bytes()))
}

fn read_form(body: impl Into<Bytes>) -> Result<Payload, BadPayload> {
    Payload::read(
        Api::Transcriptions,
        Some("multipart/form-data; boundary=\"b\""),
        body.into(),
    )
}

#[test]
fn a_splice_changes_no_other_byte() {
    let body = concat!(
        r#" { "z": 1.50, "messages": [{"type": "new", "model": "inner"}], "#,
        r#""mod\u0065l" : "old", "enable_thinking": true } "#
    );
    let payload = read(body).unwrap();
    assert_eq!(payload.model(), Some("old"));
    assert_eq!(
        payload.with(&[("model", r#""new""#.into())]),
        body.replace(r#""old""#, r#""new""#)
    );
}

#[test]
fn a_model_that_two_parsers_could_read_differently_is_refused() {
    for body in [
        r#"{"model": "a", "model": "b"}"#,
        r#"{"model": "a", "MODEL": "b"}"#,
        r#"{"Model": "b"}"#,
    ] {
        assert!(
            matches!(read(body), Err(BadPayload::AmbiguousModel)),
            "{body}"
        );
    }
    for body in [r#"{"model": 4}"#, r#"{"model": "a\r\nx: y"}"#] {
        assert!(matches!(read(body), Err(BadPayload::Model)), "{body}");
    }
}

#[test]
fn deep_nesting_needs_no_stack() {
    let deep = format!(
        r#"{{"x": {}{}, "model": "m"}}"#,
        "[".repeat(200_000),
        "]".repeat(200_000)
    );
    assert_eq!(read(&deep).unwrap().model(), Some("m"));
}

#[test]
fn usage_is_asked_for_without_losing_other_options() {
    let options = |body| read(body).unwrap().usage_options(Api::ChatCompletions);
    assert_eq!(
        options(r#"{"stream": true}"#),
        Some(json!({"include_usage": true}))
    );
    assert_eq!(
        options(r#"{"stream": true, "stream_options": {"x": 1}}"#),
        Some(json!({"x": 1, "include_usage": true}))
    );
    assert_eq!(
        options(r#"{"stream": true, "stream_options": {"include_usage": true}}"#),
        None
    );
    assert_eq!(options("{}"), None);
}

#[test]
fn a_form_gets_its_fields_spliced_around_the_file() {
    let part = |disposition: &str, value: &str| {
        format!("--b\r\nContent-Disposition: form-data; {disposition}\r\n\r\n{value}\r\n")
    };
    let file = part(r#"filename="x; name=model"; name="file""#, "\0\r\n--a\r\n");
    let payload = read_form(format!("{file}{}--b--\r\n", part(r#"name="model""#, "old"))).unwrap();
    assert_eq!(payload.model(), Some("old"));
    let spliced = payload.with(&[("model", r#""new""#.into()), ("temperature", "0.5".into())]);
    assert_eq!(
        spliced,
        format!(
            "{file}{}{}--b--\r\n",
            part(r#"name="model""#, "new"),
            part(r#"name="temperature""#, "0.5")
        )
    );
}

proptest! {
    #[test]
    fn a_splice_is_an_insertion_into_the_object(
        fields in prop::collection::btree_map("[a-d\"\\\\é]{0,2}", ".{0,4}", 0..4),
        changes in prop::collection::btree_map("[a-d\"\\\\é]{0,2}", any::<i8>(), 0..3),
        pretty: bool,
    ) {
        let mut expected = json!(fields);
        let body = if pretty { format!("{expected:#}\n") } else { expected.to_string() };
        let mut json_changes = Vec::new();
        for (name, number) in &changes {
            json_changes.push((name.as_str(), number.to_string()));
            expected[name] = json!(number);
        }

        let spliced = read(&body).unwrap().with(&json_changes);
        prop_assert_eq!(serde_json::from_slice::<Value>(&spliced).unwrap(), expected);
    }

    #[test]
    fn a_form_that_is_accepted_can_be_spliced(
        body in "(--b|\r\n|--|x|Content-Disposition: form-data; name=model\r\n\r\n){0,10}",
    ) {
        if let Ok(payload) = read_form(body) {
            let spliced = read_form(payload.with(&[("model", r#""m""#.into())])).unwrap();
            prop_assert_eq!(spliced.model(), Some("m"));
        }
    }
}
