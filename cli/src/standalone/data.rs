//! The data directory: what was last served, and the tokens that were issued.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use penstock_compiler::children::NEXT_TOKEN;
use penstock_compiler::{IssuedSecret, State, Tokens, new_token};
use penstock_snapshot::store::FORMAT;
use secrecy::{ExposeSecret, SecretString};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::summary::quoted;
use crate::files::Paths;

const ROTATION: &str = "rotation.json";
const LOCK: &str = "lock";

pub struct DataDir(PathBuf);

#[derive(Deserialize, Serialize)]
struct StateFile<S> {
    format: u32,
    state: S,
}

impl DataDir {
    pub fn new(chosen: Option<PathBuf>, paths: &Paths) -> Self {
        Self(chosen.unwrap_or_else(|| default_folder(paths)))
    }

    /// Keeps other processes out until the result is dropped, since each would overwrite the
    /// other's spend and state.
    ///
    /// A folder that cannot be written or locked gives `None`. A gateway can serve without it, and
    /// what has to be written there reports its own error.
    pub fn lock(&self) -> Result<Option<File>> {
        let mut options = File::options();
        options.create(true).append(true);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let Ok(file) = fs::create_dir_all(&self.0).and_then(|()| options.open(self.0.join(LOCK)))
        else {
            return Ok(None);
        };
        match file.try_lock() {
            Ok(()) => Ok(Some(file)),
            Err(TryLockError::WouldBlock) => bail!(
                "another `penstock run` is using the data directory {}; stop it, or choose \
                 another folder with --data-dir",
                self.0.display()
            ),
            Err(TryLockError::Error(error)) => {
                tracing::warn!(
                    %error,
                    "cannot lock the data directory; make sure that no other process uses it"
                );
                Ok(None)
            }
        }
    }

    fn state_path(&self, gateway: &str) -> PathBuf {
        self.0
            .join("gateways")
            .join(format!("{}.json", file_name(gateway)))
    }

    /// Reads a Gateway's state. One that was never saved is empty.
    pub fn state(&self, gateway: &str) -> Result<State> {
        let path = self.state_path(gateway);
        let stored: Option<StateFile<State>> = read(&path, FORMAT, "from the manifests alone")?;
        Ok(stored.map(|stored| stored.state).unwrap_or_default())
    }

    pub fn folder(&self) -> PathBuf {
        self.0.clone()
    }

    pub fn spend_path(&self) -> PathBuf {
        self.0.join("spend.json")
    }

    pub fn console_path(&self) -> PathBuf {
        self.0.join("console.json")
    }

    pub fn save(&self, gateway: &str, state: &State) -> Result<()> {
        let file = StateFile {
            format: FORMAT,
            state,
        };
        write(&self.state_path(gateway), &serde_json::to_vec(&file)?)
    }

    pub fn token_path(&self, secret: &str) -> PathBuf {
        self.0.join("secrets").join(file_name(secret)).join("token")
    }

    pub fn tokens(&self, secret: &str) -> Option<Tokens> {
        let path = self.token_path(secret);
        let read = |name| {
            fs::read_to_string(path.with_file_name(name))
                .ok()
                .map(|text| text.trim().to_owned())
        };
        let token = read("token")?;
        // A rotation that was cut short may have left the same token in both.
        let next = read(NEXT_TOKEN).filter(|next| *next != token);
        Some(Tokens {
            token: token.into(),
            next: next.map(Into::into),
            record: read(ROTATION),
        })
    }

    /// Brings a key's files up to date, and returns whether that changed any.
    pub fn issue(&self, issue: &IssuedSecret, origin: &str) -> Result<bool> {
        let tokens = issue.tokens(random_token)?;
        let mut env_script = String::new();
        for (name, value) in IssuedSecret::variables(&tokens.token, origin) {
            if name != "token" {
                env_script += &format!("export {name}={}\n", quoted(&value));
            }
        }

        let next_token = tokens.next.as_ref().map(ExposeSecret::expose_secret);
        let files = [
            (ROTATION, tokens.record.as_deref()),
            ("token", Some(tokens.token.expose_secret())),
            (NEXT_TOKEN, next_token),
            ("env", Some(&env_script)),
        ];
        let mut changed = false;
        for (name, wanted) in files {
            let path = self.token_path(&issue.secret).with_file_name(name);
            let current = fs::read_to_string(&path).ok();
            if current.as_deref().map(str::trim) == wanted.map(str::trim) {
                continue;
            }
            match wanted {
                Some(text) => write(&path, text.as_bytes())?,
                None => fs::remove_file(&path)?,
            }
            changed = true;
        }
        Ok(changed)
    }
}

/// Returns a folder of the user's own that is named after the manifests' paths. It is not beside
/// the manifests, so that no token lands in a repository.
fn default_folder(paths: &Paths) -> PathBuf {
    let absolute_paths: Vec<_> = paths
        .paths
        .iter()
        .map(|path| fs::canonicalize(path).unwrap_or(path.clone()))
        .collect();
    let first_name = absolute_paths.first().and_then(|path| path.file_stem());
    let first_name = first_name.unwrap_or_default().to_string_lossy();
    let path_bytes: Vec<_> = absolute_paths
        .iter()
        .map(|path| path.as_os_str().as_encoded_bytes())
        .collect();
    let hash = hex::encode(&Sha256::digest(path_bytes.join(&0))[..4]);
    state_home()
        .join("penstock")
        .join(format!("{first_name}-{hash}"))
}

fn state_home() -> PathBuf {
    if let Some(path) = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from)
        && path.is_absolute()
    {
        return path;
    }
    match std::env::home_dir() {
        Some(home) => home.join(".local/state"),
        None => ".state".into(),
    }
}

fn random_token() -> io::Result<SecretString> {
    let mut random = [0; 32];
    getrandom::fill(&mut random).map_err(io::Error::other)?;
    Ok(new_token(random))
}

/// Reads a JSON file that has a `format` field, and returns `None` if there is no such file.
///
/// `fallback` completes the error's advice, "move it away to start ...".
pub fn read<T: DeserializeOwned>(path: &Path, format: u32, fallback: &str) -> Result<Option<T>> {
    read_of_format(path, format).with_context(|| {
        let path = path.display();
        format!("cannot read {path}; move it away to start {fallback}")
    })
}

fn read_of_format<T: DeserializeOwned>(path: &Path, format: u32) -> Result<Option<T>> {
    let bytes = match fs::read(path) {
        Ok(bytes) => bytes,
        Err(error) => {
            return match error.kind() {
                io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => Ok(None),
                _ => Err(error.into()),
            };
        }
    };
    let stored: Value = serde_json::from_slice(&bytes)?;
    ensure!(
        stored["format"] == format,
        "it has format {}, and this version reads format {format}",
        stored["format"]
    );
    Ok(Some(T::deserialize(stored)?))
}

/// Makes a resource's name safe for a file. An invalid resource may have any name.
fn file_name(name: &str) -> String {
    let is_safe = |character: char| character.is_ascii_alphanumeric() || "-.".contains(character);
    name.replace(|character| !is_safe(character), "_")
}

/// Writes a file in one step, and makes it readable by the user alone.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    write_atomically(path, bytes).with_context(|| {
        let path = path.display();
        format!("cannot write {path}; choose another folder with --data-dir")
    })
}

fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_data_directory_is_used_by_one_process_at_a_time() {
        let folder = tempfile::tempdir().unwrap();
        let data = DataDir(folder.path().into());
        let held = data.lock().unwrap();
        assert!(data.lock().is_err());
        drop(held);
        assert!(data.lock().unwrap().is_some());
    }

    #[test]
    fn a_state_of_a_newer_format_is_refused_and_not_taken_for_an_empty_one() {
        let folder = tempfile::tempdir().unwrap();
        let data = DataDir(folder.path().into());
        assert_eq!(data.state("llm").unwrap(), State::default());

        write(&data.state_path("llm"), br#"{"format": 2}"#).unwrap();
        let error = format!("{:#}", data.state("llm").unwrap_err());
        assert!(error.contains("it has format 2"), "{error}");
    }
}
