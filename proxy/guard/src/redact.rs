//! Replaces what is found by placeholders, and changes no other byte.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use penstock_snapshot::Pii;
use sha2::{Digest, Sha256};

use crate::Unreadable;
use crate::detect::Detectors;
use crate::escape::places;
use crate::walk::{Item, MAX_NESTING, Role, is_json, walk};

/// How much is left off a text that was cut short, since half a value is not recognised.
const MAX_TRUNCATED_TAIL: usize = 64;
/// A longer part of the format is an image, a file or a signature.
const LONGEST_ID: usize = 2048;

/// How many values of each type were found.
pub type Found = BTreeMap<String, u32>;

/// Parts of a text, in order, and what takes their place.
type Changes = Vec<(Range<usize>, String)>;

/// One configuration's detectors.
pub struct Redactor {
    detectors: Detectors,
    fields: HashSet<String>,
    placeholder: String,
    salt: Sha256,
}

/// The redaction of one request, or of its record.
pub struct Redaction<'a> {
    redactor: &'a Redactor,
    salt: Sha256,
    /// Whether nothing has to work afterwards, so that even ids, schemas and signed thinking can be
    /// changed.
    pub(crate) for_storage: bool,
    pub found: Found,
}

/// Makes `API-Key`, `api_key` and `apiKey` equal.
fn normalize_name(name: &str) -> String {
    name.chars()
        .filter(|character| character.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

impl Redactor {
    pub fn new(pii: &Pii, salt: &[u8]) -> Self {
        Self {
            detectors: Detectors::new(pii),
            fields: pii.fields.iter().map(|name| normalize_name(name)).collect(),
            placeholder: pii.placeholder.clone(),
            salt: Sha256::new_with_prefix(Sha256::digest(salt)),
        }
    }

    /// Starts to redact a request for its provider. Each tenant gets other hashes, so that none can
    /// look up what another's placeholders stand for.
    pub fn for_upstream(&self, tenant: &str) -> Redaction<'_> {
        Redaction {
            redactor: self,
            salt: self.salt.clone().chain_update(Sha256::digest(tenant)),
            for_storage: false,
            found: Found::new(),
        }
    }

    /// Starts to redact a record that is about to be stored.
    pub fn for_storage(&self, tenant: &str) -> Redaction<'_> {
        Redaction {
            for_storage: true,
            ..self.for_upstream(tenant)
        }
    }
}

/// Each of these returns `None` if there is nothing to change.
impl Redaction<'_> {
    /// Redacts a request's body, or a whole reply.
    pub fn json(&mut self, json: &str) -> Result<Option<String>, Unreadable> {
        self.nested(json, 0)
    }

    /// Redacts a plain text.
    pub fn text(&mut self, text: &str) -> Option<String> {
        let found = self.redactor.detectors.find(text).into_iter();
        let changes: Vec<_> = found
            .map(|(range, type_)| (range.clone(), self.hide(type_, &text[range])))
            .collect();
        splice(text, changes)
    }

    /// Redacts a value under this name, outside any JSON.
    pub fn field(&mut self, name: &str, value: &str) -> Option<String> {
        if self.redactor.fields.contains(&normalize_name(name)) {
            Some(self.hide("FIELD", value))
        } else {
            self.text(value)
        }
    }

    /// Returns the placeholder for a value.
    pub fn hide(&mut self, type_: &str, value: &str) -> String {
        *self.found.entry(type_.to_owned()).or_default() += 1;
        let hash = hex::encode(&self.salt.clone().chain_update(value).finalize()[..6]);
        self.redactor
            .placeholder
            .replace("{type}", type_)
            .replace("{hash}", &hash)
    }

    /// Redacts a string's text, which may itself be JSON.
    pub(crate) fn content(
        &mut self,
        text: &str,
        level: usize,
    ) -> Result<Option<String>, Unreadable> {
        if level < MAX_NESTING && is_json(text) {
            self.nested(text, level + 1)
        } else {
            Ok(self.text(text))
        }
    }

    /// Redacts JSON that lies `level` strings deep in a body.
    pub(crate) fn nested(
        &mut self,
        json: &str,
        level: usize,
    ) -> Result<Option<String>, Unreadable> {
        let denied_names = &self.redactor.fields;
        let is_denied = |name: &str| denied_names.contains(&normalize_name(name));
        let zone = (level > 0).then_some(Role::Data);

        let mut changes = Changes::new();
        let mut result = Ok(());
        walk(json, zone, &is_denied, &mut |item| {
            if let Err(error) = self.redact_item(json, item, level, &mut changes) {
                result = Err(error);
            }
        })?;
        result?;
        Ok(splice(json, changes))
    }

    /// Adds the changes that one string or number of `json` needs.
    #[inline]
    fn redact_item(
        &mut self,
        json: &str,
        item: Item<'_>,
        level: usize,
        changes: &mut Changes,
    ) -> Result<(), Unreadable> {
        let Item {
            range,
            text,
            role,
            is_cut,
        } = item;
        let replacement = match role {
            Role::Structure | Role::Schema | Role::Signed | Role::Credential
                if !self.for_storage =>
            {
                None
            }
            Role::Structure if text.len() > LONGEST_ID => None,
            Role::Denied | Role::Credential if text.is_empty() => None,
            Role::Denied | Role::Credential => Some(self.hide("FIELD", &text)),
            _ if is_cut => Some(self.truncated(&text, level)),
            _ if level < MAX_NESTING && is_json(&text) => self.nested(&text, level + 1)?,
            _ if json.as_bytes()[range.start] == b'"' => {
                self.within_quotes(json, range.start + 1..range.end - 1, &text, changes);
                None
            }
            _ => self.text(&text),
        };

        if let Some(replacement) = replacement {
            changes.push((range, quoted(&replacement)));
        }
        Ok(())
    }

    /// Changes each value where it stands in the JSON, so that a long text is not written again for
    /// the sake of one.
    fn within_quotes(&mut self, json: &str, raw: Range<usize>, text: &str, changes: &mut Changes) {
        let mut place_of = places(&json[raw.clone()]);
        for (range, type_) in self.redactor.detectors.find(text) {
            let new = quoted(&self.hide(type_, &text[range.clone()]));
            let start = raw.start + place_of(range.start);
            let end = raw.start + place_of(range.end);
            changes.push((start..end, new[1..new.len() - 1].to_owned()));
        }
    }

    /// Redacts a text that was cut short, and leaves off what may be half a value.
    pub(crate) fn truncated(&mut self, text: &str, level: usize) -> String {
        let mut as_json = None;
        if level < MAX_NESTING && text.trim_start().starts_with(['{', '[']) {
            as_json = self.nested(text, level + 1).unwrap_or(Some(String::new()));
        }
        // It may only start like JSON, so what stands outside quotes is read too.
        let text = as_json.as_deref().unwrap_or(text);
        let as_text = self.text(text);
        let redacted = as_text.as_deref().unwrap_or(text);

        // The last word goes, and any groups of digits before it.
        let tail_start =
            redacted.floor_char_boundary(redacted.len().saturating_sub(MAX_TRUNCATED_TAIL));
        let kept = redacted[tail_start..]
            .trim_end_matches(|last: char| !last.is_whitespace())
            .trim_end_matches(|last: char| last.is_ascii_digit() || " ()+-".contains(last));
        redacted[..tail_start + kept.len()].to_owned()
    }
}

fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Applies changes to a text. Returns `None` if there are none.
fn splice(text: &str, changes: Changes) -> Option<String> {
    if changes.is_empty() {
        return None;
    }
    let added: usize = changes.iter().map(|(_, new)| new.len()).sum();
    let mut out = String::with_capacity(text.len() + added);
    let mut copied = 0;
    for (range, new) in changes {
        out.push_str(&text[copied..range.start]);
        out.push_str(&new);
        copied = range.end;
    }
    out.push_str(&text[copied..]);
    Some(out)
}
