//! How SQLite files are opened.

use std::fs::{self, OpenOptions};
use std::io;
use std::path::Path;
use std::time::Duration;

use sqlx::ConnectOptions;
use sqlx::sqlite::SqliteConnectOptions;

use crate::Error;

/// How long a statement waits for another connection's lock.
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

/// Returns the options that open a SQLite file. A missing file is made, for its owner alone.
pub fn sqlite_options(path: &Path) -> Result<SqliteConnectOptions, Error> {
    let unwritable =
        |error| Error::Unavailable(format!("cannot write {}: {error}", path.display()));
    // Closing a file that SQLite has open would release this process's locks on it.
    if !path.exists() {
        create_private_file(path).map_err(unwritable)?;
    }
    let absolute = std::path::absolute(path).map_err(unwritable)?;
    let folder = absolute.parent().unwrap_or(&absolute);

    // SQLite spills large inserts and sorts to temporary files, and in a container only the
    // database's volume can be written. `temp_store = MEMORY` would need no folder, but would let
    // one query take all the memory. The setting holds for the whole process, whose databases are
    // all in one folder.
    let options = SqliteConnectOptions::new()
        .filename(path)
        .pragma(
            "temp_store_directory",
            string_literal(&folder.to_string_lossy()),
        )
        .busy_timeout(BUSY_TIMEOUT)
        .disable_statement_logging();
    Ok(options)
}

fn create_private_file(path: &Path) -> io::Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.create(true).append(true).open(path)?;
    Ok(())
}

/// Quotes text, because a pragma takes no bound parameters.
fn string_literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
