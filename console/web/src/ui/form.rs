//! A posted form, which has shown that it comes from one of the console's own pages.

use std::collections::BTreeMap;

use axum::extract::{FromRequest, FromRequestParts, Request};
use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use super::BaseLayout;
use crate::failure::Failure;
use crate::identity::Identity;
use crate::input::{self, MAX_BODY};

/// The largest form that someone who has not signed in may send, in bytes.
const MAX_ANONYMOUS_BODY: usize = 64 << 10;
const MAX_FIELDS: usize = 1000;

/// The limits that the forms of keys and projects have fields for.
pub(super) const LIMITS: [&str; 3] = ["requestsPerMinute", "costPerDay", "costPerMonth"];

/// The fields of a form. A page that is drawn again after an error gets them back, so that nothing
/// has to be typed twice.
#[derive(Default)]
pub(super) struct Form {
    fields: BTreeMap<String, String>,
    /// The bytes of the upload in the field `file`.
    pub file: Bytes,
}

impl<S: Send + Sync> FromRequest<S> for Form {
    type Rejection = Failure;

    async fn from_request(request: Request, state: &S) -> Result<Self, Failure> {
        let (mut head, body) = request.into_parts();
        let base = BaseLayout::from_request_parts(&mut head, state).await?;
        let is_authenticated = head.extensions.get::<Identity>().is_some();
        let max_bytes = if is_authenticated {
            MAX_BODY
        } else {
            MAX_ANONYMOUS_BODY
        };
        let bytes = input::wait_for_body(&head.extensions, read_at_most(body, max_bytes)).await?;

        let form = match multipart_boundary(&head.headers) {
            Some(boundary) => Self::from_multipart(bytes, boundary)
                .await
                .map_err(|_| Failure::invalid("the form", "cannot be read"))?,
            None => Self::of(url::form_urlencoded::parse(&bytes).take(MAX_FIELDS)),
        };
        form.check_csrf(&base.csrf)?;
        Ok(form)
    }
}

async fn read_at_most(body: axum::body::Body, max_bytes: usize) -> Result<Bytes, Failure> {
    axum::body::to_bytes(body, max_bytes).await.map_err(|_| {
        let message = format!("the form is larger than {} KiB; send less", max_bytes >> 10);
        Failure::new(413, "request_too_large", message)
    })
}

fn multipart_boundary(headers: &HeaderMap) -> Option<String> {
    let content_type = headers.get(CONTENT_TYPE)?.to_str().ok()?;
    multer::parse_boundary(content_type).ok()
}

impl Form {
    /// Makes a form from pairs of a name and a value.
    pub fn of(fields: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>) -> Self {
        let mut form = Self::default();
        for (name, value) in fields {
            form.fields.insert(name.into(), value.into());
        }
        form
    }

    async fn from_multipart(bytes: Bytes, boundary: String) -> multer::Result<Self> {
        let stream = futures_util::stream::iter([Ok::<_, std::convert::Infallible>(bytes)]);
        let mut parts = multer::Multipart::new(stream, boundary);
        let mut form = Self::default();
        while let Some(part) = parts.next_field().await? {
            if part.index() >= MAX_FIELDS {
                break;
            }
            let name = part.name().unwrap_or_default().to_owned();
            if name == "file" {
                form.file = part.bytes().await?;
            } else {
                form.fields.insert(name, part.text().await?);
            }
        }
        Ok(form)
    }

    fn check_csrf(&self, expected: &str) -> Result<(), Failure> {
        // The hashes are compared, so that the time taken says nothing about the token.
        if !expected.is_empty() && Sha256::digest(self.get("csrf")) == Sha256::digest(expected) {
            return Ok(());
        }
        let message = "this form is out of date; go back, reload the page and send it again";
        Err(Failure::new(403, "csrf", message))
    }

    pub fn set(&mut self, name: &str, value: impl Into<String>) {
        self.fields.insert(name.into(), value.into());
    }

    /// Returns a field as it was typed. It is empty if it was not sent.
    pub fn get(&self, name: &str) -> &str {
        self.fields.get(name).map_or("", String::as_str)
    }

    /// Returns whether a field has more than white space in it.
    pub fn has(&self, name: &str) -> bool {
        !self.get(name).trim().is_empty()
    }

    /// Returns a field without the white space around it, or `None` if it is blank.
    pub fn given(&self, name: &str) -> Option<String> {
        self.has(name).then(|| self.get(name).trim().into())
    }

    /// Returns a field even if it is blank, since a blank field removes a setting.
    pub fn sent(&self, name: &str) -> Option<String> {
        self.fields.get(name).cloned()
    }

    /// Splits a field at commas and spaces.
    pub fn words(&self, name: &str) -> Vec<String> {
        self.get(name)
            .split(|character: char| character == ',' || character.is_whitespace())
            .filter(|word| !word.is_empty())
            .map(str::to_owned)
            .collect()
    }

    /// Applies the fields in [`LIMITS`] to these limits. A blank field removes its limit.
    pub fn limits(&self, mut limits: Map<String, Value>) -> Map<String, Value> {
        for name in LIMITS {
            let Some(typed) = self.fields.get(name) else {
                continue;
            };
            limits.remove(name);
            let text = typed.trim().trim_start_matches('$');
            if text.is_empty() {
                continue;
            }
            // An amount of money is written as a string. So is anything that is no number, which
            // validation then refuses.
            let value = match text.parse::<u64>() {
                Ok(count) if !name.starts_with("cost") => Value::from(count),
                _ => Value::from(text),
            };
            limits.insert(name.to_owned(), value);
        }
        limits
    }
}
