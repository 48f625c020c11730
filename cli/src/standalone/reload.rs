//! Follows manifest files as they are edited. A file that is caught half-written takes nothing out
//! of service.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use penstock_compiler::Problem;
use penstock_compiler::manifest::{self, Content, Document};
use penstock_crds::API_VERSION;

use crate::files::{self, Listing, Paths, Stamp};
use crate::manifests::Manifests;

/// Polling works on every file system and mount, which notifications do not.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A file is empty for a moment whenever it is overwritten.
const EMPTY_FILE_GRACE: Duration = Duration::from_secs(2);
/// The line number of a document that is missing from its damaged file, and is still served.
const REMEMBERED: usize = 0;

pub struct Files {
    paths: Paths,
    listing: Listing,
    files: BTreeMap<PathBuf, ManifestFile>,
    /// Why the paths cannot be listed, once that has been said.
    listing_error: Option<String>,
}

/// Why the manifests have to be compiled again.
#[derive(PartialEq)]
pub enum ReloadTrigger {
    FilesChanged,
    /// No file has changed, but something is due, such as the end of a canary.
    Due,
}

/// What one poll found.
#[derive(Clone, PartialEq)]
struct Poll {
    listing: Result<Listing, String>,
    changed_tokens: Vec<Stamp>,
}

#[derive(Default)]
struct ManifestFile {
    bytes: Vec<u8>,
    documents: Vec<Document>,
    empty_since: Option<Instant>,
}

impl Files {
    pub fn open(paths: Paths) -> Result<Self> {
        let listing = paths.list()?;
        let mut files = Self {
            paths,
            listing: Listing::new(),
            files: BTreeMap::new(),
            listing_error: None,
        };
        files.read(listing);

        // A folder or an empty file may be filled later. A file of something else is a mistake.
        let may_be_filled = files.paths.paths.iter().any(|path| path.is_dir())
            || files.files.values().all(|file| file.bytes.is_empty());
        ensure!(
            may_be_filled || !files.manifests().is_empty(),
            "found no resource with apiVersion {API_VERSION}; check the path after -f"
        );
        Ok(files)
    }

    pub fn manifests(&self) -> Manifests {
        let files = self.files.iter();
        Manifests::of(files.map(|(path, file)| (path.as_path(), &file.documents[..])))
    }

    /// Waits until files have changed and come to rest, or until something is due.
    ///
    /// Paths that cannot be listed give an error once, and are then waited for.
    pub fn wait_for_change(
        &mut self,
        changed_tokens: impl Fn() -> Vec<Stamp>,
        is_due: impl Fn() -> bool,
    ) -> Result<ReloadTrigger> {
        let mut previous_poll = None;
        let mut pause = POLL_INTERVAL;
        loop {
            sleep(pause);
            let started = Instant::now();
            let poll = Poll {
                listing: self.paths.list().map_err(|error| format!("{error:#}")),
                changed_tokens: changed_tokens(),
            };
            // Polling a large folder takes at most a tenth of the time.
            pause = POLL_INTERVAL.max(started.elapsed() * 10);

            let is_at_rest = previous_poll.as_ref() == Some(&poll);
            if !is_at_rest {
                previous_poll = Some(poll);
                continue;
            }
            let is_unchanged = self.is_unchanged(&poll);
            if is_unchanged && is_due() {
                return Ok(ReloadTrigger::Due);
            }

            let listing = match poll.listing {
                Ok(listing) => listing,
                Err(error) if self.listing_error.as_ref() == Some(&error) => continue,
                Err(error) => {
                    self.listing_error = Some(error.clone());
                    bail!(error);
                }
            };
            let is_listed_again = self.listing_error.take().is_some();
            let mut a_file_was_emptied = false;
            for file in self.files.values_mut() {
                a_file_was_emptied |= file.accept_emptiness();
            }
            if !is_unchanged || is_listed_again || a_file_was_emptied {
                self.read(listing);
                return Ok(ReloadTrigger::FilesChanged);
            }
        }
    }

    fn is_unchanged(&self, poll: &Poll) -> bool {
        let has_same_manifests = match &poll.listing {
            Ok(listing) => *listing == self.listing,
            // An error that has been reported is no change, so that a canary is still judged.
            Err(_) => self.listing_error.is_some(),
        };
        has_same_manifests && poll.changed_tokens.is_empty()
    }

    /// Reads the files that are new or changed, and forgets those that are gone.
    fn read(&mut self, listing: Listing) {
        self.files.retain(|path, _| listing.contains_key(path));
        for (path, stamp) in &listing {
            if self.listing.get(path) != Some(stamp) {
                self.files.entry(path.clone()).or_default().read(path);
            }
        }
        self.listing = listing;
        self.forget_moved_resources();
    }

    /// A resource that has moved to another file is not a duplicate of the copy that its old
    /// file still remembers.
    fn forget_moved_resources(&mut self) {
        let documents = self.files.values().flat_map(|file| &file.documents);
        let present: HashSet<_> = documents
            .filter(|document| document.line != REMEMBERED)
            .filter_map(identity)
            .collect();
        let has_moved = |document: &Document| {
            document.line == REMEMBERED
                && identity(document).is_some_and(|id| present.contains(&id))
        };
        for file in self.files.values_mut() {
            file.documents.retain(|document| !has_moved(document));
        }
    }
}

impl ManifestFile {
    fn read(&mut self, path: &Path) {
        self.empty_since = None;
        match files::read(path) {
            Ok(bytes) if bytes.is_empty() && !self.documents.is_empty() => {
                self.empty_since = Some(Instant::now())
            }
            Ok(bytes) if self.is_cut_short(&bytes) => self.update(vec![unreadable(
                "the file ends in the middle of a line; finish it",
            )]),
            Ok(bytes) => {
                self.update(manifest::read(&bytes));
                self.bytes = bytes;
            }
            Err(error) => self.update(vec![unreadable(format!("cannot be read: {error}"))]),
        }
    }

    /// Returns whether these bytes look like the last version, caught while it is written again.
    /// They are its start, and they end within a line that was not its last.
    fn is_cut_short(&self, bytes: &[u8]) -> bool {
        let Some(rest) = self.bytes.strip_prefix(bytes) else {
            return false;
        };
        let ends_between_lines = bytes.is_empty()
            || bytes.ends_with(b"\n")
            || matches!(rest.first(), Some(b'\r' | b'\n'));
        let more_lines_follow = rest.trim_ascii_end().contains(&b'\n');
        !ends_between_lines && more_lines_follow
    }

    /// Takes the file's new documents. Resources that are missing from a damaged file are
    /// remembered until it is whole again.
    fn update(&mut self, mut documents: Vec<Document>) {
        if looks_damaged(&documents) {
            let present: HashSet<_> = documents.iter().filter_map(identity).collect();
            for mut old in self.documents.drain(..) {
                if identity(&old).is_some_and(|id| !present.contains(&id)) {
                    old.line = REMEMBERED;
                    documents.push(old);
                }
            }
        }
        self.documents = documents;
    }

    /// Forgets the documents of a file that has stayed empty, and returns whether it did.
    fn accept_emptiness(&mut self) -> bool {
        let has_stayed_empty = self
            .empty_since
            .is_some_and(|since| since.elapsed() > EMPTY_FILE_GRACE);
        if has_stayed_empty {
            *self = Self::default();
        }
        has_stayed_empty
    }
}

/// Returns whether a document cannot be recognised, or the last one may have been cut off.
fn looks_damaged(documents: &[Document]) -> bool {
    let is_unrecognised = |document: &Document| document.unreadable || identity(document).is_none();
    let is_invalid = |document: &Document| match &document.content {
        Content::Resource(resource) => resource.spec.is_err(),
        Content::Secret(secret) => !secret.problems.is_empty(),
        Content::Unknown(_) => true,
    };
    documents.iter().any(is_unrecognised) || documents.last().is_some_and(is_invalid)
}

fn unreadable(message: impl std::fmt::Display) -> Document {
    Document {
        line: 1,
        content: Content::Unknown(Problem::invalid("", message)),
        unreadable: true,
    }
}

fn identity(document: &Document) -> Option<String> {
    match &document.content {
        Content::Resource(resource) if !resource.name().is_empty() => Some(resource.id.to_string()),
        Content::Secret(secret) => Some(format!("Secret/{}", secret.name)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifests::tests::document;

    /// Reads each version of a file in turn, and returns what counts after the last.
    fn after_versions(versions: &[&str]) -> Vec<String> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("all.yaml");
        let mut file = ManifestFile::default();
        for version in versions {
            std::fs::write(&path, version).unwrap();
            file.read(&path);
        }
        file.documents.iter().filter_map(identity).collect()
    }

    #[test]
    fn a_file_that_is_caught_empty_or_within_a_line_loses_no_resource() {
        let whole = document("Project/one", "") + &document("Project/two", "");
        let last_kind = whole.rfind("kind").unwrap();
        for length in [0, 3, last_kind + 2] {
            let mut kept = after_versions(&[&whole, &whole[..length]]);
            kept.sort();
            assert_eq!(kept, ["Project/one", "Project/two"], "{length}");
        }
    }

    #[test]
    fn a_resource_that_is_missing_from_a_whole_file_is_deleted() {
        let first = document("Project/one", "");
        let both = first.clone() + &document("Project/two", "");
        assert_eq!(after_versions(&[&both, &first]), ["Project/one"]);
    }
}
