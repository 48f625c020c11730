//! Checks an object against its CRD's schema and CEL rules, as the API server does, and says how to
//! fix it.

use std::collections::{BTreeMap, HashMap};
use std::sync::{LazyLock, Mutex, PoisonError};

use kube::core::cel::{CompiledSchema, compile_schema, validate_compiled};
use penstock_crds::{
    DIGEST_PATTERN, DURATION_PATTERN, FRACTION_PATTERN, Kind, MONEY_PATTERN, NAME_PATTERN,
    QUANTITY_PATTERN, SHA256_PATTERN,
};
use regex::Regex;
use serde_json::{Map, Value};

use crate::problem::{Problem, suggest};

const MAX_PROBLEMS: usize = 32;

static SCHEMAS: LazyLock<BTreeMap<Kind, (Value, CompiledSchema)>> = LazyLock::new(|| {
    let schema = |kind: Kind| {
        let schema = kind.definition()["spec"]["versions"][0]["schema"]["openAPIV3Schema"].take();
        let rules = compile_schema(&schema);
        (kind, (schema, rules))
    };
    Kind::ALL.into_iter().map(schema).collect()
});

/// Checks `object.spec`, after dropping its nulls and reading YAML 1.1's booleans as kubectl would.
pub(crate) fn check(kind: Kind, object: &mut Value) -> Vec<Problem> {
    let (schema, rules) = &SCHEMAS[&kind];
    let mut problems = Vec::new();
    walk(
        &schema["properties"]["spec"],
        &mut object["spec"],
        "spec",
        &mut problems,
    );
    if !problems.is_empty() {
        return problems;
    }
    let broken = validate_compiled(rules, object, None)
        .err()
        .map(|errors| errors.into_vec())
        .unwrap_or_default();
    let field = |path: String| {
        if path.is_empty() {
            "metadata.name".to_owned()
        } else {
            path
        }
    };
    broken
        .into_iter()
        .map(|rule| Problem::invalid(field(rule.field_path), rule.message))
        .collect()
}

fn walk(schema: &Value, value: &mut Value, path: &str, problems: &mut Vec<Problem>) {
    if problems.len() >= MAX_PROBLEMS {
        return;
    }
    if let Err(message) = check_type(schema, value).and_then(|()| check_limits(schema, value)) {
        return problems.push(Problem::invalid(path, message));
    }
    match value {
        Value::Object(fields) if schema["x-kubernetes-preserve-unknown-fields"] != true => {
            walk_fields(schema, fields, path, problems);
        }
        Value::Array(items) => {
            for (index, item) in items.iter_mut().enumerate() {
                walk(
                    &schema["items"],
                    item,
                    &format!("{path}[{index}]"),
                    problems,
                );
            }
        }
        _ => {}
    }
}

fn walk_fields(
    schema: &Value,
    fields: &mut Map<String, Value>,
    path: &str,
    problems: &mut Vec<Problem>,
) {
    let known = || {
        schema["properties"]
            .as_object()
            .into_iter()
            .flat_map(Map::keys)
            .map(String::as_str)
    };
    let schema_of = |name: &str| {
        schema["properties"]
            .get(name)
            .or(schema.get("additionalProperties"))
    };
    fields.retain(|name, value| !value.is_null() || schema_of(name).is_none());
    for (name, value) in fields.iter_mut() {
        let path = format!("{path}.{name:.128}");
        match schema_of(name) {
            Some(schema) => walk(schema, value, &path, problems),
            None if problems.len() < MAX_PROBLEMS => {
                let choices = format!(
                    "the fields here are {}",
                    known().collect::<Vec<_>>().join(", ")
                );
                problems.push(Problem::invalid(
                    path,
                    format!("unknown field; {}", suggest(name, known(), &choices)),
                ));
            }
            None => {}
        }
    }
    let required = schema["required"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str);
    for name in required.filter(|name| !fields.contains_key(*name)) {
        problems.push(Problem::invalid(
            format!("{path}.{name}"),
            "is required; add it",
        ));
    }
}

/// Checks a value's type. Messages never repeat a value, since a credential may have been pasted
/// where it does not belong.
fn check_type(schema: &Value, value: &mut Value) -> Result<(), String> {
    let wanted = schema["type"].as_str().unwrap_or("integer or string");
    match (wanted, &*value) {
        ("boolean", Value::String(word)) => {
            *value = yaml_boolean(word).map_or_else(|| value.clone(), Value::from)
        }
        ("integer", Value::Number(n))
            if n.as_f64()
                .is_some_and(|f| n.is_f64() && f.fract() == 0.0 && f.abs() < 1e15) =>
        {
            *value = (n.as_f64().unwrap_or_default() as i64).into();
        }
        _ => {}
    }
    let found = match value {
        Value::Null => "nothing",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_i64() => "integer",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    if wanted.split(" or ").any(|wanted| wanted == found) {
        return Ok(());
    }
    Err(match (wanted, found) {
        ("string", "integer" | "number") if schema["pattern"] == DURATION_PATTERN => {
            "needs a unit, as in 30s".to_owned()
        }
        ("string" | "integer or string", "boolean" | "integer" | "number") => {
            "must be a string; put it in quotes".to_owned()
        }
        ("integer", _) => "must be a whole number, without quotes".to_owned(),
        ("boolean", _) => "must be true or false, without quotes".to_owned(),
        ("array", _) => "must be a list, as in [a, b]".to_owned(),
        ("object", _) => {
            let first = schema["required"]
                .get(0)
                .and_then(Value::as_str)
                .unwrap_or("field");
            format!("must be a mapping, as in {{{first}: ...}}")
        }
        _ => format!(
            "must be a string, but is {}",
            if found == "array" {
                "a list"
            } else {
                "empty or a mapping"
            }
        ),
    })
}

fn yaml_boolean(word: &str) -> Option<bool> {
    match word {
        "y" | "Y" | "yes" | "Yes" | "YES" | "on" | "On" | "ON" => Some(true),
        "n" | "N" | "no" | "No" | "NO" | "off" | "Off" | "OFF" => Some(false),
        _ => None,
    }
}

fn check_limits(schema: &Value, value: &Value) -> Result<(), String> {
    let (size, least, most, unit) = match value {
        Value::String(text) => (
            text.chars().count() as f64,
            "minLength",
            "maxLength",
            " characters",
        ),
        Value::Array(items) => (items.len() as f64, "minItems", "maxItems", " items"),
        Value::Object(fields) => (
            fields.len() as f64,
            "minProperties",
            "maxProperties",
            " entries",
        ),
        Value::Number(number) => (
            number.as_f64().unwrap_or_default(),
            "minimum",
            "maximum",
            "",
        ),
        _ => return Ok(()),
    };
    match (schema[least].as_f64(), schema[most].as_f64()) {
        (Some(least), _) if size < least && unit.is_empty() => {
            return Err(format!("must be at least {least}"));
        }
        (Some(least), _) if size < least => return Err("must not be empty".to_owned()),
        (_, Some(most)) if size > most => return Err(format!("must be at most {most}{unit}")),
        _ => {}
    }
    let Some(text) = value.as_str() else {
        return Ok(());
    };
    if let Some(choices) = schema["enum"]
        .as_array()
        .filter(|choices| !choices.contains(value))
    {
        let choices: Vec<_> = choices.iter().filter_map(Value::as_str).collect();
        let hint = suggest(text, choices.iter().copied(), "choose one");
        return Err(format!("must be one of {}; {hint}", choices.join(", ")));
    }
    schema["pattern"]
        .as_str()
        .map_or(Ok(()), |pattern| check_pattern(pattern, text))
}

pub(crate) fn check_pattern(pattern: &str, text: &str) -> Result<(), String> {
    static COMPILED: LazyLock<Mutex<HashMap<String, Option<Regex>>>> =
        LazyLock::new(Mutex::default);
    let mut compiled = COMPILED.lock().unwrap_or_else(PoisonError::into_inner);
    let regex = compiled
        .entry(pattern.to_owned())
        .or_insert_with(|| Regex::new(pattern).ok());
    if regex.as_ref().is_some_and(|regex| regex.is_match(text)) {
        return Ok(());
    }
    Err(match pattern {
        NAME_PATTERN => {
            "must be lower-case letters, digits, dashes and dots, with a letter or digit at each \
             end"
            .to_owned()
        }
        DURATION_PATTERN => {
            "must be a duration in ms, s, m or h, such as 500ms, 30s or 1h30m".to_owned()
        }
        MONEY_PATTERN => {
            r#"must be US dollars without a sign or a symbol, such as "25" or "0.50""#.to_owned()
        }
        FRACTION_PATTERN => r#"must be from 0 to 1, such as "0.9""#.to_owned(),
        QUANTITY_PATTERN => "must be a quantity, such as 32Mi, 1G or 100m".to_owned(),
        SHA256_PATTERN => {
            "must be 64 hex digits, as from: printf %s \"$TOKEN\" | sha256sum".to_owned()
        }
        DIGEST_PATTERN => {
            "must be sha256: and 64 hex digits, as `penstock digest` prints it".to_owned()
        }
        _ => format!("must match {pattern}"),
    })
}
