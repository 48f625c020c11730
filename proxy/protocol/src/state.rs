//! What the Responses API leaves with one account: stored responses and encrypted items.

use std::borrow::Cow;

use memchr::memmem;
use serde_json::value::RawValue;

use crate::Payload;
use crate::json::Object;

/// The encrypted contents in a request's `input`.
pub fn encrypted_inputs(payload: &Payload) -> Vec<Cow<'_, str>> {
    inputs(payload)
        .into_iter()
        .filter_map(|item| encrypted(item.get().as_bytes()))
        .collect()
}

/// The request's `input` as JSON, without the encrypted items that `keep` refuses. `None` if that changes nothing.
pub fn input_without(payload: &Payload, keep: impl Fn(&str) -> bool) -> Option<String> {
    let mut items = inputs(payload);
    let before = items.len();
    items.retain(|item| encrypted(item.get().as_bytes()).is_none_or(|content| keep(&content)));
    (items.len() < before)
        .then(|| serde_json::to_string(&items).ok())
        .flatten()
}

fn inputs(payload: &Payload) -> Vec<&RawValue> {
    let input = payload
        .raw("input")
        .filter(|input| memmem::find(input, b"\"encrypted_content\"").is_some());
    input
        .and_then(|input| serde_json::from_slice(input).ok())
        .unwrap_or_default()
}

pub(crate) fn encrypted(item: &[u8]) -> Option<Cow<'_, str>> {
    let item = Object::scan(item).ok()?;
    item.get("encrypted_content")
        .map(Cow::Borrowed)
        .or_else(|| item.get("encrypted_content").map(Cow::Owned))
}

/// The id and the encrypted contents of a response.
pub(crate) fn issued(response: &Object<'_>) -> impl Iterator<Item = String> {
    let output: Vec<&RawValue> = response.get("output").unwrap_or_default();
    let contents: Vec<_> = output
        .iter()
        .filter_map(|item| encrypted(item.get().as_bytes()))
        .map(Cow::into_owned)
        .collect();
    response.get("id").into_iter().chain(contents)
}
