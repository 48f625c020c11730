//! Finding and replacing personal data, in requests and in stored bodies.

use penstock_guard::Redactor;
use penstock_snapshot::Pii;
use proptest::prelude::*;
use serde_json::{Value, json};

const VALUES: [(&str, &str); 12] = [
    ("EMAIL", "ada.o'neil+news@mail.example.co.uk"),
    ("PHONE", "(212) 555-0123"),
    ("PHONE", "+44 20 7946 0958"),
    ("PHONE", "1-800-555-0199x42"),
    ("SSN", "078-05-1120"),
    ("CARD", "4111 1111 1111 1111"),
    ("CARD", "378282246310005"),
    ("IBAN", "GB82 WEST 1234 5698 7654 32"),
    ("IBAN", "DE89370400440532013000"),
    ("TOKEN", "sk-proj-0a1B2c3D4e5F6g7H8i9J0k1L"),
    ("TOKEN", "AKIAIOSFODNN7EXAMPLE"),
    ("STAFF", "EMP-00123"),
];

fn redactor() -> Redactor {
    Redactor::new(
        &Pii {
            placeholder: "<{type}>".into(),
            patterns: vec![("STAFF".into(), r"EMP-\d{5}".into())],
            ..Pii::default()
        },
        b"",
    )
}

fn upstream(body: &Value) -> Value {
    redactor()
        .for_upstream("")
        .json(&body.to_string())
        .unwrap()
        .map_or(body.clone(), |new| serde_json::from_str(&new).unwrap())
}

#[test]
fn each_type_is_replaced_exactly() {
    for (type_, value) in VALUES {
        assert_eq!(
            redactor()
                .for_upstream("")
                .text(&format!("Use {value}, then.")),
            Some(format!("Use <{type_}>, then."))
        );
    }
}

#[test]
fn a_phone_number_is_known_by_its_area_code_or_its_label() {
    for (before, number, after) in [
        ("at ", "(0161) 4960497", ""),
        ("Phone:\n", "650 2896", ""),
        ("", "7737246491", "-Fax"),
    ] {
        let redacted = redactor()
            .for_upstream("")
            .text(&format!("{before}{number}{after}"));
        assert_eq!(redacted, Some(format!("{before}<PHONE>{after}")));
    }
    let plain = "SET_CALL: u32 = 1074048887\n8B 05 04 00 00 00; 4069094722973; \
        01-02-2026 10; 12000000 mobile users";
    assert_eq!(redactor().for_upstream("").text(plain), None);
}

#[test]
fn what_only_looks_like_it_passes() {
    let plain = "2026-12-21 21.12.2026 2026-12-21T16:07:13.172Z v1.2.3 10.200.100.255 \
        550e8400-e29b-41d4-a716-446655440000 \
        da39a3ee5e6b4b0d3255bfef95601890afd80709, 1703116800000, 3.141592653589793, \
        $1,234,567.89, 4111111111111112; \
        order 4111111111111111; order number 212-555-0123; ORD-212-555-0123 \
        logo@2x.png lodash@4.17.21 git@github.com:a/b \
        task-0123456789abcdefghijkl sk-learn-is-a-library-for-you GB82WEST12345698765433 \
        000-12-3456, call at 2026-12-21";
    assert_eq!(redactor().for_upstream("").text(plain), None);
}

#[test]
fn structure_schemas_signatures_and_images_stay_whole() {
    let (_, email) = VALUES[0];
    let image = format!("{}+4111111111111111/", "A".repeat(64));
    let body = |said: &str, field: Value, card: Value| {
        let input = json!({"id": said, "Api-Key": [field], "n": card});
        let result = json!({"to": said, "password": field}).to_string();
        json!({
            "model": email,
            "tools": [{"name": "t", "input_schema": {"properties": {"email": {"default": email}}}}],
            "messages": [{"role": "user", "content": [
                {"type": "text", "text": said},
                {"type": "image", "source": {"type": "base64", "data": image}},
                {"type": "document", "source": {"type": "text", "data": said}},
                {"type": "thinking", "thinking": email, "signature": VALUES[9].1},
                {"type": "tool_use", "id": "078-05-1120", "input": input},
                {"type": "tool_result", "content": result},
            ]}],
        })
    };
    assert_eq!(
        upstream(&body(email, json!(7), json!(4111111111111111u64))),
        body("<EMAIL>", json!("<FIELD>"), json!("<CARD>"))
    );
}

#[test]
fn a_value_among_escapes_is_replaced_and_no_other_byte() {
    let redactor = Redactor::new(
        &Pii {
            placeholder: "\"{type}\"".into(),
            ..Pii::default()
        },
        b"",
    );
    let body = |one: &str, other: &str| {
        format!(r#"{{"input": "caf\u00e9\n{one}\t\ud83d\ude00 \/ {other}"}}"#)
    };
    assert_eq!(
        redactor
            .for_upstream("")
            .json(&body(r"\u0061da\u0040example.co\u006d", "078-05-1120")),
        Ok(Some(body(r#"\"EMAIL\""#, r#"\"SSN\""#)))
    );
}

#[test]
fn a_hash_depends_on_value_salt_and_tenant() {
    let hide = |salt: &[u8], tenant, value| {
        Redactor::new(&Pii::default(), salt)
            .for_upstream(tenant)
            .text(value)
            .unwrap()
    };
    let all = [
        hide(b"s", "t", "a@b.co"),
        hide(b"s", "t", "c@b.co"),
        hide(b"z", "t", "a@b.co"),
        hide(b"s", "u", "a@b.co"),
    ];
    assert_eq!(all[0], hide(b"s", "t", "a@b.co"));
    assert!(
        all[0].starts_with("[EMAIL_REDACTED:") && all[1..].iter().all(|other| *other != all[0])
    );
}

#[test]
fn log_probabilities_are_not_stored_and_a_list_stays_a_list() {
    let stored = |body: &str| redactor().for_storage("").stored(body, false);
    for (given, kept) in [
        ("[]", "[]"),
        (r#"[{"token":"ada"}]"#, "[]"),
        (r#"{"content":[{"token":"ada"}]}"#, "null"),
    ] {
        let given = format!(r#"{{"text":"ada","logprobs":{given}}}"#);
        let kept = format!(r#"{{"text":"ada","logprobs":{kept}}}"#);
        assert_eq!(stored(&given), kept);
        assert_eq!(
            stored(&format!("data: {given}\n\n")),
            format!("data: {kept}\n\n")
        );
    }
}

/// Returns one event with a piece of text, as Chat, Messages, Responses or Ollama writes it.
fn text_event(format: usize, piece: &str) -> String {
    match format {
        0 => {
            let event = json!({"choices": [{"index": 0, "delta": {"content": piece}}]});
            format!("data: {event}\n\n")
        }
        1 => {
            let event = json!({"index": 1, "delta": {"type": "text_delta", "text": piece}});
            format!("event: d\ndata: {event}\n\n")
        }
        2 => {
            let event = json!({"type": "response.output_text.delta", "delta": piece});
            format!("data: {event}\n\n")
        }
        _ => format!("{}\n", json!({"message": {"content": piece}})),
    }
}

proptest! {
    #[test]
    fn a_value_is_found_however_a_stream_splits_it(
        (type_, value) in prop::sample::select(&VALUES[..]),
        size in 1..9usize,
        format in 0..4usize,
    ) {
        let text: Vec<_> = format!("It is {value} today").chars().collect();
        let pieces: Vec<_> = text.chunks(size).map(String::from_iter).collect();
        let stream: String = pieces.iter().map(|piece| text_event(format, piece)).collect();

        let mut expected = text_event(format, &format!("It is <{type_}> today"));
        expected.push_str(&text_event(format, "").repeat(pieces.len() - 1));
        prop_assert_eq!(redactor().for_storage("").stored(&stream, false), expected);
    }

    #[test]
    fn a_body_that_is_cut_keeps_no_part_of_a_value(at in 0..8usize, cut in 1..40usize) {
        let start = r#"{"input": "It is "#;
        let (_, value) = VALUES[[0, 1, 2, 3, 4, 5, 6, 9][at]];
        let stored = redactor().for_storage("").stored(&format!("{start}{value:.cut$}"), true);
        prop_assert_eq!(stored, r#"{"input": "It is""#);
    }

    #[test]
    fn any_text_stays_valid_json_without_the_value(
        before in any::<String>(),
        after in any::<String>(),
        at in 0..VALUES.len(),
    ) {
        let redacted = upstream(&json!({"input": format!("{before}\n{}\n{after}", VALUES[at].1)}));
        prop_assert!(!redacted["input"].as_str().unwrap().contains(VALUES[at].1));
    }

    #[test]
    fn any_bytes_can_be_stored(
        body in r#"(data: |[{}\[\]",:\\n\n0-9 @.+()é-]|\\u|\\ud83d|"input"|sk-|DE89|-----BEGIN ){0,60}"#,
        is_cut: bool,
    ) {
        let stored = redactor().for_storage("").stored(&body, is_cut);
        prop_assert!(stored.len() <= 8 * body.len() + 8);
    }
}
