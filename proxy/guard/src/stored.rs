//! Redacts a body that is about to be stored: whole or a stream, complete or cut short.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::Redaction;
use crate::walk::is_json;

/// The fields in which a stream gives text a piece at a time.
const PIECEMEAL: [&str; 12] = [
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
type Channels<'a> = BTreeMap<(String, Vec<u64>), Vec<&'a mut String>>;

impl Redaction<'_> {
    /// What cannot be inspected is left out.
    pub fn stored(&mut self, body: &str, is_cut: bool) -> String {
        let is_event = |line: &str| {
            ["data:", "event:", "id:", "retry:", ":"]
                .iter()
                .any(|start| line.starts_with(start))
        };
        let has_lines = || {
            body.split_once("}\n{")
                .is_some_and(|(first, _)| !first.contains('\n'))
        };
        match body.trim_start() {
            start if is_event(start) || has_lines() => self.stream(body, is_cut),
            start if start.starts_with(['{', '[']) => {
                // They spell the text out again, a token at a time.
                let mut value = body
                    .contains("\"logprobs\"")
                    .then(|| serde_json::from_str::<Value>(body).ok())
                    .flatten();
                value
                    .iter_mut()
                    .for_each(|value| gather(value, &mut Vec::new(), &mut Channels::new()));
                let without = value.map(|value| value.to_string());
                let cut = body
                    .split_once("\"logprobs\"")
                    .filter(|_| is_cut)
                    .map(|(before, _)| before);
                let body = without.as_deref().or(cut).unwrap_or(body);
                let new = self
                    .json(body)
                    .map_or(String::new(), |new| new.unwrap_or_else(|| body.to_owned()));
                // A transcript may start with "[music]".
                if is_json(body) {
                    new
                } else {
                    self.text(&new).unwrap_or(new)
                }
            }
            _ if is_cut => self.ragged(body, 0),
            _ => self.text(body).unwrap_or_else(|| body.to_owned()),
        }
    }

    /// A text with a value in it moves whole into its first event, so that no piece of the value is left anywhere.
    fn stream(&mut self, body: &str, is_cut: bool) -> String {
        let lines = body
            .split_inclusive('\n')
            .filter(|line| !is_cut || line.ends_with('\n'));
        let parse = |line: &str| {
            serde_json::from_str::<Value>(line.strip_prefix("data:").unwrap_or(line))
                .ok()
                .filter(Value::is_object)
        };
        let mut events: Vec<_> = lines.map(|line| (line, parse(line))).collect();
        let mut channels = Channels::new();
        for event in events.iter_mut().filter_map(|(_, event)| event.as_mut()) {
            // Events that repeat a finished text are redacted on their own, below.
            if event["type"]
                .as_str()
                .is_some_and(|it| it.starts_with("response.") && !it.ends_with(".delta"))
            {
                gather(event, &mut Vec::new(), &mut Channels::new());
            } else {
                gather(event, &mut Vec::new(), &mut channels);
            }
        }
        for mut pieces in channels.into_values() {
            let whole: String = pieces.iter().map(|piece| piece.as_str()).collect();
            let new = if is_cut {
                Some(self.ragged(&whole, 0))
            } else {
                self.content(&whole, 0).unwrap_or(Some(String::new()))
            };
            if let Some(new) = new {
                pieces.iter_mut().for_each(|piece| piece.clear());
                pieces
                    .first_mut()
                    .into_iter()
                    .for_each(|first| first.clone_from(&new));
            }
        }
        let lines = events.into_iter().map(|(line, event)| {
            let json = match event {
                None => return self.text(line).unwrap_or_else(|| line.to_owned()),
                untouched if untouched == parse(line) => {
                    line.strip_prefix("data:").unwrap_or(line).trim().to_owned()
                }
                Some(changed) => changed.to_string(),
            };
            let json = self
                .json(&json)
                .map_or(String::new(), |new| new.unwrap_or(json));
            format!(
                "{}{json}\n",
                if line.starts_with("data:") {
                    "data: "
                } else {
                    ""
                }
            )
        });
        lines.collect()
    }
}

/// Also takes out the log probabilities.
fn gather<'a>(value: &'a mut Value, indexes: &mut Vec<u64>, channels: &mut Channels<'a>) {
    let before = indexes.len();
    match value {
        Value::Array(items) => items
            .iter_mut()
            .for_each(|item| gather(item, indexes, channels)),
        Value::Object(fields) => {
            indexes.extend(
                fields
                    .iter()
                    .filter(|(name, _)| name.ends_with("index"))
                    .filter_map(|(_, it)| it.as_u64()),
            );
            for (name, field) in fields {
                match field {
                    Value::Array(tokens) if name == "logprobs" => tokens.clear(),
                    _ if name == "logprobs" => *field = Value::Null,
                    Value::String(text) => {
                        if PIECEMEAL.contains(&name.as_str()) {
                            channels
                                .entry((name.clone(), indexes.clone()))
                                .or_default()
                                .push(text);
                        }
                    }
                    _ => gather(field, indexes, channels),
                }
            }
        }
        _ => {}
    }
    indexes.truncate(before);
}
