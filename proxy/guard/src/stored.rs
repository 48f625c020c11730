//! Redacts a body that is about to be stored: whole or a stream, complete or cut short.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde_json::Value;

use crate::walk::is_json;
use crate::{Redaction, Unreadable};

/// The fields in which a stream gives text a piece at a time.
const STREAMED_FIELDS: [&str; 12] = [
    "content",
    "text",
    "delta",
    "arguments",
    "partial_json",
    "thinking",
    "reasoning",
    "reasoning_content",
    "refusal",
    "response",
    "summary",
    "transcript",
];

/// The pieces of one text, by the field and the indexes that it comes under.
type StreamedTexts<'a> = BTreeMap<(String, Vec<u64>), Vec<&'a mut String>>;

impl Redaction<'_> {
    /// Redacts a body of any kind. What cannot be inspected is left out.
    pub fn stored(&mut self, body: &str, is_cut: bool) -> String {
        if is_stream(body) {
            self.stored_stream(body, is_cut)
        } else if body.trim_start().starts_with(['{', '[']) {
            self.stored_json(body, is_cut)
        } else if is_cut {
            self.truncated(body, 0)
        } else {
            self.text(body).unwrap_or_else(|| body.to_owned())
        }
    }

    fn stored_json(&mut self, body: &str, is_cut: bool) -> String {
        let body = without_logprobs(body, is_cut);
        let redacted = match self.json(&body) {
            Ok(Some(redacted)) => redacted,
            Ok(None) => body.as_ref().to_owned(),
            Err(Unreadable) => String::new(),
        };
        if is_json(&body) {
            return redacted;
        }
        // It only starts like JSON, as a transcript that begins with "[music]" does.
        self.text(&redacted).unwrap_or(redacted)
    }

    fn stored_stream(&mut self, body: &str, is_cut: bool) -> String {
        let lines = body
            .split_inclusive('\n')
            .filter(|line| !is_cut || line.ends_with('\n'));
        let mut events: Vec<_> = lines.map(|line| (line, parse_event(line))).collect();

        let mut texts = StreamedTexts::new();
        for event in events.iter_mut().filter_map(|(_, event)| event.as_mut()) {
            if repeats_finished_text(event) {
                remove_logprobs(event);
            } else {
                collect_pieces(event, &mut Vec::new(), &mut texts);
            }
        }
        for pieces in texts.into_values() {
            self.redact_pieces(pieces, is_cut);
        }

        let lines = events
            .into_iter()
            .map(|(line, event)| self.redact_line(line, event));
        lines.collect()
    }

    /// Redacts a text that came in pieces. If it changes, all of it moves into the first piece, so
    /// that no part of a value is left anywhere.
    fn redact_pieces(&mut self, pieces: Vec<&mut String>, is_cut: bool) {
        let whole: String = pieces.iter().map(|piece| piece.as_str()).collect();
        let mut redacted = if is_cut {
            self.truncated(&whole, 0)
        } else {
            match self.content(&whole, 0) {
                Ok(Some(redacted)) => redacted,
                Ok(None) => return,
                Err(Unreadable) => String::new(),
            }
        };
        for piece in pieces {
            *piece = std::mem::take(&mut redacted);
        }
    }

    /// Redacts one line on its own. `event` is its JSON, if it has any, after the pieces were
    /// redacted.
    fn redact_line(&mut self, line: &str, event: Option<Value>) -> String {
        let Some(event) = event else {
            return self.text(line).unwrap_or_else(|| line.to_owned());
        };
        // An event that has not changed keeps its own spelling.
        let json = if parse_event(line).as_ref() == Some(&event) {
            event_data(line).trim().to_owned()
        } else {
            event.to_string()
        };
        let json = match self.json(&json) {
            Ok(redacted) => redacted.unwrap_or(json),
            Err(Unreadable) => String::new(),
        };

        let prefix = if line.starts_with("data:") {
            "data: "
        } else {
            ""
        };
        format!("{prefix}{json}\n")
    }
}

/// Returns whether a body is server-sent events, or JSON objects one to a line.
fn is_stream(body: &str) -> bool {
    let start = body.trim_start();
    let event_fields = ["data:", "event:", "id:", "retry:", ":"];
    if event_fields.iter().any(|field| start.starts_with(field)) {
        return true;
    }
    body.split_once("}\n{")
        .is_some_and(|(first, _)| !first.contains('\n'))
}

fn event_data(line: &str) -> &str {
    line.strip_prefix("data:").unwrap_or(line)
}

fn parse_event(line: &str) -> Option<Value> {
    serde_json::from_str(event_data(line))
        .ok()
        .filter(Value::is_object)
}

/// Returns whether this is a Responses event other than a delta. Its texts are whole already.
fn repeats_finished_text(event: &Value) -> bool {
    let type_ = event["type"].as_str().unwrap_or_default();
    type_.starts_with("response.") && !type_.ends_with(".delta")
}

/// Leaves out the log probabilities, which spell the text out again a token at a time.
fn without_logprobs(body: &str, is_cut: bool) -> Cow<'_, str> {
    let Some((before, _)) = body.split_once("\"logprobs\"") else {
        return body.into();
    };
    match serde_json::from_str(body) {
        Ok(mut value) => {
            remove_logprobs(&mut value);
            value.to_string().into()
        }
        Err(_) if is_cut => before.into(),
        Err(_) => body.into(),
    }
}

fn remove_logprobs(value: &mut Value) {
    collect_pieces(value, &mut Vec::new(), &mut StreamedTexts::new());
}

/// Adds each piece of text in a value to the text that it continues, and takes out the log
/// probabilities. `indexes` holds the `index` fields of the objects around the value.
fn collect_pieces<'a>(value: &'a mut Value, indexes: &mut Vec<u64>, texts: &mut StreamedTexts<'a>) {
    let fields = match value {
        Value::Object(fields) => fields,
        Value::Array(items) => {
            for item in items {
                collect_pieces(item, indexes, texts);
            }
            return;
        }
        _ => return,
    };

    let outer_count = indexes.len();
    for (name, field) in fields.iter() {
        if name.ends_with("index")
            && let Some(index) = field.as_u64()
        {
            indexes.push(index);
        }
    }
    for (name, field) in fields {
        match field {
            Value::Array(tokens) if name == "logprobs" => tokens.clear(),
            _ if name == "logprobs" => *field = Value::Null,
            Value::String(piece) => {
                if STREAMED_FIELDS.contains(&name.as_str()) {
                    let key = (name.clone(), indexes.clone());
                    texts.entry(key).or_default().push(piece);
                }
            }
            _ => collect_pieces(field, indexes, texts),
        }
    }
    indexes.truncate(outer_count);
}
