//! Writes YAML that kubectl and Penstock read alike. kubectl follows YAML 1.1, in which a bare
//! `no`, `on` or `1_000` is not a string, and serde_yaml writes those bare.

use serde_json::Value;

pub fn document(value: &Value) -> String {
    format!("---{}", block(value, ""))
}

/// Returns what follows a key's colon or an item's dash.
fn block(value: &Value, indent: &str) -> String {
    let deeper = format!("{indent}  ");
    match value {
        Value::Object(fields) if !fields.is_empty() => fields
            .iter()
            .map(|(name, field)| format!("\n{indent}{}:{}", string(name), block(field, &deeper)))
            .collect(),
        Value::Array(items) if !items.is_empty() => items
            .iter()
            .map(|item| format!("\n{indent}- {}", block(item, &deeper).trim_start()))
            .collect(),
        Value::String(text) => format!(" {}", string(text)),
        other => format!(" {other}"),
    }
}

fn string(text: &str) -> String {
    let is_word = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"]
        .contains(&text.to_lowercase().as_str());
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c));
    if is_plain && !is_word {
        return text.to_owned();
    }
    // JSON leaves these as they are, and YAML takes them for line breaks or refuses them.
    let escape = |character: char| {
        let is_special = matches!(
            character,
            '\u{2028}' | '\u{2029}' | '\u{FEFF}' | '\u{FFFE}' | '\u{FFFF}'
        );
        if character.is_control() || is_special {
            format!("\\u{:04x}", u32::from(character))
        } else {
            character.to_string()
        }
    };
    Value::from(text).to_string().chars().map(escape).collect()
}
