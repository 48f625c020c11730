//! A posted form, which has shown that it comes from one of the console's own pages.

use std::collections::BTreeMap;

use axum::extract::{FromRequest, FromRequestParts, Request};
use bytes::Bytes;
use futures_util::TryFutureExt;
use http::header::CONTENT_TYPE;
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use super::Look;
use crate::failure::Failure;
use crate::identity::Identity;
use crate::input::{self, MAX_BODY};

/// For someone who has not signed in.
const MAX_ANONYMOUS: usize = 64 << 10;
const MOST_FIELDS: usize = 1000;

/// A page that is drawn again after an error gets it back, so that nothing has to be typed twice.
#[derive(Default)]
pub(super) struct Form {
    fields: BTreeMap<String, String>,
    /// The field `file`, as it was saved.
    pub file: Bytes,
}

impl<S: Send + Sync> FromRequest<S> for Form {
    type Rejection = Failure;

    async fn from_request(request: Request, state: &S) -> Result<Self, Failure> {
        let (mut head, body) = request.into_parts();
        let (look, most) = (
            Look::from_request_parts(&mut head, state).await?,
            head.extensions
                .get::<Identity>()
                .map_or(MAX_ANONYMOUS, |_| MAX_BODY),
        );
        let too_large = |_| {
            Failure::new(
                413,
                "request_too_large",
                format!("the form is larger than {} KiB; send less", most >> 10),
            )
        };
        let bytes = input::awaited(
            &head.extensions,
            axum::body::to_bytes(body, most).map_err(too_large),
        )
        .await?;
        let form = match head
            .headers
            .get(CONTENT_TYPE)
            .and_then(|kind| multer::parse_boundary(kind.to_str().ok()?).ok())
        {
            Some(boundary) => Self::multipart(bytes, boundary)
                .await
                .map_err(|_| Failure::invalid("the form", "cannot be read"))?,
            None => Self::of(url::form_urlencoded::parse(&bytes).take(MOST_FIELDS)),
        };
        // By their hashes, so that the time taken says nothing.
        match !look.csrf.is_empty()
            && Sha256::digest(form.get("csrf")) == Sha256::digest(&look.csrf)
        {
            true => Ok(form),
            false => Err(Failure::new(
                403,
                "csrf",
                "this form is out of date; go back, reload the page and send it again",
            )),
        }
    }
}

impl Form {
    pub fn of(fields: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>) -> Self {
        Self {
            fields: fields
                .into_iter()
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
            file: Bytes::new(),
        }
    }

    async fn multipart(bytes: Bytes, boundary: String) -> multer::Result<Self> {
        let mut parts = multer::Multipart::new(
            futures_util::stream::iter([Ok::<_, std::convert::Infallible>(bytes)]),
            boundary,
        );
        let mut form = Self::default();
        while let Some(part) = parts
            .next_field()
            .await?
            .filter(|part| part.index() < MOST_FIELDS)
        {
            match part.name().unwrap_or_default().to_owned() {
                name if name == "file" => form.file = part.bytes().await?,
                name => drop(form.fields.insert(name, part.text().await?)),
            }
        }
        Ok(form)
    }

    pub fn set(&mut self, name: &str, value: impl Into<String>) {
        self.fields.insert(name.into(), value.into());
    }

    /// Empty if it was not sent.
    pub fn get(&self, name: &str) -> &str {
        self.fields.get(name).map_or("", String::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        !self.get(name).trim().is_empty()
    }

    /// `None` if it is empty.
    pub fn given(&self, name: &str) -> Option<String> {
        self.has(name).then(|| self.get(name).trim().into())
    }

    /// `None` only if it was not sent, since an empty field removes a setting.
    pub fn sent(&self, name: &str) -> Option<String> {
        self.fields.get(name).cloned()
    }

    /// Words with commas or spaces between them.
    pub fn words(&self, name: &str) -> Vec<String> {
        self.get(name)
            .split(|c: char| c == ',' || c.is_whitespace())
            .filter(|word| !word.is_empty())
            .map(str::to_owned)
            .collect()
    }

    /// These limits, with the three that forms have as they were typed.
    pub fn limits(&self, mut limits: Map<String, Value>) -> Map<String, Value> {
        for name in LIMITS
            .into_iter()
            .filter(|name| self.fields.contains_key(*name))
        {
            let text = self.get(name).trim().trim_start_matches('$');
            let number = text
                .parse::<u64>()
                .ok()
                .filter(|_| !name.starts_with("cost"));
            limits.remove(name);
            limits.extend(
                (!text.is_empty())
                    .then(|| (name.to_owned(), number.map_or(text.into(), Value::from))),
            );
        }
        limits
    }
}

pub(super) const LIMITS: [&str; 3] = ["requestsPerMinute", "costPerDay", "costPerMonth"];
