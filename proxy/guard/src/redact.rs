//! Replaces what is found by placeholders, and changes no other byte.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use penstock_snapshot::Pii;
use sha2::{Digest, Sha256};

use crate::Unreadable;
use crate::detect::Detectors;
use crate::escape::places;
use crate::walk::{MAX_NESTING, Role, is_json, walk};

/// How much is left off a text that was cut short, since half a value is not recognised.
const RAGGED_END: usize = 64;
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
    /// Whether nothing has to work afterwards, so that even ids, schemas and signed thinking can be changed.
    pub(crate) for_storage: bool,
    pub found: Found,
}

fn bare(name: &str) -> String {
    name.chars()
        .filter(|it| it.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

impl Redactor {
    pub fn new(pii: &Pii, salt: &[u8]) -> Self {
        let (fields, salt) = (
            pii.fields.iter().map(|name| bare(name)).collect(),
            Sha256::new_with_prefix(Sha256::digest(salt)),
        );
        Self {
            detectors: Detectors::new(pii),
            fields,
            placeholder: pii.placeholder.clone(),
            salt,
        }
    }

    /// Each tenant gets other hashes, so that none can look up what another's placeholders stand for.
    pub fn for_upstream(&self, tenant: &str) -> Redaction<'_> {
        Redaction {
            redactor: self,
            salt: self.salt.clone().chain_update(Sha256::digest(tenant)),
            for_storage: false,
            found: Found::new(),
        }
    }

    pub fn for_storage(&self, tenant: &str) -> Redaction<'_> {
        Redaction {
            for_storage: true,
            ..self.for_upstream(tenant)
        }
    }
}

/// Each of these returns `None` if there is nothing to change.
impl Redaction<'_> {
    /// A request's body, or a whole reply.
    pub fn json(&mut self, json: &str) -> Result<Option<String>, Unreadable> {
        self.nested(json, 0)
    }

    pub fn text(&mut self, text: &str) -> Option<String> {
        let found = self.redactor.detectors.find(text).into_iter();
        let changes: Vec<_> = found
            .map(|(range, type_)| (range.clone(), self.hide(type_, &text[range])))
            .collect();
        splice(text, changes)
    }

    /// A value under this name, outside any JSON.
    pub fn field(&mut self, name: &str, value: &str) -> Option<String> {
        if self.redactor.fields.contains(&bare(name)) {
            Some(self.hide("FIELD", value))
        } else {
            self.text(value)
        }
    }

    /// The placeholder for a value.
    pub fn hide(&mut self, type_: &str, value: &str) -> String {
        *self.found.entry(type_.to_owned()).or_default() += 1;
        let hash = hex::encode(&self.salt.clone().chain_update(value).finalize()[..6]);
        self.redactor
            .placeholder
            .replace("{type}", type_)
            .replace("{hash}", &hash)
    }

    /// A string's text, which may itself be JSON.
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

    pub(crate) fn nested(
        &mut self,
        json: &str,
        level: usize,
    ) -> Result<Option<String>, Unreadable> {
        let (fields, mut changes, mut result) = (&self.redactor.fields, Vec::new(), Ok(()));
        let is_denied = |name: &str| fields.contains(&bare(name));
        walk(
            json,
            (level > 0).then_some(Role::Data),
            &is_denied,
            &mut |item| {
                let new = match item.role {
                    Role::Structure | Role::Schema | Role::Signed | Role::Credential
                        if !self.for_storage =>
                    {
                        None
                    }
                    Role::Structure if item.text.len() > LONGEST_ID => None,
                    Role::Denied | Role::Credential => {
                        (!item.text.is_empty()).then(|| self.hide("FIELD", &item.text))
                    }
                    _ if item.is_cut => Some(self.ragged(&item.text, level)),
                    _ if level < MAX_NESTING && is_json(&item.text) => {
                        self.nested(&item.text, level + 1).unwrap_or_else(|error| {
                            result = Err(error);
                            None
                        })
                    }
                    _ if json.as_bytes()[item.range.start] == b'"' => {
                        return self.within_quotes(
                            json,
                            item.range.start + 1..item.range.end - 1,
                            &item.text,
                            &mut changes,
                        );
                    }
                    _ => self.text(&item.text),
                };
                changes.extend(new.map(|new| (item.range, quoted(&new))));
            },
        )?;
        result.map(|()| splice(json, changes))
    }

    /// Changes each value where it stands in the JSON, so that a long text is not written again for the sake of one.
    fn within_quotes(&mut self, json: &str, raw: Range<usize>, text: &str, changes: &mut Changes) {
        let mut place_of = places(&json[raw.clone()]);
        for (range, type_) in self.redactor.detectors.find(text) {
            let new = quoted(&self.hide(type_, &text[range.clone()]));
            let [start, end] = [range.start, range.end].map(|place| raw.start + place_of(place));
            changes.push((start..end, new[1..new.len() - 1].to_owned()));
        }
    }

    /// A text that was cut short.
    pub(crate) fn ragged(&mut self, text: &str, level: usize) -> String {
        let opens_json = level < MAX_NESTING && text.trim_start().starts_with(['{', '[']);
        let fields = opens_json
            .then(|| self.nested(text, level + 1).unwrap_or(Some(String::new())))
            .flatten();
        // It may only start like JSON, so what stands outside quotes is read too.
        let text = fields.as_deref().unwrap_or(text);
        let whole = self.text(text);
        let whole = whole.as_deref().unwrap_or(text);
        let tail = &whole[whole.floor_char_boundary(whole.len().saturating_sub(RAGGED_END))..];
        // The last word, and any groups of digits before it.
        let kept = tail
            .trim_end_matches(|it: char| !it.is_whitespace())
            .trim_end_matches(|it: char| it.is_ascii_digit() || " ()+-".contains(it));
        whole[..whole.len() - tail.len() + kept.len()].to_owned()
    }
}

fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn splice(text: &str, changes: Changes) -> Option<String> {
    let added = changes
        .iter()
        .map(|(_, new)| new.len())
        .reduce(|all, one| all + one)?;
    let (mut out, mut copied) = (String::with_capacity(text.len() + added), 0);
    for (range, new) in changes {
        out.extend([&text[copied..range.start], &new]);
        copied = range.end;
    }
    Some(out + &text[copied..])
}
