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
    let spec_schema = &schema["properties"]["spec"];
    let mut problems = Vec::new();
    walk(spec_schema, &mut object["spec"], "spec", &mut problems);
    if !problems.is_empty() {
        return problems;
    }

    if let Err(broken_rules) = validate_compiled(rules, object, None) {
        for rule in broken_rules.into_vec() {
            // The only rules on the whole object are about its name.
            let field = match rule.field_path.as_str() {
                "" => "metadata.name",
                path => path,
            };
            problems.push(Problem::invalid(field, &rule.message));
        }
    }
    problems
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
    let schema_of = |name: &str| {
        let declared = schema["properties"].get(name);
        declared.or(schema.get("additionalProperties"))
    };
    fields.retain(|name, value| !value.is_null() || schema_of(name).is_none());

    for (name, value) in fields.iter_mut() {
        let path = format!("{path}.{name:.128}");
        match schema_of(name) {
            Some(schema) => walk(schema, value, &path, problems),
            None if problems.len() < MAX_PROBLEMS => {
                problems.push(unknown_field(schema, name, path));
            }
            None => {}
        }
    }

    let required = schema["required"].as_array().into_iter().flatten();
    for name in required.filter_map(Value::as_str) {
        if !fields.contains_key(name) {
            let path = format!("{path}.{name}");
            problems.push(Problem::invalid(path, "is required; add it"));
        }
    }
}

fn unknown_field(schema: &Value, name: &str, path: String) -> Problem {
    let properties = schema["properties"].as_object().into_iter();
    let known: Vec<_> = properties.flat_map(Map::keys).map(String::as_str).collect();
    let choices = format!("the fields here are {}", known.join(", "));
    let hint = suggest(name, known, &choices);
    Problem::invalid(path, format!("unknown field; {hint}"))
}

/// Checks a value's type. Messages never repeat a value, since a credential may have been pasted
/// where it does not belong.
fn check_type(schema: &Value, value: &mut Value) -> Result<(), String> {
    let wanted = schema["type"].as_str().unwrap_or("integer or string");
    if let Some(converted) = convert_as_kubectl_does(wanted, value) {
        *value = converted;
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

    let message = match (wanted, found) {
        ("string", "integer" | "number") if schema["pattern"] == DURATION_PATTERN => {
            "needs a unit, as in 30s"
        }
        ("string" | "integer or string", "boolean" | "integer" | "number") => {
            "must be a string; put it in quotes"
        }
        ("integer", _) => "must be a whole number, without quotes",
        ("boolean", _) => "must be true or false, without quotes",
        ("array", _) => "must be a list, as in [a, b]",
        ("object", _) => {
            let first_field = schema["required"][0].as_str().unwrap_or("field");
            return Err(format!("must be a mapping, as in {{{first_field}: ...}}"));
        }
        (_, "array") => "must be a string, but is a list",
        _ => "must be a string, but is empty or a mapping",
    };
    Err(message.to_owned())
}

/// Reads `yes` as a boolean and `2.0` as an integer, where the schema wants one.
fn convert_as_kubectl_does(wanted: &str, value: &Value) -> Option<Value> {
    const LARGEST_EXACT: f64 = 1e15;

    match (wanted, value) {
        ("boolean", Value::String(word)) => yaml_boolean(word).map(Value::from),
        ("integer", Value::Number(number)) if number.is_f64() => {
            let number = number.as_f64()?;
            let is_whole = number.fract() == 0.0 && number.abs() < LARGEST_EXACT;
            is_whole.then(|| Value::from(number as i64))
        }
        _ => None,
    }
}

fn yaml_boolean(word: &str) -> Option<bool> {
    match word {
        "y" | "Y" | "yes" | "Yes" | "YES" | "on" | "On" | "ON" => Some(true),
        "n" | "N" | "no" | "No" | "NO" | "off" | "Off" | "OFF" => Some(false),
        _ => None,
    }
}

fn check_limits(schema: &Value, value: &Value) -> Result<(), String> {
    match value {
        Value::Array(items) => check_length(schema, items.len(), ["minItems", "maxItems"], "items"),
        Value::Object(fields) => check_length(
            schema,
            fields.len(),
            ["minProperties", "maxProperties"],
            "entries",
        ),
        Value::Number(number) => check_range(schema, number.as_f64().unwrap_or_default()),
        Value::String(text) => {
            check_length(
                schema,
                text.chars().count(),
                ["minLength", "maxLength"],
                "characters",
            )?;
            check_choice(schema, text)?;
            match schema["pattern"].as_str() {
                Some(pattern) => check_pattern(pattern, text),
                None => Ok(()),
            }
        }
        Value::Null | Value::Bool(_) => Ok(()),
    }
}

/// Checks a length against the schema's keywords for its bounds.
fn check_length(
    schema: &Value,
    length: usize,
    [min, max]: [&str; 2],
    unit: &str,
) -> Result<(), String> {
    let length = length as f64;
    if let Some(least) = schema[min].as_f64()
        && length < least
    {
        return Err("must not be empty".to_owned());
    }
    if let Some(most) = schema[max].as_f64()
        && length > most
    {
        return Err(format!("must be at most {most} {unit}"));
    }
    Ok(())
}

fn check_range(schema: &Value, number: f64) -> Result<(), String> {
    if let Some(least) = schema["minimum"].as_f64()
        && number < least
    {
        return Err(format!("must be at least {least}"));
    }
    if let Some(most) = schema["maximum"].as_f64()
        && number > most
    {
        return Err(format!("must be at most {most}"));
    }
    Ok(())
}

fn check_choice(schema: &Value, text: &str) -> Result<(), String> {
    let Some(choices) = schema["enum"].as_array() else {
        return Ok(());
    };
    let choices: Vec<_> = choices.iter().filter_map(Value::as_str).collect();
    if choices.contains(&text) {
        return Ok(());
    }
    let hint = suggest(text, choices.iter().copied(), "choose one");
    Err(format!("must be one of {}; {hint}", choices.join(", ")))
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
