//! What the Responses API leaves with one account: stored responses and encrypted items.

use std::borrow::Cow;

use memchr::memmem;
use serde_json::value::RawValue;

use crate::Payload;
use crate::json::Object;

/// Returns the encrypted contents in a request's `input`.
pub fn encrypted_inputs(payload: &Payload) -> Vec<Cow<'_, str>> {
    inputs(payload)
        .into_iter()
        .filter_map(|item| encrypted(item.get().as_bytes()))
        .collect()
}

/// Returns the request's `input` as JSON, without the encrypted items that `keep` refuses, or
/// `None` if that changes nothing.
pub fn input_without(payload: &Payload, keep: impl Fn(&str) -> bool) -> Option<String> {
    let mut items = inputs(payload);
    let before = items.len();
    items.retain(|item| encrypted(item.get().as_bytes()).is_none_or(|content| keep(&content)));
    if items.len() == before {
        return None;
    }
    serde_json::to_string(&items).ok()
}

/// Returns the items of `input`. It is not parsed, and counts as empty, if none can be encrypted.
fn inputs(payload: &Payload) -> Vec<&RawValue> {
    let input = payload.raw("input").unwrap_or_default();
    if memmem::find(input, b"\"encrypted_content\"").is_none() {
        return Vec::new();
    }
    serde_json::from_slice(input).unwrap_or_default()
}

pub(crate) fn encrypted(item: &[u8]) -> Option<Cow<'_, str>> {
    let item = Object::scan(item).ok()?;
    item.get("encrypted_content")
        .map(Cow::Borrowed)
        .or_else(|| item.get("encrypted_content").map(Cow::Owned))
}

/// Returns the id and the encrypted contents of a response.
pub(crate) fn issued(response: &Object<'_>) -> impl Iterator<Item = String> {
    let output: Vec<&RawValue> = response.get("output").unwrap_or_default();
    let contents: Vec<_> = output
        .iter()
        .filter_map(|item| encrypted(item.get().as_bytes()))
        .map(Cow::into_owned)
        .collect();
    response.get("id").into_iter().chain(contents)
}
