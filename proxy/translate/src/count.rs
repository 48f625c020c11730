//! Counts a request's tokens: by the upstream's own count where it has one, and by an estimate
//! otherwise.

use std::ops::Range;

use memchr::{memchr, memrchr};
use penstock_protocol::Api;
use serde_json::{Value, json};

use crate::media_tokens::{self, TOKENS_PER_IMAGE};
use crate::{Destination, UpstreamRequest, Wire, gemini, names, translation};

const BYTES_PER_TOKEN: u64 = 4;
/// The fields that carry a file in some format. Base64 in any other field is read as text.
const FILE_FIELDS: [&str; 6] = ["data", "url", "image_url", "file_data", "images", "result"];
/// A body is probed for base64 at this interval, so a shorter file may be taken for text.
const PROBE_INTERVAL: usize = 1024;
const PROBE_LENGTH: usize = 48;

/// Returns the upstream's own way to count this Messages request, if it has one that fits.
pub fn request(body: &[u8], to: &Destination<'_>) -> Option<UpstreamRequest> {
    let (path, kept): (String, &[&str]) = match to.wire {
        Wire::Responses => (
            "/responses/input_tokens".into(),
            &[
                "model",
                "instructions",
                "input",
                "tools",
                "tool_choice",
                "text",
            ],
        ),
        Wire::Gemini => (
            gemini::path(to, "countTokens"),
            &["systemInstruction", "contents", "tools"],
        ),
        Wire::Bedrock => (
            format!("/model/{}/count-tokens", to.model_segment()),
            &["system", "messages", "toolConfig"],
        ),
        Wire::Chat | Wire::Ollama | Wire::Anthropic => return None,
    };
    let mut conversation = translation::read(Api::Messages, body).ok()?;
    names::fit(&mut conversation, to.wire);
    let (mut body, _) = translation::write(conversation, to).ok()?;
    body.as_object_mut()?
        .retain(|name, _| kept.contains(&name.as_str()));
    let body = match to.wire {
        Wire::Gemini if !to.vertex => {
            body["model"] = format!("models/{}", to.model.trim_start_matches("models/")).into();
            json!({"generateContentRequest": body})
        }
        Wire::Bedrock => json!({"input": {"converse": body}}),
        _ => body,
    };
    Some(UpstreamRequest::new(path, &body))
}

/// Reads the count in the reply to [`request`].
pub fn read(reply: &[u8]) -> Option<u64> {
    let reply: Value = serde_json::from_slice(reply).ok()?;
    ["input_tokens", "totalTokens", "inputTokens"]
        .into_iter()
        .find_map(|name| reply[name].as_u64())
}

/// Counts a token for every four bytes of ASCII, and one for each other character.
///
/// It goes over every part, known or not, and takes a request in OpenAI's formats too.
pub fn estimate(body: &[u8]) -> u64 {
    let Ok(request) = serde_json::from_slice::<Value>(body) else {
        return body.len() as u64 / 4;
    };
    let mut total = request
        .get("tools")
        .map_or(0, |tools| tokens(&tools.to_string()));
    for field in ["system", "instructions", "messages", "input", "prompt"] {
        total += tokens_in(&request[field]);
    }
    total.max(1)
}

/// Counts a token for every four bytes of a JSON body, and each file in it as what it is.
///
/// It parses nothing and skips most of the bytes, so it can run on every request.
pub fn estimate_by_size(body: &[u8]) -> u64 {
    let mut text_bytes = body.len();
    let mut file_tokens = 0;
    let mut last_file_end = None;
    let mut at = PROBE_INTERVAL / 2;
    while let Some(probe) = body.get(at..at + PROBE_LENGTH) {
        if probe.iter().all(may_be_base64) {
            let string = between_quotes(body, at);
            at = string.end;
            if is_file_value(body, string.start, last_file_end)
                && let Some(tokens) = media_tokens::estimate(&body[string.clone()])
            {
                text_bytes -= string.len();
                file_tokens += tokens;
                last_file_end = Some(string.end);
            }
        }
        at += PROBE_INTERVAL;
    }
    (text_bytes as u64).div_ceil(BYTES_PER_TOKEN) + file_tokens
}

/// Some encoders escape the slash, and some break lines.
fn may_be_base64(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/' | b'\\')
}

/// Returns the bytes around a position that have no quote among them.
fn between_quotes(body: &[u8], at: usize) -> Range<usize> {
    let start = memrchr(b'"', &body[..at]).map_or(0, |quote| quote + 1);
    let end = memchr(b'"', &body[at..]).map_or(body.len(), |quote| at + quote);
    start..end
}

/// Returns whether the string whose text starts here is the value of a field for files, or follows
/// another file in a list.
fn is_file_value(body: &[u8], start: usize, last_file_end: Option<usize>) -> bool {
    fn before<'a>(text: &'a [u8], end: &[u8]) -> Option<&'a [u8]> {
        Some(text.strip_suffix(end)?.trim_ascii_end())
    }

    let Some(text) = before(&body[..start], b"\"") else {
        return false;
    };
    if let Some(earlier_item) = before(text, b",") {
        return last_file_end.is_some_and(|end| earlier_item.len() == end + 1);
    }
    let text = before(text, b"[").unwrap_or(text);
    let Some(name) = before(text, b":").and_then(|text| text.strip_suffix(b"\"")) else {
        return false;
    };
    FILE_FIELDS.iter().any(|field| {
        let before_name = name.strip_suffix(field.as_bytes());
        before_name.is_some_and(|text| text.ends_with(b"\""))
    })
}

fn tokens_in(value: &Value) -> u64 {
    match value {
        Value::Null => 0,
        Value::Bool(_) | Value::Number(_) => 1,
        Value::String(text) => tokens(text),
        Value::Array(items) => items.iter().map(tokens_in).sum(),
        Value::Object(_) if value["type"] == "image" || value["type"] == "url" => TOKENS_PER_IMAGE,
        // The `data` of such a document is its text.
        Value::Object(_) if value["type"] == "text" && value["data"].is_string() => {
            tokens_in(&value["data"])
        }
        Value::Object(fields) => {
            let of_field = |(name, value): (&String, &Value)| match name.as_str() {
                "signature" | "cache_control" | "encrypted_content" => 0,
                name if FILE_FIELDS.contains(&name) => tokens_in_files(value),
                _ => tokens_in(value),
            };
            fields.iter().map(of_field).sum()
        }
    }
}

fn tokens_in_files(value: &Value) -> u64 {
    const MIN_FILE_LENGTH: usize = 64;

    match value {
        Value::String(url) if url.starts_with("data:image/") => TOKENS_PER_IMAGE,
        Value::String(text) if text.len() >= MIN_FILE_LENGTH => {
            media_tokens::estimate(text.as_bytes()).unwrap_or_else(|| tokens(text))
        }
        Value::Array(items) => items.iter().map(tokens_in_files).sum(),
        other => tokens_in(other),
    }
}

fn tokens(text: &str) -> u64 {
    let quarters = text
        .chars()
        .map(|character| if character.is_ascii() { 1 } else { 4 });
    quarters.sum::<u64>().div_ceil(4)
}
