//! Finds the top-level fields of a JSON object without building their values.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::skim;

const MAX_FIELDS: usize = 1024;

/// The name and the JSON text of each field of an object, in order.
pub(crate) struct Object<'a>(pub Vec<(Cow<'a, str>, &'a str)>);

impl<'a> Object<'a> {
    /// Finds the fields with the fast scanner, or with serde_json where that gives up.
    pub fn scan(json: &'a [u8]) -> serde_json::Result<Self> {
        match skim::fields(json, MAX_FIELDS) {
            Some(fields) => Ok(Self(fields)),
            None => serde_json::from_slice(json),
        }
    }

    /// Returns the field's JSON text, unless it is absent or null. Of duplicates, the last counts.
    pub fn raw(&self, name: &str) -> Option<&'a str> {
        let &(_, value) = self.0.iter().rfind(|(key, _)| key == name)?;
        (value != "null").then_some(value)
    }

    /// Returns the field's value, if it has this type.
    pub fn get<T: Deserialize<'a>>(&self, name: &str) -> Option<T> {
        serde_json::from_str(self.raw(name)?).ok()
    }

    /// Returns the field's value, if it is an object.
    pub fn object(&self, name: &str) -> Option<Self> {
        Self::scan_if_object(self.raw(name)?)
    }

    /// Returns a function that gives the whole number at a path of one or two names.
    pub fn counts(&self) -> impl Fn(&[&str]) -> Option<u64> {
        let mut children = Vec::new();
        for (name, json) in &self.0 {
            if let Some(child) = Self::scan_if_object(json) {
                children.push((name, child));
            }
        }

        move |path| {
            let number = match path {
                [name] => self.raw(name)?,
                [parent, name] => {
                    let (_, child) = children.iter().rfind(|(key, _)| key == parent)?;
                    child.raw(name)?
                }
                _ => return None,
            };
            number.parse().ok()
        }
    }

    fn scan_if_object(json: &'a str) -> Option<Self> {
        if !json.starts_with('{') {
            return None;
        }
        Self::scan(json.as_bytes()).ok()
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(ObjectVisitor)
    }
}

struct ObjectVisitor;

impl<'de> Visitor<'de> for ObjectVisitor {
    type Value = Object<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        #[derive(Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

        let mut fields = Vec::with_capacity(8);
        while let Some((Name(name), value)) = map.next_entry::<_, &RawValue>()? {
            if fields.len() == MAX_FIELDS {
                return Err(A::Error::custom(format_args!(
                    "more than {MAX_FIELDS} top-level fields"
                )));
            }
            fields.push((name, value.get()));
        }
        Ok(Object(fields))
    }
}
