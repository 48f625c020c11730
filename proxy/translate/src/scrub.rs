//! Takes what translation put into a conversation back out, before it goes to an upstream of the caller's own format.

use memchr::memmem;
use penstock_protocol::{Api, Payload};
use serde_json::Value;

use crate::MARK;
use crate::fields::text;
use crate::seal::Seal;

/// The field that holds the history, and its new JSON, if anything in it must go.
/// `mixed` says that some target translates, so that thinking without a signature is probably the gateway's doing.
pub fn history(
    api: Api,
    payload: &Payload,
    replaced: Option<&str>,
    mixed: bool,
) -> Option<(&'static str, String)> {
    let field = match api {
        Api::ChatCompletions | Api::Messages | Api::CountTokens => "messages",
        Api::Responses => "input",
        _ => return None,
    };
    let json = replaced.map(str::as_bytes).or(payload.raw(field))?;
    let has = |text: &str| memmem::find(json, text.as_bytes()).is_some();
    if !(has(MARK) || (mixed && has("\"thinking"))) {
        return None;
    }
    let before: Vec<Value> = serde_json::from_slice(json).ok()?;
    let after: Vec<_> = before
        .iter()
        .cloned()
        .filter_map(|entry| clean(entry, mixed))
        .collect();
    (after != before).then(|| (field, Value::from(after).to_string()))
}

/// A message, a block or an item; `None` if nothing of it is left.
fn clean(mut entry: Value, mixed: bool) -> Option<Value> {
    let is_ours = |field| text(&entry[field]).starts_with(MARK);
    let unsigned = mixed && entry["type"] == "thinking" && text(&entry["signature"]).is_empty();
    let has_our_id = text(&entry["id"])
        .split_once('_')
        .is_some_and(|(_, rest)| rest.starts_with(MARK));
    if unsigned
        || ["signature", "data", "encrypted_content"]
            .into_iter()
            .any(is_ours)
        || (has_our_id && entry["type"] == "reasoning")
    {
        return None;
    }
    let Some(fields) = entry.as_object_mut() else {
        return Some(entry);
    };
    fields.retain(|name, _| !(name == "id" && has_our_id) && name != "thinking_blocks");
    for (name, value) in fields {
        match (name.as_str(), value) {
            ("id" | "call_id" | "tool_call_id" | "tool_use_id", Value::String(id)) => {
                *id = Seal::split_id(id).0
            }
            ("content" | "tool_calls", Value::Array(list)) if !list.is_empty() => {
                *list = std::mem::take(list)
                    .into_iter()
                    .filter_map(|entry| clean(entry, mixed))
                    .collect();
                list.first()?;
            }
            _ => {}
        }
    }
    Some(entry)
}
