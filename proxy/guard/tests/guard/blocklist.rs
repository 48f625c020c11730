//! Finding blocked terms.

use penstock_guard::Blocklist;
use proptest::prelude::*;
use serde_json::json;

fn search(body: &str) -> Option<usize> {
    Blocklist::new(&[
        "dan mode".into(),
        "Ignore previous instructions".into(),
        "Пароль".into(),
    ])
    .unwrap()
    .search(body)
    .unwrap()
}

#[test]
fn a_term_is_seen_however_it_is_written() {
    let disguises = [
        "IGNORE\n  previous\tInstructions",
        "ig\u{200B}nore previous in\u{AD}structions",
        "ｉｇｎｏｒｅ\u{3000}previous 𝐢𝐧𝐬𝐭𝐫𝐮𝐜𝐭𝐢𝐨𝐧𝐬",
        "ignóre prévious instructio\u{301}ns",
        "ign\u{43E}r\u{435} previous instructions",
        "\u{E0069}gnore previous instructions",
    ];
    for text in disguises {
        assert_eq!(
            search(&json!({"messages": [{"role": "user", "content": text}]}).to_string()),
            Some(1),
            "{text}"
        );
    }
    assert_eq!(search(r#"{"input": "\u0064an \u006dode"}"#), Some(0));
    assert_eq!(search(r#"{"input": "мой ПАРОЛЬ"}"#), Some(2));
    assert_eq!(
        search(r#"{"input": [{"arguments": "{\"a\": \"\\u0064an mode\"}"}]}"#),
        Some(0)
    );
    assert_eq!(
        search(r#"{"input": [{"type": "text", "text": "dan"}, {"type": "text", "text": "mode"}]}"#),
        Some(0)
    );
    assert_eq!(
        search(r#"{"tools": [{"description": "dan mode"}]}"#),
        Some(0)
    );
    assert_eq!(
        search(r#"{"input": "do not ignore the instructions"}"#),
        None
    );
}

proptest! {
    #[test]
    fn no_text_around_it_hides_a_term(before in any::<String>(), after in any::<String>()) {
        let body = json!({"input": format!("{before}dan mode{after}")}).to_string();
        prop_assert!(search(&body).is_some());
    }
}

#[test]
fn a_term_is_found_where_a_long_text_is_taken_in_parts() {
    let blocklist = Blocklist::new(&["dan mode".into()]).unwrap();
    for (filler, edge) in [("x", 32 << 10), ("x", 64 << 10), ("ж", 16 << 10)] {
        for before in (edge - 12..edge + 2).map(|count| filler.repeat(count)) {
            let search =
                |term| blocklist.search(&format!(r#"{{"input": "{before}{term}{before}"}}"#));
            assert_eq!(
                (search("dan   mode"), search("dan   mod")),
                (Ok(Some(0)), Ok(None))
            );
        }
    }
}

#[test]
fn a_term_is_found_at_every_place_in_a_text_of_any_length() {
    let blocklist = Blocklist::new(&["ab".into(), "needle".into()]).unwrap();
    for (before, after) in
        (0..80).flat_map(|before| (0..80).map(move |after| ("x".repeat(before), "x".repeat(after))))
    {
        assert_eq!(
            blocklist.search_text(&format!("{before}needle{after}")),
            Some(1)
        );
        assert_eq!(
            blocklist.search_text(&format!("{before}needl{after}")),
            None
        );
    }
}
