//! Follows manifest files as they are edited. A file that is caught half-written takes nothing out
//! of service.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use penstock_compiler::Problem;
use penstock_compiler::manifest::{self, Content, Document};
use penstock_crds::API_VERSION;

use crate::files::{self, Listing, Paths, Stamp};
use crate::manifests::Manifests;

/// Polling works on every file system and mount, which notifications do not.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A file is empty for a moment whenever it is overwritten.
const EMPTY_FILE_GRACE: Duration = Duration::from_secs(2);

pub struct Files {
    paths: Paths,
    listing: Listing,
    files: BTreeMap<PathBuf, ManifestFile>,
    /// Why the paths cannot be listed, once that has been said.
    listing_error: Option<String>,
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
        let awaited = files.paths.paths.iter().any(|path| path.is_dir())
            || files.files.values().all(|file| file.bytes.is_empty());
        ensure!(
            awaited || !files.manifests().is_empty(),
            "found no resource with apiVersion {API_VERSION}; check the path after -f"
        );
        Ok(files)
    }

    pub fn manifests(&self) -> Manifests {
        Manifests::of(
            self.files
                .iter()
                .map(|(path, file)| (path.as_path(), &file.documents[..])),
        )
    }

    /// Returns when files have changed and come to rest, or the manifests cannot be listed any
    /// more. `others` gives the stamps of changed files that are not manifests. It returns false if
    /// there is only something due.
    pub fn wait_for_change(
        &mut self,
        others: impl Fn() -> Vec<Stamp>,
        is_due: impl Fn() -> bool,
    ) -> Result<bool> {
        let mut last = None;
        let mut pause = POLL_INTERVAL;
        loop {
            sleep(pause);
            let started = Instant::now();
            let seen = (
                self.paths.list().map_err(|error| format!("{error:#}")),
                others(),
            );
            pause = POLL_INTERVAL.max(started.elapsed() * 10);
            if last.replace(seen.clone()).as_ref() != Some(&seen) {
                continue;
            }
            // Also while the manifests cannot be listed, so that a canary is still judged.
            let unchanged = seen.1.is_empty()
                && seen
                    .0
                    .as_ref()
                    .map_or(self.listing_error.is_some(), |listing| {
                        *listing == self.listing
                    });
            if unchanged && is_due() {
                return Ok(false);
            }
            let (listing, others) = match seen {
                (Ok(listing), others) => (listing, others),
                (Err(error), _) => {
                    ensure!(
                        self.listing_error.replace(error.clone()).as_ref() == Some(&error),
                        error
                    );
                    continue;
                }
            };
            let emptied = self
                .files
                .values_mut()
                .map(ManifestFile::accept_emptiness)
                .filter(|emptied| *emptied)
                .count()
                > 0;
            if self.listing_error.take().is_some()
                || emptied
                || listing != self.listing
                || !others.is_empty()
            {
                self.read(listing);
                return Ok(true);
            }
        }
    }

    fn read(&mut self, listing: Listing) {
        self.files.retain(|path, _| listing.contains_key(path));
        for path in listing
            .iter()
            .filter(|(path, stamp)| self.listing.get(*path) != Some(stamp))
            .map(|(path, _)| path)
        {
            self.files.entry(path.clone()).or_default().read(path);
        }
        // A resource that has moved to another file is not a duplicate of the copy that its old
        // file still remembers.
        let present = self
            .files
            .values()
            .flat_map(|file| &file.documents)
            .filter(|document| document.line > 0);
        let present: HashSet<_> = present.filter_map(identity).collect();
        let moved = |document: &Document| {
            document.line == 0 && identity(document).is_some_and(|id| present.contains(&id))
        };
        for file in self.files.values_mut() {
            file.documents.retain(|document| !moved(document));
        }
        self.listing = listing;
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

    /// Returns whether this is the start of the last version, up to somewhere within a line that
    /// was not its last.
    fn is_cut_short(&self, bytes: &[u8]) -> bool {
        let Some(lost) = self.bytes.strip_prefix(bytes).filter(|_| !bytes.is_empty()) else {
            return false;
        };
        !bytes.ends_with(b"\n")
            && !matches!(lost.first(), Some(b'\r' | b'\n'))
            && lost.trim_ascii_end().contains(&b'\n')
    }

    /// Resources that are missing from a damaged file stay, at line 0, until it is whole again.
    fn update(&mut self, mut documents: Vec<Document>) {
        let is_bad = |document: &Document| match &document.content {
            Content::Resource(resource) => resource.spec.is_err(),
            Content::Secret(secret) => !secret.problems.is_empty(),
            Content::Unknown(_) => true,
        };
        let unrecognised =
            |document: &Document| document.unreadable || identity(document).is_none();
        if documents.iter().any(unrecognised) || documents.last().is_some_and(is_bad) {
            let present: HashSet<_> = documents.iter().filter_map(identity).collect();
            let missing = self
                .documents
                .drain(..)
                .filter(|old| identity(old).is_some_and(|id| !present.contains(&id)));
            documents.extend(missing.map(|old| Document { line: 0, ..old }));
        }
        self.documents = documents;
    }

    fn accept_emptiness(&mut self) -> bool {
        let settled = self
            .empty_since
            .is_some_and(|since| since.elapsed() > EMPTY_FILE_GRACE);
        if settled {
            *self = Self::default();
        }
        settled
    }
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
