//! A request's body: read only as far as routing needs, and changed only where it must be.

use std::ops::Range;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::json::Object;
use crate::{Api, BYTE_ORDER_MARK, multipart};

const MAX_MODEL_LENGTH: usize = 512;

/// Why a body cannot be routed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BadPayload {
    // The parser quotes a body that is one long string.
    #[error("the body is not a JSON object: {:.200}", .0.to_string())]
    Json(#[from] serde_json::Error),
    #[error(
        "the body is not a complete multipart form of at most 1024 parts \
         with the boundary in Content-Type"
    )]
    Form,
    #[error(
        "`model` must be a string of at most {MAX_MODEL_LENGTH} bytes \
         without control characters"
    )]
    Model,
    #[error(
        "the body has more than one `model` field, or one that is not in lower case; \
         send exactly one"
    )]
    AmbiguousModel,
}

/// A JSON object or a multipart form, with the places of its top-level fields.
#[derive(Clone, Debug, Default)]
pub struct Payload {
    bytes: Bytes,
    fields: Vec<Field>,
    /// Where a new field goes.
    end: usize,
    /// The boundary, if this is a form.
    boundary: Option<String>,
    model: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Field {
    pub name: Box<str>,
    pub value: Range<usize>,
}

impl Payload {
    /// Reads a body as this operation expects it. JSON is accepted under any content type, as `curl
    /// -d` sends it.
    pub fn read(api: Api, content_type: Option<&str>, bytes: Bytes) -> Result<Self, BadPayload> {
        match content_type.and_then(multipart::boundary) {
            Some(boundary) if api.takes_files() => {
                let (fields, end) = multipart::scan(&bytes, boundary)?;
                Self {
                    bytes,
                    fields,
                    end,
                    boundary: Some(boundary.to_owned()),
                    model: None,
                }
                .with_model()
            }
            _ if api == Api::StoredResponse && bytes.is_empty() => Ok(Self::default()),
            _ => Self::json(bytes),
        }
    }

    /// Reads a JSON object.
    pub fn json(mut bytes: Bytes) -> Result<Self, BadPayload> {
        if bytes.starts_with(BYTE_ORDER_MARK) {
            bytes = bytes.slice(BYTE_ORDER_MARK.len()..);
        }

        let Object(scanned) = Object::scan(&bytes)?;
        let fields = scanned.into_iter().map(|(name, value)| {
            let start = value.as_ptr().addr() - bytes.as_ptr().addr();
            Field {
                name: name.into(),
                value: start..start + value.len(),
            }
        });
        let fields: Vec<_> = fields.collect();
        let end = match fields.last() {
            Some(last) => last.value.end,
            // In an empty object, a new field goes before the closing brace.
            None => bytes.trim_ascii_end().len() - 1,
        };

        let payload = Self {
            bytes,
            fields,
            end,
            boundary: None,
            model: None,
        };
        payload.with_model()
    }

    /// Reads and checks the `model` field.
    fn with_model(mut self) -> Result<Self, BadPayload> {
        // Go's decoders ignore case and take the last duplicate, which would let a caller slip past
        // a model scope.
        let mut named = self
            .fields
            .iter()
            .filter(|field| field.name.eq_ignore_ascii_case("model"));
        let Some(field) = named.next() else {
            return Ok(self);
        };
        if named.next().is_some() || &*field.name != "model" {
            return Err(BadPayload::AmbiguousModel);
        }
        let value = &self.bytes[field.value.clone()];
        let model: Option<String> = match self.boundary {
            Some(_) => Some(String::from_utf8(value.to_vec()).map_err(|_| BadPayload::Model)?),
            None => serde_json::from_slice(value).map_err(|_| BadPayload::Model)?,
        };
        if model
            .as_ref()
            .is_some_and(|model| model.len() > MAX_MODEL_LENGTH || model.contains(char::is_control))
        {
            return Err(BadPayload::Model);
        }
        self.model = model.filter(|model| !model.is_empty());
        Ok(self)
    }

    /// Returns the body as it came.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn is_form(&self) -> bool {
        self.boundary.is_some()
    }

    /// Returns the model that the body names.
    pub fn model(&self) -> Option<&str> {
        self.model.as_deref()
    }

    /// Returns whether the caller asks for a stream of events.
    pub fn streams(&self, api: Api) -> bool {
        self.get("stream").unwrap_or(api.streams_by_default())
    }

    /// Returns whether the provider is to answer at once, and make the response afterwards.
    pub fn runs_in_background(&self, api: Api) -> bool {
        api == Api::Responses && self.get("background") == Some(true)
    }

    /// Returns the most output tokens that the caller asks for.
    ///
    /// Only the API's own fields count, so one that the provider ignores cannot lower the result.
    pub fn output_limit(&self, api: Api) -> Option<u64> {
        let read = |field: &&str| match field.split_once('.') {
            Some((object, name)) => self.get::<Value>(object)?[name].as_u64(),
            None => self.get(field),
        };
        let limit = api.output_limit_fields().iter().filter_map(read).max()?;
        (limit > 0).then_some(limit)
    }

    /// Returns the end user that the body names, in OpenAI's or Anthropic's way.
    pub fn user(&self) -> Option<String> {
        let in_metadata = || Object::scan(self.raw("metadata")?).ok()?.get("user_id");
        self.get("user")
            .or_else(|| self.get("safety_identifier"))
            .or_else(in_metadata)
    }

    /// Returns the value of a top-level field, if it has this type.
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        serde_json::from_slice(self.raw(name)?).ok()
    }

    /// Returns the bytes of a top-level field's value.
    pub fn raw(&self, name: &str) -> Option<&[u8]> {
        self.fields
            .iter()
            .rfind(|field| &*field.name == name)
            .map(|field| &self.bytes[field.value.clone()])
    }

    /// Returns the `stream_options` that make an OpenAI stream report its usage, unless it would
    /// already.
    pub fn usage_options(&self, api: Api) -> Option<Value> {
        if !matches!(api, Api::ChatCompletions | Api::Completions) || !self.streams(api) {
            return None;
        }
        let mut options: Map<String, Value> = self.get("stream_options").unwrap_or_default();
        if options.get("include_usage") == Some(&Value::Bool(true)) {
            return None;
        }
        options.insert("include_usage".into(), true.into());
        Some(options.into())
    }

    /// Returns the body with these top-level fields replaced or added, each given as JSON. No other
    /// byte changes.
    pub fn with(&self, changes: &[(&str, String)]) -> Bytes {
        if changes.is_empty() {
            return self.bytes.clone();
        }
        let added_length: usize = changes
            .iter()
            .map(|(name, json)| name.len() + json.len() + 4)
            .sum();
        let mut out = Vec::with_capacity(self.bytes.len() + added_length);
        let mut copied = 0;
        for field in &self.fields {
            if let Some((_, json)) = changes.iter().find(|(name, _)| *name == &*field.name) {
                out.extend_from_slice(&self.bytes[copied..field.value.start]);
                self.write_value(&mut out, json);
                copied = field.value.end;
            }
        }
        out.extend_from_slice(&self.bytes[copied..self.end]);

        let mut is_first = self.fields.is_empty();
        for (name, json) in changes {
            if self.raw(name).is_none() {
                self.write_field(&mut out, name, json, is_first);
                is_first = false;
            }
        }
        out.extend_from_slice(&self.bytes[self.end..]);
        out.into()
    }

    fn write_field(&self, out: &mut Vec<u8>, name: &str, json: &str, first: bool) {
        let name = Value::from(name);
        let (before, after) = match &self.boundary {
            Some(boundary) => (
                format!("--{boundary}\r\nContent-Disposition: form-data; name={name}\r\n\r\n"),
                "\r\n",
            ),
            None => (format!("{}{name}:", if first { "" } else { "," }), ""),
        };
        out.extend_from_slice(before.as_bytes());
        self.write_value(out, json);
        out.extend_from_slice(after.as_bytes());
    }

    /// Writes a value. In a form, a string is written without its quotes.
    fn write_value(&self, out: &mut Vec<u8>, json: &str) {
        let unquoted = self
            .boundary
            .as_ref()
            .and_then(|_| serde_json::from_str::<String>(json).ok());
        out.extend_from_slice(unquoted.as_deref().unwrap_or(json).as_bytes());
    }
}
