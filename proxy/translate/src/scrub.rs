//! Takes what translation put into a conversation back out, before it goes to an upstream of the
//! caller's own format.

use memchr::memmem;
use penstock_protocol::{Api, Payload};
use serde_json::Value;

use crate::STATE_PREFIX;
use crate::fields::text;
use crate::opaque_state::OpaqueState;

/// Returns the field that holds the history and its new JSON, if anything in it must go.
///
/// `replaced` is that field's JSON, if the caller has already changed it. `some_target_translates`
/// says that thinking without a signature is probably the gateway's doing.
pub fn history(
    api: Api,
    payload: &Payload,
    replaced: Option<&str>,
    some_target_translates: bool,
) -> Option<(&'static str, String)> {
    let field = match api {
        Api::ChatCompletions | Api::Messages | Api::CountTokens => "messages",
        Api::Responses => "input",
        _ => return None,
    };
    let json = replaced.map(str::as_bytes).or(payload.raw(field))?;
    let has = |text: &str| memmem::find(json, text.as_bytes()).is_some();
    let may_need_cleaning = has(STATE_PREFIX) || (some_target_translates && has("\"thinking"));
    if !may_need_cleaning {
        return None;
    }
    let before: Vec<Value> = serde_json::from_slice(json).ok()?;
    let after = clean_all(before.clone(), some_target_translates);
    (after != before).then(|| (field, Value::from(after).to_string()))
}

fn clean_all(entries: Vec<Value>, drops_unsigned: bool) -> Vec<Value> {
    entries
        .into_iter()
        .filter_map(|entry| clean(entry, drops_unsigned))
        .collect()
}

/// Cleans a message, a block or an item. It returns `None` if nothing of it is left.
fn clean(mut entry: Value, drops_unsigned: bool) -> Option<Value> {
    let is_unsigned = entry["type"] == "thinking" && text(&entry["signature"]).is_empty();
    let has_wrapped_state = ["signature", "data", "encrypted_content"]
        .into_iter()
        .any(|field| text(&entry[field]).starts_with(STATE_PREFIX));
    let id_after_kind = text(&entry["id"]).split_once('_').map(|(_kind, rest)| rest);
    let has_gateways_id = id_after_kind.is_some_and(|rest| rest.starts_with(STATE_PREFIX));
    if (drops_unsigned && is_unsigned)
        || has_wrapped_state
        || (has_gateways_id && entry["type"] == "reasoning")
    {
        return None;
    }

    let Some(fields) = entry.as_object_mut() else {
        return Some(entry);
    };
    fields.shift_remove("thinking_blocks");
    if has_gateways_id {
        fields.shift_remove("id");
    }
    for (name, value) in fields {
        match (name.as_str(), value) {
            ("id" | "call_id" | "tool_call_id" | "tool_use_id", Value::String(id)) => {
                *id = OpaqueState::split_id(id).0
            }
            ("content" | "tool_calls", Value::Array(list)) if !list.is_empty() => {
                *list = clean_all(std::mem::take(list), drops_unsigned);
                if list.is_empty() {
                    return None;
                }
            }
            _ => {}
        }
    }
    Some(entry)
}
