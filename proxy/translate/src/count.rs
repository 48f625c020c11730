//! Anthropic's `count_tokens` for any upstream: its own count where it has one, and an estimate
//! otherwise.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use penstock_protocol::Api;
use serde_json::{Value, json};

use crate::fields::text;
use crate::{Destination, UpstreamRequest, Wire, gemini, names, translation};

/// About what a large image, or a page of a PDF, costs.
const TOKENS_PER_IMAGE: u64 = 1600;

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

fn tokens_in(value: &Value) -> u64 {
    match value {
        Value::Null => 0,
        Value::Bool(_) | Value::Number(_) => 1,
        Value::String(url) if url.starts_with("data:application/pdf;base64,") => {
            TOKENS_PER_IMAGE * pages(url.rsplit(',').next().unwrap_or_default())
        }
        Value::String(url) if url.starts_with("data:image/") && !url.contains(' ') => {
            TOKENS_PER_IMAGE
        }
        Value::String(text) => tokens(text),
        Value::Array(items) => items.iter().map(tokens_in).sum(),
        Value::Object(_) if value["media_type"] == "application/pdf" => {
            TOKENS_PER_IMAGE * pages(text(&value["data"]))
        }
        Value::Object(_) if value["type"] == "image" || value["type"] == "url" => TOKENS_PER_IMAGE,
        Value::Object(fields) => {
            let unread = ["signature", "cache_control", "encrypted_content"];
            fields
                .iter()
                .filter(|(name, _)| !unread.contains(&name.as_str()))
                .map(|(_, value)| tokens_in(value))
                .sum()
        }
    }
}

fn tokens(text: &str) -> u64 {
    let quarters = text
        .chars()
        .map(|character| if character.is_ascii() { 1 } else { 4 });
    quarters.sum::<u64>().div_ceil(4)
}

/// Counts a PDF's pages. Those inside compressed objects cannot be seen, and then the size must do.
fn pages(base64: &str) -> u64 {
    const PAGE: &[u8] = b"/Page";
    const BYTES_PER_PAGE: usize = 100_000;
    let pdf = BASE64_STANDARD.decode(base64).unwrap_or_default();
    // `/Pages` is the list of them.
    let is_whole_word = |at: &usize| {
        !pdf.get(at + PAGE.len())
            .is_some_and(u8::is_ascii_alphabetic)
    };
    match memchr::memmem::find_iter(&pdf, PAGE)
        .filter(is_whole_word)
        .count()
    {
        0 => (1 + pdf.len() / BYTES_PER_PAGE) as u64,
        seen => seen as u64,
    }
}
