//! The data directory: what was last served, and the tokens that were issued.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use penstock_compiler::children::NEXT_TOKEN;
use penstock_compiler::{IssuedSecret, State, Tokens, new_token};
use penstock_snapshot::store::FORMAT;
use secrecy::ExposeSecret;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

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
    /// The default is a folder for these paths among the user's own, so that no token lands in a
    /// repository.
    pub fn new(chosen: Option<PathBuf>, paths: &Paths) -> Self {
        Self(chosen.unwrap_or_else(|| {
            let absolute: Vec<_> = paths
                .paths
                .iter()
                .map(|path| fs::canonicalize(path).unwrap_or(path.clone()))
                .collect();
            let all: Vec<_> = absolute
                .iter()
                .map(|path| path.as_os_str().as_encoded_bytes())
                .collect();
            let name = absolute
                .first()
                .and_then(|path| path.file_stem())
                .unwrap_or_default()
                .to_string_lossy();
            let state = std::env::var_os("XDG_STATE_HOME")
                .map(PathBuf::from)
                .filter(|path| path.is_absolute());
            let state = state
                .or_else(|| Some(std::env::home_dir()?.join(".local/state")))
                .unwrap_or(".state".into());
            state.join("penstock").join(format!(
                "{name}-{}",
                hex::encode(&Sha256::digest(all.join(&0))[..4])
            ))
        }))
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

    pub fn state(&self, gateway: &str) -> Result<State> {
        let stored: Option<StateFile<State>> = read(
            &self.state_path(gateway),
            FORMAT,
            "from the manifests alone",
        )?;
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
        write(
            &self.state_path(gateway),
            &serde_json::to_vec(&StateFile {
                format: FORMAT,
                state,
            })?,
        )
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
        let Tokens {
            token,
            next,
            record,
        } = issue.tokens(|| {
            let mut random = [0; 32];
            getrandom::fill(&mut random)
                .map(|()| new_token(random))
                .map_err(io::Error::other)
        })?;
        let variables = IssuedSecret::variables(&token, origin)
            .into_iter()
            .filter(|(name, _)| *name != "token");
        let script: String = variables
            .map(|(name, value)| format!("export {name}={}\n", super::summary::quoted(&value)))
            .collect();
        let files = [
            (ROTATION, record.as_deref()),
            ("token", Some(token.expose_secret())),
            (NEXT_TOKEN, next.as_ref().map(ExposeSecret::expose_secret)),
            ("env", Some(&script)),
        ];
        let mut changed = false;
        for (name, text) in files {
            let path = self.token_path(&issue.secret).with_file_name(name);
            if fs::read_to_string(&path).ok().as_deref().map(str::trim) != text.map(str::trim) {
                changed = true;
                text.map_or_else(
                    || Ok(fs::remove_file(&path)?),
                    |text| write(&path, text.as_bytes()),
                )?;
            }
        }
        Ok(changed)
    }
}

/// Returns a JSON file with a `format`; `None` if there is none. `without` is how the gateway would
/// start without it.
pub fn read<T: DeserializeOwned>(path: &Path, format: u32, without: &str) -> Result<Option<T>> {
    let read = || {
        let stored: Value = match fs::read(path) {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
                ) =>
            {
                return Ok(None);
            }
            bytes => serde_json::from_slice(&bytes?)?,
        };
        ensure!(
            stored["format"] == format,
            "it has format {}, and this version reads format {format}",
            stored["format"]
        );
        Ok(Some(T::deserialize(stored)?))
    };
    read().with_context(|| {
        format!(
            "cannot read {}; move it away to start {without}",
            path.display()
        )
    })
}

/// An invalid resource's name may be anything.
fn file_name(name: &str) -> String {
    name.replace(
        |c: char| !c.is_ascii_alphanumeric() && !"-.".contains(c),
        "_",
    )
}

/// Writes a file in one step, and makes it readable by the user alone.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    let write = || {
        fs::create_dir_all(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(path).map(drop).map_err(io::Error::from)
    };
    write().with_context(|| {
        format!(
            "cannot write {}; choose another folder with --data-dir",
            path.display()
        )
    })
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
