//! Finds the manifest files under the paths that were given.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use penstock_compiler::manifest::MAX_FILE;

const MAX_ENTRIES: usize = 100_000;

#[derive(clap::Args, Clone)]
pub struct Paths {
    /// A manifest, a folder that is searched for .yaml, .yml and .json files, or - for standard
    /// input. May be repeated
    #[arg(short = 'f', long = "filename", value_name = "PATH", required = true)]
    pub paths: Vec<PathBuf>,
}

/// Changes when the file does.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stamp {
    modified: Option<SystemTime>,
    length: u64,
    /// Tools that copy a file into place may keep its time and its length.
    changed: (i64, i64),
}

impl Stamp {
    pub fn of(metadata: &fs::Metadata) -> Self {
        #[cfg(unix)]
        let changed = (
            std::os::unix::fs::MetadataExt::ctime(metadata),
            std::os::unix::fs::MetadataExt::ctime_nsec(metadata),
        );
        #[cfg(not(unix))]
        let changed = (0, 0);
        Self {
            modified: metadata.modified().ok(),
            length: metadata.len(),
            changed,
        }
    }
}

pub type Listing = BTreeMap<PathBuf, Stamp>;

impl Paths {
    /// Returns each file once, however many paths and links lead to it.
    pub fn list(&self) -> Result<Listing> {
        let mut listing = Listing::new();
        let mut visited = HashSet::new();
        let mut open: Vec<_> = self
            .paths
            .iter()
            .rev()
            .map(|path| (path.clone(), true))
            .collect();
        while let Some((path, named)) = open.pop() {
            let metadata = match fs::metadata(&path) {
                _ if path == Path::new("-") => None,
                // A dangling link, or an editor's file that has just gone.
                Err(error) if !named && error.kind() == io::ErrorKind::NotFound => continue,
                found => Some(found.with_context(|| format!("cannot read {}", path.display()))?),
            };
            if !visited.insert(fs::canonicalize(&path).unwrap_or_else(|_| path.clone())) {
                continue;
            }
            ensure!(
                visited.len() <= MAX_ENTRIES,
                "there are more than {MAX_ENTRIES} files and folders; name a smaller folder"
            );
            match metadata {
                Some(folder) if folder.is_dir() => {
                    open.extend(entries(&path)?.map(|entry| (entry, false)))
                }
                Some(file) if file.is_file() && (named || is_manifest(&path)) => {
                    listing.extend([(path, Stamp::of(&file))])
                }
                // A pipe is read once.
                _ if named => listing.extend([(path, Stamp::default())]),
                _ => {}
            }
        }
        Ok(listing)
    }
}

fn entries(folder: &Path) -> Result<impl Iterator<Item = PathBuf>> {
    let entries = fs::read_dir(folder)
        .with_context(|| format!("cannot read {}", folder.display()))?
        .flatten();
    let visible = entries.filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    let mut paths: Vec<_> = visible
        .map(|entry| entry.path())
        .filter(|path| is_manifest(path) || path.is_dir())
        .collect();
    paths.sort();
    Ok(paths.into_iter().rev())
}

fn is_manifest(path: &Path) -> bool {
    path.extension().is_some_and(|extension| {
        ["yaml", "yml", "json"]
            .iter()
            .any(|known| extension.eq_ignore_ascii_case(known))
    })
}

/// Reads a file, up to one byte more than a manifest may have.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path)?)
    };
    let mut bytes = Vec::new();
    source.take(MAX_FILE as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_gives_each_visible_manifest_once_and_a_named_file_needs_no_extension() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path();
        fs::create_dir(root.join("inner")).unwrap();
        for name in [
            "a.yaml",
            "inner/b.JSON",
            ".hidden.yaml",
            "notes.txt",
            "named",
        ] {
            fs::write(root.join(name), "").unwrap();
        }

        let paths = vec![root.into(), root.join("a.yaml"), root.join("named")];
        let listed: Vec<_> = Paths { paths }.list().unwrap().into_keys().collect();
        assert_eq!(
            listed,
            ["a.yaml", "inner/b.JSON", "named"].map(|name| root.join(name))
        );
    }
}
