//! Anthropic's `count_tokens` for any upstream: its own count where it has one, and an estimate otherwise.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use penstock_protocol::Api;
use serde_json::{Value, json};

use crate::fields::text;
use crate::{Destination, Outgoing, Wire, gemini, names, translation};

/// About what a large image, or a page of a PDF, costs.
const MEDIA: u64 = 1600;

/// The upstream's own way to count this Messages request, if it has one that fits.
pub fn request(body: &[u8], to: &Destination<'_>) -> Option<Outgoing> {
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
    Some(Outgoing::new(path, &body))
}

/// The count in the reply to [`request`].
pub fn read(reply: &[u8]) -> Option<u64> {
    let reply: Value = serde_json::from_slice(reply).ok()?;
    ["input_tokens", "totalTokens", "inputTokens"]
        .into_iter()
        .find_map(|name| reply[name].as_u64())
}

/// A token for every four bytes of ASCII and for each other character, over every part, known or not.
/// It takes a request in OpenAI's formats too.
pub fn estimate(body: &[u8]) -> u64 {
    let Ok(request) = serde_json::from_slice::<Value>(body) else {
        return body.len() as u64 / 4;
    };
    let tools = request
        .get("tools")
        .map_or(0, |tools| tokens(&tools.to_string()));
    let parts =
        ["system", "instructions", "messages", "input", "prompt"].map(|name| weigh(&request[name]));
    (tools + parts.iter().sum::<u64>()).max(1)
}

fn weigh(value: &Value) -> u64 {
    match value {
        Value::Null => 0,
        Value::String(text) if text.starts_with("data:application/pdf;base64,") => {
            MEDIA * pages(text.rsplit(',').next().unwrap_or_default())
        }
        Value::String(text) if text.starts_with("data:image/") && !text.contains(' ') => MEDIA,
        Value::String(text) => tokens(text),
        Value::Array(items) => items.iter().map(weigh).sum(),
        Value::Object(_) if value["media_type"] == "application/pdf" => {
            MEDIA * pages(text(&value["data"]))
        }
        Value::Object(_) if value["type"] == "image" || value["type"] == "url" => MEDIA,
        Value::Object(fields) => fields
            .iter()
            .filter(|(name, _)| {
                !matches!(
                    name.as_str(),
                    "signature" | "cache_control" | "encrypted_content"
                )
            })
            .map(|(_, it)| weigh(it))
            .sum(),
        _ => 1,
    }
}

fn tokens(text: &str) -> u64 {
    text.chars()
        .map(|c| if c.is_ascii() { 1 } else { 4 })
        .sum::<u64>()
        .div_ceil(4)
}

/// Pages inside compressed objects cannot be seen, and then the size must do.
fn pages(base64: &str) -> u64 {
    let pdf = BASE64_STANDARD.decode(base64).unwrap_or_default();
    let seen = memchr::memmem::find_iter(&pdf, b"/Page")
        .filter(|at| !pdf.get(at + 5).is_some_and(u8::is_ascii_alphabetic))
        .count();
    if seen > 0 {
        seen as u64
    } else {
        1 + pdf.len() as u64 / 100_000
    }
}
