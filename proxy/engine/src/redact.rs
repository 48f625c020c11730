//! Keeps credentials out of what a caller gets, wherever the reads happen to end.

use bytes::Bytes;
use memchr::memmem;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use url::form_urlencoded;

/// Everything that a URL does not leave as it is.
pub(crate) const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~');

/// Local servers take dummy keys such as "ollama", which occur in honest text.
const SHORTEST_KEY: usize = 8;

#[derive(Default)]
pub(crate) struct Redactor {
    /// Each spelling of a secret, and what stands in its place.
    rules: Vec<(Vec<u8>, String)>,
    /// The end of the last piece, which may be the start of a secret.
    held: Vec<u8>,
}

impl Redactor {
    /// A whole text without this API key.
    pub fn hide(secret: Option<&str>, text: &[u8]) -> Bytes {
        let mut redactor = Self::default();
        redactor.add_key(secret);
        redactor.whole(text)
    }

    pub fn add_key(&mut self, secret: Option<&str>) {
        if let Some(secret) = secret.filter(|secret| secret.len() >= SHORTEST_KEY) {
            self.add(secret, "[redacted]");
        }
    }

    /// Hides a secret as it is, and as URLs and JSON spell it.
    pub fn add(&mut self, secret: &str, replacement: &str) {
        let quoted = Value::from(secret).to_string();
        let in_json = &quoted[1..quoted.len() - 1];
        let in_url = utf8_percent_encode(secret, RESERVED).to_string();
        let in_form: String = form_urlencoded::byte_serialize(secret.as_bytes()).collect();
        for spelling in [
            secret,
            in_json,
            &in_json.replace('/', "\\/"),
            &in_url,
            &in_url.replace("%2F", "/"),
            &in_form,
        ] {
            if !spelling.is_empty()
                && self
                    .rules
                    .iter()
                    .all(|(known, _)| known != spelling.as_bytes())
            {
                self.rules.push((spelling.into(), replacement.to_owned()));
            }
        }
        self.rules
            .sort_by_key(|(spelling, _)| std::cmp::Reverse(spelling.len()));
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub fn whole(&self, text: &[u8]) -> Bytes {
        self.replace(text, text.len()).0.into()
    }

    /// What can be passed on now.
    pub fn push(&mut self, piece: &[u8]) -> Bytes {
        let mut text = std::mem::take(&mut self.held);
        text.extend_from_slice(piece);
        let longest = self.rules.first().map_or(0, |(spelling, _)| spelling.len());
        let may_start = |at: &usize| {
            self.rules
                .iter()
                .any(|(s, _)| s.len() > text.len() - at && s.starts_with(&text[*at..]))
        };
        let safe = (text.len().saturating_sub(longest)..text.len())
            .find(may_start)
            .unwrap_or(text.len());
        let (out, used) = self.replace(&text, safe);
        self.held = text.split_off(used);
        out.into()
    }

    pub fn finish(self) -> Bytes {
        self.whole(&self.held)
    }

    /// The text up to `end`, with the secrets that start there replaced, and how much of it that used.
    fn replace(&self, text: &[u8], end: usize) -> (Vec<u8>, usize) {
        let finds = self
            .rules
            .iter()
            .flat_map(|rule| memmem::find_iter(text, &rule.0).map(move |at| (at, rule)));
        let mut finds: Vec<_> = finds.filter(|(at, _)| *at < end).collect();
        finds.sort_by_key(|(at, _)| *at);
        let (mut out, mut used) = (Vec::with_capacity(text.len()), 0);
        for (at, (spelling, replacement)) in finds {
            if at >= used {
                out.extend_from_slice(&text[used..at]);
                out.extend_from_slice(replacement.as_bytes());
                used = at + spelling.len();
            }
        }
        out.extend_from_slice(&text[used..end.max(used)]);
        (out, end.max(used))
    }
}
