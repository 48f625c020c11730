//! The file that is being imported, with a record of what has become of each of its fields.

use std::cell::RefCell;
use std::collections::HashMap;

use serde_json::Value;

use crate::notes::{Note, Outcome, masked_key};
use crate::{Error, Result};

const DAY_IN_MILLISECONDS: f64 = 86_400_000.0;
const MAX_RETRIES: u64 = 10;

/// Remembers what has become of each field. It goes by the address of the value, since paths may be
/// masked.
#[derive(Default)]
pub struct ReadTracker(RefCell<HashMap<*const Value, FieldState>>);

#[derive(Clone, Default)]
pub struct FieldState {
    /// A scalar has been used, or a list or mapping has been looked into.
    pub read: bool,
    /// Why it is left out with all that it holds, whatever has been read.
    pub left_out: Option<String>,
    /// The reason for whatever in it stays unread.
    pub if_unread: Option<&'static str>,
    pub differences: Vec<Note>,
}

/// A place in the file, which may hold nothing. Reading its value is a promise that the manifests
/// carry it.
#[derive(Clone)]
pub struct Field<'a> {
    value: Option<&'a Value>,
    /// The value, or else the nearest one that it would be in.
    anchor: &'a Value,
    path: String,
    tracker: &'a ReadTracker,
}

impl ReadTracker {
    pub fn root<'a>(&'a self, document: &'a Value) -> Field<'a> {
        Field {
            value: Some(document),
            anchor: document,
            path: String::new(),
            tracker: self,
        }
    }
}

impl<'a> Field<'a> {
    pub fn path(&self) -> &str {
        &self.path
    }

    /// Null, and an empty string, list or mapping, say nothing.
    pub fn is_set(&self) -> bool {
        match self.value {
            None | Some(Value::Null) => false,
            Some(Value::String(text)) => !text.trim().is_empty(),
            Some(Value::Array(items)) => !items.is_empty(),
            Some(Value::Object(entries)) => !entries.is_empty(),
            Some(_) => true,
        }
    }

    pub fn is_mapping(&self) -> bool {
        self.value.is_some_and(Value::is_object)
    }

    pub fn has(&self, name: &str) -> bool {
        self.value.is_some_and(|value| value.get(name).is_some())
    }

    pub fn get(&self, name: &str) -> Self {
        if self.is_mapping() {
            self.mark(|state| state.read = true);
        }
        self.entry(name)
    }

    /// Returns the first of the two that is set. The other stays unread.
    pub fn or(self, other: Self) -> Self {
        if !self.is_set() {
            return if other.is_set() { other } else { self };
        }
        other.if_unread("another field overrides it");
        self
    }

    /// Returns a field that must be a mapping, if it is set.
    pub fn section(&self, name: &str) -> Result<Self> {
        let section = self.get(name);
        section.open(
            Value::is_object,
            "must be a mapping of fields; check its indentation",
        )?;
        Ok(section)
    }

    pub fn entries(&self) -> Result<Vec<(&'a str, Self)>> {
        self.open(
            Value::is_object,
            "must be a mapping of fields; check its indentation",
        )?;
        let names = self
            .value
            .and_then(Value::as_object)
            .into_iter()
            .flat_map(|entries| entries.keys());
        Ok(names
            .map(|name| (name.as_str(), self.entry(name)))
            .collect())
    }

    pub fn items(&self) -> Result<Vec<Self>> {
        self.open(Value::is_array, "must be a list; put its items in [ ]")?;
        Ok(self.children())
    }

    /// Returns the items or the entries' values, without counting as a look into it.
    pub fn children(&self) -> Vec<Self> {
        match self.value {
            Some(Value::Object(entries)) => entries.keys().map(|name| self.entry(name)).collect(),
            Some(Value::Array(items)) => {
                let item =
                    |(index, item)| self.child(Some(item), format!("{}[{index}]", self.path));
                items.iter().enumerate().map(item).collect()
            }
            _ => Vec::new(),
        }
    }

    pub fn text(&self) -> Result<Option<String>> {
        self.read("must be text; put it in quotes", |value| match value {
            Value::String(text) => Some(text.trim().to_owned()),
            Value::Number(number) if !number.is_f64() => Some(number.to_string()),
            _ => None,
        })
    }

    pub fn required(&self) -> Result<String> {
        self.text()?
            .ok_or_else(|| self.error("is required; add it"))
    }

    /// Reads one of a few words, and returns what it stands for.
    pub fn choice<T: Copy>(&self, choices: &[(&'static str, T)]) -> Result<Option<T>> {
        let Some(written) = self.text()? else {
            return Ok(None);
        };
        for (word, meaning) in choices {
            if word.eq_ignore_ascii_case(&written) {
                return Ok(Some(*meaning));
            }
        }
        let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
        Err(Error(format!(
            "{}: must be one of {}",
            self.path,
            words.join(", ")
        )))
    }

    /// YAML 1.1, which LiteLLM reads, has more words for these.
    pub fn flag(&self) -> Result<Option<bool>> {
        self.read("must be true or false", |value| {
            match value.as_str().map(str::to_lowercase).as_deref() {
                Some("true" | "yes" | "on") => Some(true),
                Some("false" | "no" | "off") => Some(false),
                _ => value.as_bool(),
            }
        })
    }

    pub fn number(&self) -> Result<Option<f64>> {
        self.read("must be a number, such as 30 or 0.5", |value| {
            value.as_f64().or_else(|| number(value.as_str()?))
        })
    }

    pub fn count(&self) -> Result<Option<u64>> {
        self.number()?
            .map(|number| self.as_count(number))
            .transpose()
    }

    /// Reads the field with all that it holds, as it is.
    pub fn whole(&self) -> Value {
        self.mark_all_read();
        self.value.cloned().unwrap_or_default()
    }

    fn mark_all_read(&self) {
        self.mark(|state| state.read = true);
        for child in self.children() {
            child.mark_all_read();
        }
    }

    /// Looks at the value without reading it, to find out how it must be read.
    pub fn peek(&self) -> Option<&'a str> {
        self.value?.as_str().map(str::trim)
    }

    /// Writes this field's number of milliseconds as a timeout.
    pub fn as_timeout(&self, milliseconds: f64) -> Option<String> {
        if milliseconds <= 0.0 {
            self.leave_out("a timeout must be above zero");
            return None;
        }
        Some(self.as_duration(milliseconds))
    }

    pub fn as_duration(&self, milliseconds: f64) -> String {
        if milliseconds > DAY_IN_MILLISECONDS {
            self.note_difference("is cut to 24h, the longest duration");
        }
        match milliseconds.clamp(0.0, DAY_IN_MILLISECONDS).ceil() as u64 {
            whole if whole.is_multiple_of(1000) => format!("{}s", whole / 1000),
            whole => format!("{whole}ms"),
        }
    }

    pub fn as_retries(&self, number: f64) -> Result<u64> {
        let count = self.as_count(number)?;
        if count > MAX_RETRIES {
            self.note_difference("is cut to 10, the most retries");
        }
        Ok(count.min(MAX_RETRIES))
    }

    /// Lists it as not imported, with all that it holds.
    pub fn leave_out(&self, why: &'static str) {
        self.leave_out_for(self, why);
    }

    /// Does as `leave_out` does, where the reason is about another field.
    pub fn leave_out_for(&self, cause: &Self, why: &'static str) {
        let cause = cause
            .path
            .strip_prefix(&self.path)
            .unwrap_or(&cause.path)
            .trim_start_matches('.');
        if self.value.is_some() {
            self.mark(|state| {
                state.left_out = Some(format!("{cause} {why}").trim_start().to_owned())
            });
        }
    }

    pub fn if_unread(&self, why: &'static str) {
        if self.value.is_some() {
            self.mark(|state| state.if_unread = state.if_unread.or(Some(why)));
        }
    }

    /// Says that it is imported with a difference.
    pub fn note_difference(&self, why: &'static str) {
        let note = Note {
            outcome: Outcome::Differs,
            path: self.path.clone(),
            why: why.to_owned(),
        };
        self.mark(|state| {
            if !state.differences.contains(&note) {
                state.differences.push(note);
            }
        });
    }

    pub fn error(&self, why: &'static str) -> Error {
        Error(format!("{}: {why}", self.path))
    }

    pub fn state(&self) -> FieldState {
        self.tracker
            .0
            .borrow()
            .get(&std::ptr::from_ref(self.anchor))
            .cloned()
            .unwrap_or_default()
    }

    fn as_count(&self, number: f64) -> Result<u64> {
        if number < 0.0 || number.fract() != 0.0 {
            return Err(self.error("must be a whole number, 0 or more"));
        }
        Ok(number as u64)
    }

    fn mark(&self, change: impl FnOnce(&mut FieldState)) {
        change(self.tracker.0.borrow_mut().entry(self.anchor).or_default());
    }

    fn read<T>(
        &self,
        expected: &'static str,
        convert: impl Fn(&Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(value) = self.value.filter(|_| self.is_set()) else {
            return Ok(None);
        };
        self.mark(|state| state.read = true);
        convert(value).map(Some).ok_or_else(|| self.error(expected))
    }

    /// Counts as a look into a list or a mapping, and refuses a value of another kind.
    fn open(&self, fits: fn(&Value) -> bool, expected: &'static str) -> Result<()> {
        self.read(expected, |value| fits(value).then_some(()))?;
        Ok(())
    }

    fn entry(&self, name: &str) -> Self {
        let dot = if self.path.is_empty() { "" } else { "." };
        self.child(
            self.value.and_then(|value| value.get(name)),
            format!("{}{dot}{}", self.path, masked_key(name)),
        )
    }

    fn child(&self, value: Option<&'a Value>, path: String) -> Self {
        Self {
            value,
            anchor: value.unwrap_or(self.anchor),
            path,
            tracker: self.tracker,
        }
    }
}

/// In YAML 1.1, `20_000` is a number.
pub fn number(text: &str) -> Option<f64> {
    text.trim()
        .replace('_', "")
        .parse()
        .ok()
        .filter(|number: &f64| number.is_finite())
}
