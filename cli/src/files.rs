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

/// What is known of a file without reading it. It changes when the file does.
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
        // This is a stack. The flag says whether the user named the path.
        let mut pending = Vec::new();
        for path in self.paths.iter().rev() {
            pending.push((path.clone(), true));
        }

        while let Some((path, is_named)) = pending.pop() {
            let metadata = match fs::metadata(&path) {
                _ if path == Path::new("-") => None,
                Ok(metadata) => Some(metadata),
                // This is a dangling link, or an editor's file that has just gone.
                Err(error) if !is_named && error.kind() == io::ErrorKind::NotFound => continue,
                Err(error) => return Err(error).context(format!("cannot read {}", path.display())),
            };
            let canonical = fs::canonicalize(&path).unwrap_or_else(|_| path.clone());
            if !visited.insert(canonical) {
                continue;
            }
            ensure!(
                visited.len() <= MAX_ENTRIES,
                "there are more than {MAX_ENTRIES} files and folders; name a smaller folder"
            );

            match metadata {
                Some(metadata) if metadata.is_dir() => {
                    for entry in sorted_entries(&path)?.into_iter().rev() {
                        pending.push((entry, false));
                    }
                }
                Some(metadata) if metadata.is_file() && (is_named || is_manifest(&path)) => {
                    listing.insert(path, Stamp::of(&metadata));
                }
                // A pipe's stamp never changes, so it is read once.
                _ if is_named => {
                    listing.insert(path, Stamp::default());
                }
                _ => {}
            }
        }
        Ok(listing)
    }
}

/// Returns the manifests and folders in a folder, without hidden ones.
fn sorted_entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries =
        fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let mut paths = Vec::new();
    for entry in entries.flatten() {
        let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
        let path = entry.path();
        if !is_hidden && (is_manifest(&path) || path.is_dir()) {
            paths.push(path);
        }
    }
    paths.sort();
    Ok(paths)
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
