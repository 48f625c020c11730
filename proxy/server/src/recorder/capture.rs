//! Copies the start of each body into a record, without any credential.

use std::collections::BTreeMap;

use http::HeaderMap;
use penstock_engine::Request;
use penstock_record::{Bodies, Record};
use penstock_snapshot::TOKEN_PREFIX;

/// The length of an issued token after its prefix.
const TOKEN_DIGITS: usize = 64;
/// Headers whose names start like this are captured. Any other could hold a credential.
const CAPTURED_HEADERS: [&str; 12] = [
    "accept",
    "anthropic-beta",
    "anthropic-version",
    "content-type",
    "openai-beta",
    "request-id",
    "retry-after",
    "user-agent",
    "x-penstock-",
    "x-ratelimit-",
    "x-request-id",
    "x-stainless-",
];

pub(super) struct BodyCapture {
    /// The most bytes that are kept of each body.
    max_size: usize,
    /// This stays `None` for a request whose body is never read.
    bodies: Option<Box<Bodies>>,
    response: Vec<u8>,
}

impl BodyCapture {
    pub fn new(max_size: usize) -> Self {
        Self {
            max_size,
            bodies: None,
            response: Vec::new(),
        }
    }

    pub fn note_request(&mut self, request: &Request) {
        // A form holds files, which are no text.
        let body: &[u8] = if request.payload.is_form() {
            &[]
        } else {
            request.payload.bytes()
        };
        self.bodies = Some(Box::new(Bodies {
            request_headers: captured_headers(&request.headers),
            request: text_of(&body[..body.len().min(self.max_size)]),
            truncated: body.len() > self.max_size,
            ..Bodies::default()
        }));
    }

    pub fn note_response_headers(&mut self, headers: &HeaderMap) {
        if let Some(bodies) = &mut self.bodies {
            bodies.response_headers = captured_headers(headers);
        }
    }

    pub fn append_response(&mut self, piece: &[u8]) {
        let Some(bodies) = &mut self.bodies else {
            return;
        };
        let room = self.max_size - self.response.len();
        self.response
            .extend_from_slice(&piece[..piece.len().min(room)]);
        bodies.truncated |= piece.len() > room;
    }

    pub fn finish(self) -> Option<Box<Bodies>> {
        let mut bodies = self.bodies?;
        bodies.response = text_of(&self.response);
        Some(bodies)
    }
}

fn captured_headers(headers: &HeaderMap) -> BTreeMap<String, String> {
    let mut captured = BTreeMap::new();
    for (name, value) in headers {
        let name = name.as_str();
        let is_listed = CAPTURED_HEADERS.iter().any(|start| name.starts_with(start));
        if is_listed && name != "x-penstock-key" {
            let value = text_of(value.as_bytes());
            captured.insert(name.to_owned(), format!("{value:.1024}"));
        }
    }
    captured
}

fn text_of(bytes: &[u8]) -> String {
    redact_gateway_tokens(&String::from_utf8_lossy(bytes))
}

/// These fields come from the request's body, even when that is not captured.
pub(super) fn redact_tokens_in_labels(record: &mut Record) {
    let detail = &mut record.detail;
    let labels = [
        &mut record.user,
        &mut record.model,
        &mut detail.requested_model,
        &mut detail.error,
    ];
    let models = detail.attempts.iter_mut().map(|attempt| &mut attempt.model);
    for text in labels.into_iter().chain(models) {
        if text.contains(TOKEN_PREFIX) {
            *text = redact_gateway_tokens(text);
        }
    }
}

/// Blanks every issued token in a text. Agents put whole files into prompts, their own `.env`
/// among them.
pub fn redact_gateway_tokens(text: &str) -> String {
    let mut pieces = text.split(TOKEN_PREFIX);
    let mut redacted = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let token = piece.bytes().take(TOKEN_DIGITS);
        let digits = token.take_while(u8::is_ascii_hexdigit).count();
        redacted.push_str(TOKEN_PREFIX);
        if digits > 0 {
            redacted.push_str("[REDACTED]");
        }
        redacted.push_str(&piece[digits..]);
    }
    redacted
}
