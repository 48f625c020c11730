//! Keeps credentials out of what a caller gets, wherever the reads happen to end.

use std::cmp::Reverse;

use bytes::Bytes;
use memchr::memmem;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use url::form_urlencoded;

/// The bytes that a URL does not leave as they are.
pub(crate) const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

/// A shorter key is not hidden. Local servers take dummy keys such as "ollama", which occur in
/// honest text.
const MIN_KEY_LENGTH: usize = 8;

/// Replaces secrets in a whole text, or in one that arrives in pieces.
#[derive(Default)]
pub(crate) struct SecretRedactor {
    /// The substitutions, the longest spelling first.
    substitutions: Vec<Substitution>,
    /// The end of the last piece, which may be the start of a secret.
    held: Vec<u8>,
}

/// One spelling of a secret, and what stands in its place.
struct Substitution {
    spelling: Vec<u8>,
    replacement: String,
}

impl SecretRedactor {
    /// Returns a whole text without this API key.
    pub fn hide(secret: Option<&str>, text: &[u8]) -> Bytes {
        let mut redactor = Self::default();
        redactor.add_key(secret);
        redactor.whole(text)
    }

    pub fn add_key(&mut self, secret: Option<&str>) {
        if let Some(secret) = secret
            && secret.len() >= MIN_KEY_LENGTH
        {
            self.add(secret, "[redacted]");
        }
    }

    /// Hides a secret as it is, and as URLs and JSON spell it.
    pub fn add(&mut self, secret: &str, replacement: &str) {
        let quoted = Value::from(secret).to_string();
        let in_json = &quoted[1..quoted.len() - 1];
        let in_url = utf8_percent_encode(secret, RESERVED).to_string();
        let in_form: String = form_urlencoded::byte_serialize(secret.as_bytes()).collect();
        let spellings = [
            secret,
            in_json,
            &in_json.replace('/', "\\/"),
            &in_url,
            &in_url.replace("%2F", "/"),
            &in_form,
        ];

        for spelling in spellings.map(str::as_bytes) {
            let is_known = self
                .substitutions
                .iter()
                .any(|known| known.spelling == spelling);
            if !spelling.is_empty() && !is_known {
                self.substitutions.push(Substitution {
                    spelling: spelling.to_vec(),
                    replacement: replacement.to_owned(),
                });
            }
        }
        self.substitutions
            .sort_by_key(|substitution| Reverse(substitution.spelling.len()));
    }

    pub fn is_empty(&self) -> bool {
        self.substitutions.is_empty()
    }

    /// Redacts a text that is complete.
    pub fn whole(&self, text: &[u8]) -> Bytes {
        let (redacted, _) = self.replace(text, text.len());
        redacted.into()
    }

    /// Takes the next piece, and returns what can be passed on already.
    pub fn push(&mut self, piece: &[u8]) -> Bytes {
        let mut text = std::mem::take(&mut self.held);
        text.extend_from_slice(piece);

        let longest = self
            .substitutions
            .first()
            .map_or(0, |first| first.spelling.len());
        let mut tail = text.len().saturating_sub(longest)..text.len();
        let partial_secret = tail.find(|&start| self.is_start_of_secret(&text[start..]));

        let (redacted, consumed) = self.replace(&text, partial_secret.unwrap_or(text.len()));
        self.held = text.split_off(consumed);
        redacted.into()
    }

    /// Returns what was held back, once the text has ended.
    pub fn finish(self) -> Bytes {
        self.whole(&self.held)
    }

    fn is_start_of_secret(&self, tail: &[u8]) -> bool {
        self.substitutions
            .iter()
            .any(|Substitution { spelling, .. }| {
                spelling.len() > tail.len() && spelling.starts_with(tail)
            })
    }

    /// Replaces the secrets that start before `end`. Returns the new text, and how much of the old
    /// it stands for, which is more than `end` if a secret reaches past that.
    fn replace(&self, text: &[u8], end: usize) -> (Vec<u8>, usize) {
        let mut matches = Vec::new();
        for substitution in &self.substitutions {
            for start in memmem::find_iter(text, &substitution.spelling) {
                if start < end {
                    matches.push((start, substitution));
                }
            }
        }
        matches.sort_by_key(|(start, _)| *start);

        let mut out = Vec::with_capacity(text.len());
        let mut copied = 0;
        for (start, substitution) in matches {
            if start >= copied {
                out.extend_from_slice(&text[copied..start]);
                out.extend_from_slice(substitution.replacement.as_bytes());
                copied = start + substitution.spelling.len();
            }
        }
        let consumed = end.max(copied);
        out.extend_from_slice(&text[copied..consumed]);
        (out, consumed)
    }
}
