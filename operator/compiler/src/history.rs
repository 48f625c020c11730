//! The configurations that have been served. Each is kept as its difference from the next, so a
//! long history of a large configuration stays small.

use std::collections::BTreeMap;

use k8s_openapi::jiff::Timestamp;
use penstock_crds::ReleaseSpec;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::digest::Specs;

const MAX_ENTRIES: usize = 20;
const MAX_NAMED: usize = 10;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct History {
    /// The oldest first. The last is being served.
    pub entries: Vec<HistoryEntry>,
    /// The Release that last changed anything, and what to overwrite in order to undo all that it
    /// changed.
    release: Option<String>,
    undo: BTreeMap<String, Value>,
}

/// One configuration that was served.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct HistoryEntry {
    pub digest: String,
    /// When it was first served, in RFC 3339.
    pub time: String,
    pub release: Option<String>,
    pub author: Option<String>,
    pub change_ref: Option<String>,
    pub description: Option<String>,
    /// What to overwrite in the next entry's specs in order to get these.
    from_next: BTreeMap<String, Value>,
}

impl History {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Notes that `new` replaces `old`, if they differ.
    pub fn record(
        &mut self,
        old: &Specs,
        new: &Specs,
        release: Option<(&str, &ReleaseSpec)>,
        now: Timestamp,
    ) {
        let undo = new.changes_to(old);
        if undo.is_empty() {
            return;
        }
        let name = release.map(|(name, _)| name.to_owned());
        if self.release != name || name.is_none() {
            self.release = name.clone();
            self.undo = BTreeMap::new();
        }
        for (id, spec) in undo.iter().filter(|_| name.is_some()) {
            self.undo.entry(id.clone()).or_insert_with(|| spec.clone());
        }
        // A state without a history has yet to note what it is serving.
        if self.is_empty() && *old != Specs::default() {
            self.entries.push(HistoryEntry::new(old, None, now));
        }
        if let Some(last) = self.entries.last_mut() {
            last.from_next = undo;
        }
        self.entries.push(HistoryEntry::new(new, release, now));
    }

    /// Forgets all but the last twenty, and the latest entry of each digest that is pinned.
    pub fn trim(&mut self, is_pinned: impl Fn(&str) -> bool) {
        for index in (0..self.entries.len().saturating_sub(MAX_ENTRIES)).rev() {
            let digest = &self.entries[index].digest;
            if is_pinned(digest)
                && self.entries[index + 1..]
                    .iter()
                    .all(|later| later.digest != *digest)
            {
                continue;
            }
            let mut bridged = self.entries.remove(index).from_next;
            if let Some(older) = index
                .checked_sub(1)
                .and_then(|older| self.entries.get_mut(older))
            {
                bridged.append(&mut older.from_next);
                older.from_next = bridged;
            }
        }
    }

    /// Returns the specs with this digest, given those that are being served.
    pub fn find(&self, digest: &str, served: &Specs) -> Option<Specs> {
        let at = self
            .entries
            .iter()
            .rposition(|entry| entry.digest == digest)?;
        let mut specs = served.clone();
        for entry in self.entries[at..].iter().rev() {
            specs.apply(&entry.from_next);
        }
        Some(specs).filter(|specs| specs.digest() == digest)
    }

    /// Returns the digest that this Release left behind.
    pub fn last_digest_of(&self, release: &str) -> Option<&str> {
        self.entries
            .iter()
            .rfind(|entry| entry.release.as_deref() == Some(release))
            .map(|entry| entry.digest.as_str())
    }

    /// Returns what the Release that decides has added, changed and removed so far, for a message.
    pub fn changes_of(&self, release: &str, served: &Specs) -> String {
        let undo = self
            .undo
            .iter()
            .filter(|_| self.release.as_deref() == Some(release));
        let mut by_verb: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
        for (id, before) in undo {
            let verb = match served.0.get(id) {
                None if before.is_null() => continue,
                Some(now) if **now == *before => continue,
                None => "removed",
                Some(_) if before.is_null() => "added",
                Some(_) => "changed",
            };
            by_verb.entry(verb).or_default().push(id);
        }
        let clauses =
            by_verb
                .into_iter()
                .map(|(verb, ids)| match ids.split_at_checked(MAX_NAMED) {
                    Some((named, rest @ [_, ..])) => {
                        format!("{verb} {} and {} more", named.join(", "), rest.len())
                    }
                    _ => format!("{verb} {}", ids.join(", ")),
                });
        clauses
            .reduce(|all, clause| format!("{all}; {clause}"))
            .unwrap_or("changed nothing".into())
    }
}

impl HistoryEntry {
    fn new(specs: &Specs, release: Option<(&str, &ReleaseSpec)>, now: Timestamp) -> Self {
        let spec = release.map(|(_, spec)| spec);
        Self {
            digest: specs.digest(),
            time: format!("{now:.0}"),
            release: release.map(|(name, _)| name.to_owned()),
            author: spec.and_then(|spec| spec.author.clone()),
            change_ref: spec.and_then(|spec| spec.change_ref.clone()),
            description: spec.and_then(|spec| spec.description.clone()),
            from_next: BTreeMap::new(),
        }
    }
}
