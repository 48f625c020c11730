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
        skim::fields(json, MAX_FIELDS)
            .map_or_else(|| serde_json::from_slice(json), |fields| Ok(Self(fields)))
    }

    /// The field's JSON text, unless it is absent or null.
    pub fn raw(&self, name: &str) -> Option<&'a str> {
        self.0
            .iter()
            .rfind(|(key, _)| key == name)
            .map(|(_, value)| *value)
            .filter(|value| *value != "null")
    }

    /// The field's value, if it has this type.
    pub fn get<T: Deserialize<'a>>(&self, name: &str) -> Option<T> {
        serde_json::from_str(self.raw(name)?).ok()
    }

    /// The field's value, if it is an object.
    pub fn object(&self, name: &str) -> Option<Self> {
        Self::within(self.raw(name)?)
    }

    /// Gives the whole number at a path of one or two names.
    pub fn counts(&self) -> impl Fn(&[&str]) -> Option<u64> {
        let inner: Vec<_> = self
            .0
            .iter()
            .filter_map(|(name, json)| Some((name, Self::within(json)?)))
            .collect();
        move |path| match path {
            [name] => self.raw(name)?.parse().ok(),
            [outer, name] => inner
                .iter()
                .rfind(|(key, _)| key == outer)?
                .1
                .raw(name)?
                .parse()
                .ok(),
            _ => None,
        }
    }

    fn within(json: &'a str) -> Option<Self> {
        json.starts_with('{')
            .then(|| Self::scan(json.as_bytes()).ok())?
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
                return Err(A::Error::custom(format_args!(
                    "more than {MAX_FIELDS} top-level fields"
                )));
            }
            fields.push((name, value.get()));
        }
        Ok(Object(fields))
    }
}
