//! Reads manifests as people save them. A document that cannot be read never takes its neighbours
//! with it.

mod secret;
mod sops;
pub mod text;

use std::sync::LazyLock;

use penstock_crds::{API_VERSION, Kind};
use regex::Regex;
pub use secret::Secret;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Resource;
use crate::problem::{Problem, nearest, suggest};

/// The largest file.
pub const MAX_FILE: usize = 64 << 20;
/// The largest YAML document. It leaves room for a List of many resources.
const MAX_DOCUMENT: usize = 32 << 20;
/// The YAML parser slows down with the square of the depth of brackets, before it gets to refuse
/// them.
pub const MAX_BRACKETS: usize = 512;

/// One thing in a file.
#[derive(Clone, Debug)]
pub struct Document {
    /// The line that its YAML document starts on.
    pub line: usize,
    pub content: Content,
    /// Whether the text itself is broken, as in a file that is half written.
    pub unreadable: bool,
}

#[derive(Clone, Debug)]
pub enum Content {
    Resource(Box<Resource>),
    Secret(Secret),
    /// Something that is meant for Penstock, but is not recognisable as any resource.
    Unknown(Problem),
}

/// Reads a file of YAML documents or JSON objects. Documents of other API groups are left out.
pub fn read(bytes: &[u8]) -> Vec<Document> {
    let text = match text::decode(bytes) {
        Ok(text) => text,
        Err(why) => {
            return vec![Document {
                line: 1,
                content: Content::Unknown(Problem::invalid("", why)),
                unreadable: true,
            }];
        }
    };
    let mut documents = Vec::new();
    for (line, source) in text::documents(&text) {
        let mut found = Vec::new();
        let parsed = parse(source, line);
        match &parsed {
            Ok(values) => {
                for value in values {
                    classify(value, &mut found);
                }
            }
            Err(why) => found.push(recognise_broken(source, Problem::invalid("", why))),
        }
        documents.extend(found.into_iter().map(|content| Document {
            line,
            content,
            unreadable: parsed.is_err(),
        }));
    }
    documents
}

fn parse(source: &str, line: usize) -> Result<Vec<Value>, String> {
    if source.len() > MAX_DOCUMENT {
        return Err("the document is larger than 32 MiB; split it with ---".to_owned());
    }
    // Through YAML's value type either way, since that refuses a repeated key.
    let as_json: Result<Vec<serde_yaml::Value>, _> = serde_json::Deserializer::from_str(source)
        .into_iter()
        .collect();
    let values = match as_json {
        Ok(values) => values,
        Err(_) if text::bracket_depth(source) > MAX_BRACKETS => {
            return Err(format!(
                "brackets are nested more than {MAX_BRACKETS} deep; flatten the document"
            ));
        }
        Err(json_error) => vec![parse_yaml(source).map_err(|yaml_error| {
            let is_json = source
                .trim_start()
                .strip_prefix('{')
                .is_some_and(|rest| rest.trim_start().starts_with('"'));
            let (syntax, error) = if is_json {
                ("JSON", json_error.to_string())
            } else {
                ("YAML", yaml_error.to_string())
            };
            format!(
                "not valid {syntax}: {}",
                text::shift_lines(&error, line - 1)
            )
        })?],
    };
    let unfit =
        |_| "a key is a list or a mapping; if this is a template, render it first".to_owned();
    values
        .iter()
        .map(|value| serde_json::to_value(value).map_err(unfit))
        .collect()
}

fn parse_yaml(source: &str) -> serde_yaml::Result<serde_yaml::Value> {
    let mut value = serde_yaml::Value::deserialize(serde_yaml::Deserializer::from_str(source))?;
    value.apply_merge()?;
    Ok(value)
}

fn classify(value: &Value, found: &mut Vec<Content>) {
    let value = &*sops::without_metadata(value);
    let api_version = value["apiVersion"].as_str();
    let kind = value["kind"].as_str();
    let items = value.as_array().or(value["items"]
        .as_array()
        .filter(|_| kind.is_some_and(|k| k.ends_with("List"))));
    if let Some(items) = items {
        for item in items {
            classify(item, found);
        }
        return;
    }
    let is_ours = |version: &str| {
        version.to_lowercase().starts_with("penstock") || nearest(version, [API_VERSION]).is_some()
    };
    let wrong_version = || Problem::invalid("apiVersion", format!("must be {API_VERSION}"));
    // Unless it is told which fields to encrypt, SOPS hides the kind too.
    let is_hidden_secret = sops::is_ciphertext(&value["kind"])
        && (value["data"].is_object() || value["stringData"].is_object());
    found.extend(match (api_version, kind.and_then(Kind::named)) {
        _ if is_hidden_secret => Some(Content::Secret(Secret::read(value))),
        (Some(API_VERSION), Some(kind)) if sops::has_ciphertext(&value["spec"]) => {
            let problem = Problem::invalid(
                "spec",
                "is encrypted with SOPS; decrypt it, and encrypt only Secrets",
            );
            Some(Content::Resource(
                Resource {
                    spec: Err(vec![problem]),
                    ..Resource::read(kind, value)
                }
                .into(),
            ))
        }
        (Some("v1"), _) if kind == Some("Secret") => Some(Content::Secret(Secret::read(value))),
        (Some(API_VERSION), Some(kind)) => {
            Some(Content::Resource(Resource::read(kind, value).into()))
        }
        (version, Some(kind))
            if version
                .is_none_or(|version| is_ours(version) || matches!(version, "v1" | "v1alpha1")) =>
        {
            Some(Content::Resource(
                Resource {
                    spec: Err(vec![wrong_version()]),
                    ..Resource::read(kind, value)
                }
                .into(),
            ))
        }
        (Some(version), None) if is_ours(version) => {
            let kinds = Kind::ALL.map(Kind::name);
            let hint = suggest(kind.unwrap_or_default(), kinds, "choose one");
            Some(Content::Unknown(Problem::invalid(
                "kind",
                format!("must be one of {}; {hint}", kinds.join(", ")),
            )))
        }
        _ => None,
    });
}

/// Finds out which resource a broken document is, so that its last good version can go on serving.
fn recognise_broken(source: &str, problem: Problem) -> Content {
    static FIELDS: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(
            r#"(?ms)^kind: *["']?(\w+).*?^metadata:\s*\{?\s*name: *["']?([-.a-z0-9]+)["']?[\s,}]"#,
        )
        .ok()
    });
    let fields = FIELDS
        .as_ref()
        .and_then(|fields| fields.captures(source))
        .filter(|_| source.contains(API_VERSION));
    match fields.and_then(|fields| {
        Some((
            Kind::named(&fields[1])?,
            json!({"metadata": {"name": &fields[2]}}),
        ))
    }) {
        Some((kind, object)) => Content::Resource(
            Resource {
                spec: Err(vec![problem]),
                ..Resource::read(kind, &object)
            }
            .into(),
        ),
        None => Content::Unknown(problem),
    }
}
