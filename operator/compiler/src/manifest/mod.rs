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
        let mut contents = Vec::new();
        let parsed = parse(source, line);
        match &parsed {
            Ok(values) => {
                for value in values {
                    collect_contents(value, &mut contents);
                }
            }
            Err(why) => contents.push(recognise_broken(source, Problem::invalid("", why))),
        }
        for content in contents {
            documents.push(Document {
                line,
                content,
                unreadable: parsed.is_err(),
            });
        }
    }
    documents
}

/// Parses one YAML document, or a series of JSON values, that starts on this line of its file.
fn parse(source: &str, line: usize) -> Result<Vec<Value>, String> {
    if source.len() > MAX_DOCUMENT {
        return Err("the document is larger than 32 MiB; split it with ---".to_owned());
    }
    // JSON is read into YAML's value type too, since that refuses a repeated key.
    let as_json: Result<Vec<serde_yaml::Value>, _> = serde_json::Deserializer::from_str(source)
        .into_iter()
        .collect();
    let syntax_error = |syntax: &str, error: String| {
        let error = text::shift_lines(&error, line - 1);
        format!("not valid {syntax}: {error}")
    };
    let values = match as_json {
        Ok(values) => values,
        Err(_) if text::bracket_depth(source) > MAX_BRACKETS => {
            return Err(format!(
                "brackets are nested more than {MAX_BRACKETS} deep; flatten the document"
            ));
        }
        Err(json_error) => match parse_yaml(source) {
            Ok(value) => vec![value],
            Err(_) if looks_like_json(source) => {
                return Err(syntax_error("JSON", json_error.to_string()));
            }
            Err(yaml_error) => return Err(syntax_error("YAML", yaml_error.to_string())),
        },
    };

    let as_values: Result<_, _> = values.iter().map(serde_json::to_value).collect();
    as_values.map_err(|_| {
        "a key is a list or a mapping; if this is a template, render it first".to_owned()
    })
}

fn looks_like_json(source: &str) -> bool {
    let after_brace = source.trim_start().strip_prefix('{');
    after_brace.is_some_and(|rest| rest.trim_start().starts_with('"'))
}

fn parse_yaml(source: &str) -> serde_yaml::Result<serde_yaml::Value> {
    let mut value = serde_yaml::Value::deserialize(serde_yaml::Deserializer::from_str(source))?;
    value.apply_merge()?;
    Ok(value)
}

/// Adds what a value is, or what each of its items is if it is a list.
fn collect_contents(value: &Value, contents: &mut Vec<Content>) {
    let value = &*sops::without_metadata(value);
    let kind = value["kind"].as_str().unwrap_or_default();
    let list = if kind.ends_with("List") {
        &value["items"]
    } else {
        value
    };
    if let Some(items) = list.as_array() {
        for item in items {
            collect_contents(item, contents);
        }
    } else if let Some(content) = classify(value) {
        contents.push(content);
    }
}

/// Says what an object is, or returns `None` if it is not meant for Penstock.
fn classify(object: &Value) -> Option<Content> {
    let api_version = object["apiVersion"].as_str();
    let kind_name = object["kind"].as_str().unwrap_or_default();

    // Unless it is told which fields to encrypt, SOPS hides the kind too.
    let is_hidden_secret = sops::is_ciphertext(&object["kind"])
        && (object["data"].is_object() || object["stringData"].is_object());
    if is_hidden_secret || (api_version == Some("v1") && kind_name == "Secret") {
        return Some(Content::Secret(Secret::read(object)));
    }

    let Some(kind) = Kind::named(kind_name) else {
        if !api_version.is_some_and(resembles_our_version) {
            return None;
        }
        let kinds = Kind::ALL.map(Kind::name);
        let hint = suggest(kind_name, kinds, "choose one");
        let message = format!("must be one of {}; {hint}", kinds.join(", "));
        return Some(Content::Unknown(Problem::invalid("kind", message)));
    };

    let problem = match api_version {
        Some(API_VERSION) if sops::has_ciphertext(&object["spec"]) => Problem::invalid(
            "spec",
            "is encrypted with SOPS; decrypt it, and encrypt only Secrets",
        ),
        Some(API_VERSION) => return Some(Content::Resource(Resource::read(kind, object).into())),
        // Other API groups have kinds named Gateway or Route too.
        Some(other) if !resembles_our_version(other) && !matches!(other, "v1" | "v1alpha1") => {
            return None;
        }
        _ => Problem::invalid("apiVersion", format!("must be {API_VERSION}")),
    };
    Some(invalid_resource(kind, object, problem))
}

fn resembles_our_version(version: &str) -> bool {
    version.to_lowercase().starts_with("penstock") || nearest(version, [API_VERSION]).is_some()
}

fn invalid_resource(kind: Kind, object: &Value, problem: Problem) -> Content {
    let mut resource = Resource::read(kind, object);
    resource.spec = Err(vec![problem]);
    Content::Resource(resource.into())
}

/// Finds out which resource a broken document is, so that its last good version can go on serving.
fn recognise_broken(source: &str, problem: Problem) -> Content {
    static KIND_AND_NAME: LazyLock<Option<Regex>> = LazyLock::new(|| {
        let pattern =
            r#"(?ms)^kind: *["']?(\w+).*?^metadata:\s*\{?\s*name: *["']?([-.a-z0-9]+)["']?[\s,}]"#;
        Regex::new(pattern).ok()
    });
    if source.contains(API_VERSION)
        && let Some(pattern) = &*KIND_AND_NAME
        && let Some(captures) = pattern.captures(source)
        && let Some(kind) = Kind::named(&captures[1])
    {
        let object = json!({"metadata": {"name": &captures[2]}});
        return invalid_resource(kind, &object, problem);
    }
    Content::Unknown(problem)
}
