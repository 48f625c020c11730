//! From a file's bytes to one tree of values, whether it is YAML, JSON or TOML.

use penstock_compiler::manifest::{MAX_BRACKETS, text};
use serde_json::Value;

use crate::notes::masked;
use crate::{Error, Result, expansion};

const MAX_FILE: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Syntax {
    Yaml,
    Toml,
}

pub fn document(bytes: &[u8]) -> Result<(Syntax, Value)> {
    if bytes.len() > MAX_FILE {
        return Err(Error("the file is larger than 4 MiB; split it".into()));
    }
    let text = text::decode(bytes).map_err(|why| Error(why.into()))?;
    let parsed = if is_toml(&text) {
        toml(&text).map(|value| (Syntax::Toml, value))
    } else {
        yaml(&text).map(|value| (Syntax::Yaml, value))
    };
    parsed.map_err(|why| Error(masked(&why) + &paste_fault(&text).unwrap_or_default()))
}

/// Describes what copying from a page leaves behind, and the parsers do not name.
fn paste_fault(text: &str) -> Option<String> {
    let is_yaml = !is_toml(text);
    text.lines().zip(1..).find_map(|(line, number)| {
        let fault = match line {
            _ if line.starts_with("```") => "is a Markdown fence; remove it",
            _ if line.contains('\u{A0}') => "has a no-break space; type a plain one",
            _ if is_yaml && line.trim_start_matches(' ').starts_with('\t') => {
                "is indented with a tab; use spaces"
            }
            _ => return None,
        };
        Some(format!(" (line {number} {fault})"))
    })
}

/// A TOML file opens with a table's name or an assignment, and no configuration in YAML does.
fn is_toml(text: &str) -> bool {
    let first = text
        .lines()
        .map(str::trim)
        .find(|line| !line.is_empty() && !line.starts_with('#'))
        .unwrap_or_default();
    first.starts_with('[')
        || first
            .split_once('=')
            .is_some_and(|(key, _)| !key.contains([':', '#']))
}

fn toml(text: &str) -> Result<Value, String> {
    // The error's own Display shows the line, which may hold a credential.
    let table: toml::Table = toml::from_str(text).map_err(|error| {
        let before = error
            .span()
            .and_then(|span| text.as_bytes().get(..span.start))
            .unwrap_or_default();
        let line = 1 + before.iter().filter(|byte| **byte == b'\n').count();
        format!(
            "not valid TOML: {} at line {line}; correct that line",
            error.message().trim()
        )
    })?;
    serde_json::to_value(table).map_err(|error| error.to_string())
}

fn yaml(text: &str) -> Result<Value, String> {
    if text::bracket_depth(text) > MAX_BRACKETS {
        return Err(format!(
            "brackets are nested more than {MAX_BRACKETS} deep; flatten the document"
        ));
    }
    let mut found = None;
    for (line, source) in text::documents(text) {
        let value = yaml_document(source).map_err(|error| {
            format!(
                "not valid YAML: {}; correct that place",
                text::shift_lines(&error.to_string(), line - 1)
            )
        })?;
        if !value.is_null() && found.replace(value).is_some() {
            return Err(format!(
                "a second document starts at line {line}; import one configuration at a time"
            ));
        }
    }
    let value = found.ok_or("the file is empty; name the gateway's configuration file")?;
    serde_json::to_value(value)
        .map_err(|_| "a key is a list or a mapping; if this is a template, render it first".into())
}

fn yaml_document(source: &str) -> serde_yaml::Result<serde_yaml::Value> {
    expansion::check(source)?;
    let mut value: serde_yaml::Value = serde_yaml::from_str(source)?;
    // A mapping that is merged in may have a merge of its own, and each pass undoes one level.
    loop {
        let before = value.clone();
        value.apply_merge()?;
        if value == before {
            return Ok(value);
        }
    }
}
