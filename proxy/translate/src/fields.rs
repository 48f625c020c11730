//! Takes a JSON object apart, so that whatever was not understood can be named.

use std::collections::BTreeSet;

use serde_json::{Map, Value};

const MAX_NAMED: usize = 32;

/// Why a request cannot go to this upstream without changing its meaning.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unfit(String);

impl Unfit {
    pub(crate) fn feature(what: impl std::fmt::Display) -> Self {
        // `format_args!` ignores a precision, and a string does not.
        Self(format!(
            "{:.200} cannot be translated to its format",
            what.to_string()
        ))
    }

    pub(crate) fn malformed(field: &str, expected: &str) -> Self {
        Self(format!("`{field}` must be {expected}"))
    }
}

/// The caller's fields that did not go upstream.
#[derive(Debug, Default)]
pub(crate) struct Dropped(BTreeSet<String>);

impl Dropped {
    pub fn add(&mut self, name: &str) {
        if self.0.len() < MAX_NAMED {
            self.0.insert(
                name.chars()
                    .take(64)
                    .map(|c| {
                        if c.is_ascii_alphanumeric() || "-.".contains(c) {
                            c
                        } else {
                            '_'
                        }
                    })
                    .collect(),
            );
        }
    }

    /// Fit for a header.
    pub fn list(&self) -> String {
        self.0
            .iter()
            .map(String::as_str)
            .collect::<Vec<_>>()
            .join(", ")
    }
}

pub(crate) struct Fields(Map<String, Value>);

impl Fields {
    pub fn parse(body: &[u8]) -> Result<Self, Unfit> {
        serde_json::from_slice(body)
            .map(Self)
            .map_err(|error| Unfit(format!("the body cannot be read: {error}")))
    }

    pub fn of(value: Value, field: &str) -> Result<Self, Unfit> {
        match value {
            Value::Object(fields) => Ok(Self(fields)),
            _ => Err(Unfit::malformed(field, "an object")),
        }
    }

    /// A null counts as absent.
    pub fn take(&mut self, name: &str) -> Option<Value> {
        self.0.swap_remove(name).filter(|value| !value.is_null())
    }

    pub fn text(&mut self, name: &str) -> Result<Option<String>, Unfit> {
        match self.take(name) {
            None => Ok(None),
            Some(Value::String(text)) => Ok(Some(text)),
            Some(_) => Err(Unfit::malformed(name, "a string")),
        }
    }

    pub fn required(&mut self, name: &str) -> Result<String, Unfit> {
        self.text(name)?
            .ok_or_else(|| Unfit::malformed(name, "a string"))
    }

    /// An absent object has no fields.
    pub fn object(&mut self, name: &str) -> Result<Self, Unfit> {
        self.take(name)
            .map_or(Ok(Self(Map::new())), |value| Self::of(value, name))
    }

    pub fn objects(&mut self, name: &str) -> Result<Vec<Self>, Unfit> {
        match self.take(name) {
            None => Ok(Vec::new()),
            Some(Value::Array(items)) => items
                .into_iter()
                .map(|item| Self::of(item, &format!("{name}[]")))
                .collect(),
            Some(_) => Err(Unfit::malformed(name, "a list")),
        }
    }

    /// A list of blocks, for which a string stands as one block of this type.
    pub fn blocks(&mut self, name: &str, text_type: &str) -> Result<Vec<Self>, Unfit> {
        if let Some(text @ Value::String(_)) = self.0.get_mut(name) {
            *text = Value::Array(vec![object([
                ("type", text_type.into()),
                ("text", text.take()),
            ])]);
        }
        self.objects(name)
    }

    /// Refuses these fields, unless they are empty or false.
    pub fn refuse(&mut self, names: &[&str]) -> Result<(), Unfit> {
        let asked = |name: &&&str| {
            self.take(name).is_some_and(|value| {
                value != false && value.as_array().is_none_or(|list| !list.is_empty())
            })
        };
        names
            .iter()
            .find(asked)
            .map_or(Ok(()), |name| Err(Unfit::feature(format_args!("`{name}`"))))
    }

    pub fn ignore(&mut self, names: &[&str]) {
        names.iter().for_each(|name| drop(self.take(name)));
    }

    /// Names what is left.
    pub fn finish(self, prefix: &str, dropped: &mut Dropped) {
        self.0
            .iter()
            .filter(|(_, value)| !value.is_null())
            .for_each(|(name, _)| dropped.add(&format!("{prefix}{name:.64}")));
    }
}

/// An object of the fields that are not null. It takes its values, where `json!` would copy them.
pub(crate) fn object<const N: usize>(fields: [(&str, Value); N]) -> Value {
    fields
        .into_iter()
        .filter(|(_, value)| !value.is_null())
        .collect()
}

/// Null in place of an empty list, object or string, so that [`object`] leaves it out.
pub(crate) fn unless_empty(value: impl Into<Value>) -> Value {
    match value.into() {
        Value::Array(items) if items.is_empty() => Value::Null,
        Value::Object(fields) if fields.is_empty() => Value::Null,
        Value::String(text) if text.is_empty() => Value::Null,
        value => value,
    }
}

pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub(crate) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub(crate) fn count(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}
