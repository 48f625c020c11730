//! Takes a JSON object apart, so that whatever was not understood can be named.

use std::collections::BTreeSet;

use serde_json::{Map, Value};

/// The header of dropped fields has at most this many names, each of at most this length.
const MAX_NAMES: usize = 32;
const MAX_NAME_LENGTH: usize = 64;

/// Why a request cannot go to this upstream without changing its meaning.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Untranslatable(String);

impl Untranslatable {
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
pub(crate) struct DroppedFields(BTreeSet<String>);

impl DroppedFields {
    pub fn add(&mut self, name: &str) {
        if self.0.len() >= MAX_NAMES {
            return;
        }
        let for_header = |character: char| match character {
            '-' | '.' => character,
            _ if character.is_ascii_alphanumeric() => character,
            _ => '_',
        };
        self.0
            .insert(name.chars().take(MAX_NAME_LENGTH).map(for_header).collect());
    }

    /// Lists the names in a form that is fit for a header.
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
    pub fn parse(body: &[u8]) -> Result<Self, Untranslatable> {
        serde_json::from_slice(body)
            .map(Self)
            .map_err(|error| Untranslatable(format!("the body cannot be read: {error}")))
    }

    pub fn of(value: Value, field: &str) -> Result<Self, Untranslatable> {
        match value {
            Value::Object(fields) => Ok(Self(fields)),
            _ => Err(Untranslatable::malformed(field, "an object")),
        }
    }

    /// Removes a field and returns it. A null counts as absent.
    pub fn take(&mut self, name: &str) -> Option<Value> {
        self.0.swap_remove(name).filter(|value| !value.is_null())
    }

    pub fn text(&mut self, name: &str) -> Result<Option<String>, Untranslatable> {
        match self.take(name) {
            None => Ok(None),
            Some(Value::String(text)) => Ok(Some(text)),
            Some(_) => Err(Untranslatable::malformed(name, "a string")),
        }
    }

    /// Takes a field, and says whether it is `true`.
    pub fn is_true(&mut self, name: &str) -> bool {
        self.take(name).is_some_and(|value| value == true)
    }

    pub fn required(&mut self, name: &str) -> Result<String, Untranslatable> {
        self.text(name)?
            .ok_or_else(|| Untranslatable::malformed(name, "a string"))
    }

    /// An absent object has no fields.
    pub fn object(&mut self, name: &str) -> Result<Self, Untranslatable> {
        self.take(name)
            .map_or(Ok(Self(Map::new())), |value| Self::of(value, name))
    }

    pub fn objects(&mut self, name: &str) -> Result<Vec<Self>, Untranslatable> {
        match self.take(name) {
            None => Ok(Vec::new()),
            Some(Value::Array(items)) => items
                .into_iter()
                .map(|item| Self::of(item, &format!("{name}[]")))
                .collect(),
            Some(_) => Err(Untranslatable::malformed(name, "a list")),
        }
    }

    /// Takes a list of blocks, for which a string stands as one block of this type.
    pub fn blocks(&mut self, name: &str, text_type: &str) -> Result<Vec<Self>, Untranslatable> {
        if let Some(text @ Value::String(_)) = self.0.get_mut(name) {
            *text = Value::Array(vec![object([
                ("type", text_type.into()),
                ("text", text.take()),
            ])]);
        }
        self.objects(name)
    }

    /// Refuses these fields, unless they are empty or false.
    pub fn refuse(&mut self, names: &[&str]) -> Result<(), Untranslatable> {
        for name in names {
            match self.take(name) {
                None | Some(Value::Bool(false)) => {}
                Some(Value::Array(items)) if items.is_empty() => {}
                Some(_) => return Err(Untranslatable::feature(format_args!("`{name}`"))),
            }
        }
        Ok(())
    }

    pub fn ignore(&mut self, names: &[&str]) {
        for name in names {
            self.take(name);
        }
    }

    /// Reports the fields that nobody has taken as dropped.
    pub fn finish(self, prefix: &str, dropped: &mut DroppedFields) {
        for (name, value) in &self.0 {
            if !value.is_null() {
                dropped.add(&format!("{prefix}{name:.MAX_NAME_LENGTH$}"));
            }
        }
    }
}

/// Builds an object of the fields that are not null. It takes its values, where `json!` would copy
/// them.
pub(crate) fn object<const N: usize>(fields: [(&str, Value); N]) -> Value {
    fields
        .into_iter()
        .filter(|(_, value)| !value.is_null())
        .collect()
}

/// Returns null in place of an empty list, object or string, so that [`object`] leaves it out.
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
