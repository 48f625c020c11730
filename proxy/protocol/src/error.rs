//! Errors, read from any format and written in the caller's.

use bytes::Bytes;
use serde_json::{Value, json};

use crate::{Api, Format};

/// An error that an upstream reported in a body or an event.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fault {
    /// The HTTP status that it amounts to.
    pub status: u16,
    /// The upstream's own code, or else its type.
    pub code: Option<String>,
    pub message: String,
}

impl Fault {
    /// Reads an error body or event of any format.
    pub fn read(json: &[u8]) -> Option<Self> {
        let body = serde_json::from_slice(json).ok()?;
        Some(Self::from_json(&body))
    }

    /// Reads an error body or event that has been parsed.
    pub fn from_json(body: &Value) -> Self {
        // Some providers wrap the body in a list.
        let body = body.get(0).unwrap_or(body);
        let places = [&body["error"], &body["response"]["error"]];
        let error = places
            .into_iter()
            .find(|error| !error.is_null())
            .unwrap_or(body);

        // The specific code outranks the type: a timeout may be typed as an invalid request.
        let codes = ["code", "status", "type"].map(|field| error[field].as_str());
        let mut codes = codes.into_iter().flatten();
        let status = stated_status(error).or_else(|| codes.clone().find_map(status_of));
        Self {
            status: status.unwrap_or(502),
            code: codes.next().map(str::to_owned),
            message: message_of(error),
        }
    }
}

/// Returns an error's message, or all of its JSON if it has none.
fn message_of(error: &Value) -> String {
    let places = [
        error,
        &error["message"],
        &error["Message"],
        &error["detail"],
    ];
    match places.into_iter().find_map(Value::as_str) {
        Some(message) => message.to_owned(),
        None => error.to_string(),
    }
}

/// Returns the HTTP status that an error gives as a number, or as digits in a string.
fn stated_status(error: &Value) -> Option<u16> {
    for field in ["status_code", "code", "status"] {
        let number = match &error[field] {
            Value::String(digits) => digits.parse().ok(),
            other => other.as_u64(),
        };
        if let Some(status @ 400..600) = number {
            return Some(status as u16);
        }
    }
    None
}

/// Guesses the HTTP status from the words in an error's code.
fn status_of(code: &str) -> Option<u16> {
    const MEANINGS: [(&[&str], u16); 9] = [
        (&["overloaded"], 529),
        (
            &["rate_limit", "quota", "throttl", "too_many", "exhausted"],
            429,
        ),
        (&["timeout", "timed_out", "deadline"], 504),
        (&["unavailable"], 503),
        (&["server_error", "api_error", "internal"], 500),
        (&["authentication", "api_key"], 401),
        (&["permission"], 403),
        (&["not_found"], 404),
        (
            &[
                "invalid",
                "bad_request",
                "badrequest",
                "context_length",
                "content_",
                "too_large",
                "validation",
            ],
            400,
        ),
    ];
    let code = code.to_ascii_lowercase();
    MEANINGS
        .iter()
        .find(|(words, _)| words.iter().any(|word| code.contains(word)))
        .map(|(_, status)| *status)
}

/// Returns the body of an error reply.
pub fn error_body(format: Format, status: u16, code: &str, message: &str) -> Bytes {
    error_json(format, status, code, message).to_string().into()
}

/// Returns the event that ends a stream in an error, so that the format's SDKs raise it.
pub fn error_event(api: Api, status: u16, code: &str, message: &str) -> Bytes {
    let mut error = error_json(api.format(), status, code, message);
    match (api, api.format()) {
        (Api::Responses | Api::StoredResponse, _) => {
            error["type"] = "error".into();
            error["code"] = code.into();
            error["message"] = message.into();
            format!("event: error\ndata: {error}\n\n")
        }
        (_, Format::OpenAI) => format!("data: {error}\n\n"),
        (_, Format::Anthropic) => format!("event: error\ndata: {error}\n\n"),
        (_, Format::Ollama) => format!("{error}\n"),
    }
    .into()
}

fn error_json(format: Format, status: u16, code: &str, message: &str) -> Value {
    let type_ = match (status, format) {
        (401, _) => "authentication_error",
        (403, _) => "permission_error",
        (429, _) => "rate_limit_error",
        (404, Format::Anthropic) => "not_found_error",
        (413, Format::Anthropic) => "request_too_large",
        (504, Format::Anthropic) => "timeout_error",
        (529, Format::Anthropic) => "overloaded_error",
        (500.., Format::Anthropic) => "api_error",
        (500.., _) => "server_error",
        _ => "invalid_request_error",
    };
    match format {
        Format::OpenAI => {
            json!({"error": {"message": message, "type": type_, "param": null, "code": code}})
        }
        Format::Anthropic => {
            json!({"type": "error", "error": {"type": type_, "message": message, "code": code}})
        }
        Format::Ollama => json!({"error": message, "code": code}),
    }
}
