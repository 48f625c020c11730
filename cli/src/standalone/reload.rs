//! Follows manifest files as they are edited. A file that is caught half-written takes nothing out of service.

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
const POLL: Duration = Duration::from_millis(100);
/// A file is empty for a moment whenever it is overwritten.
const EMPTY_FOR: Duration = Duration::from_secs(2);

pub struct Files {
    paths: Paths,
    listing: Listing,
    files: BTreeMap<PathBuf, File>,
    /// Why the paths cannot be listed, once that has been said.
    trouble: Option<String>,
}

#[derive(Default)]
struct File {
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
            trouble: None,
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

    /// Returns when files have changed and come to rest, or the manifests cannot be listed any more.
    /// `others` gives the stamps of changed files that are not manifests. It returns false if there is only something due.
    pub fn wait_for_change(
        &mut self,
        others: impl Fn() -> Vec<Stamp>,
        is_due: impl Fn() -> bool,
    ) -> Result<bool> {
        let (mut last, mut pause) = (None, POLL);
        loop {
            sleep(pause);
            let started = Instant::now();
            let seen = (
                self.paths.list().map_err(|error| format!("{error:#}")),
                others(),
            );
            pause = POLL.max(started.elapsed() * 10);
            if last.replace(seen.clone()).as_ref() != Some(&seen) {
                continue;
            }
            // Also while the manifests cannot be listed, so that a canary is still judged.
            let unchanged = seen.1.is_empty()
                && seen
                    .0
                    .as_ref()
                    .map_or(self.trouble.is_some(), |listing| *listing == self.listing);
            if unchanged && is_due() {
                return Ok(false);
            }
            let (listing, others) = match seen {
                (Ok(listing), others) => (listing, others),
                (Err(error), _) => {
                    ensure!(
                        self.trouble.replace(error.clone()).as_ref() == Some(&error),
                        error
                    );
                    continue;
                }
            };
            let emptied = self
                .files
                .values_mut()
                .map(File::accept_emptiness)
                .filter(|emptied| *emptied)
                .count()
                > 0;
            if self.trouble.take().is_some()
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
        // A resource that has moved to another file is not a duplicate of the copy that its old file still remembers.
        let present = self
            .files
            .values()
            .flat_map(|file| &file.documents)
            .filter(|document| document.line > 0);
        let present: HashSet<_> = present.filter_map(identity).collect();
        let moved = |document: &Document| {
            document.line == 0 && identity(document).is_some_and(|id| present.contains(&id))
        };
        self.files
            .values_mut()
            .for_each(|file| file.documents.retain(|document| !moved(document)));
        self.listing = listing;
    }
}

impl File {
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

    /// Whether this is the start of the last version, up to somewhere within a line that was not its last.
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
            .is_some_and(|since| since.elapsed() > EMPTY_FOR);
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
