//! Finds the top-level fields of a JSON object without building their values.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::skim;

const MAX_FIELDS: usize = 1024;

pub(crate) struct Object<'a>(pub Vec<(Cow<'a, str>, &'a str)>);

impl<'a> Object<'a> {
    pub fn scan(json: &'a [u8]) -> serde_json::Result<Self> {
        match skim::fields(json, MAX_FIELDS) {
            Some(fields) => Ok(Self(fields.into_iter().map(|(name, value)| (name.into(), value)).collect())),
            None => serde_json::from_slice(json),
        }
    }

    /// The field's JSON text, unless it is absent or null.
    pub fn raw(&self, name: &str) -> Option<&'a str> {
        self.0.iter().rfind(|(key, _)| key == name).map(|(_, value)| *value).filter(|value| *value != "null")
    }

    /// The field's value, if it has this type.
    pub fn get<T: Deserialize<'a>>(&self, name: &str) -> Option<T> {
        serde_json::from_str(self.raw(name)?).ok()
    }

    /// The field's value, if it is an object.
    pub fn object(&self, name: &str) -> Option<Self> {
        Self::scan(self.raw(name).filter(|value| value.starts_with('{'))?.as_bytes()).ok()
    }

    /// The whole number at this path.
    pub fn count(&self, path: &[&str]) -> Option<u64> {
        match path {
            [] => None,
            [name] => self.raw(name)?.parse().ok(),
            [name, rest @ ..] => self.object(name)?.count(rest),
        }
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Fields)
    }
}

struct Fields;

impl<'de> Visitor<'de> for Fields {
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
                return Err(A::Error::custom(format_args!("more than {MAX_FIELDS} top-level fields")));
            }
            fields.push((name, value.get()));
        }
        Ok(Object(fields))
    }
}
