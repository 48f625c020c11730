//! How SQLite files are opened, for the request log and for the accounts.

use std::path::Path;

use sqlx::ConnectOptions;
use sqlx::sqlite::SqliteConnectOptions;

use super::{Error, TIMEOUT};

/// How to open a SQLite file, which is made for its owner alone if there is none.
pub fn sqlite_options(path: &Path) -> Result<SqliteConnectOptions, Error> {
    let unwritable =
        |error| Error::Unavailable(format!("cannot write {}: {error}", path.display()));
    // Closing a file that SQLite has open would release this process's locks on it.
    if !path.exists() {
        crate::spool::private_file(path).map_err(unwritable)?;
    }
    let absolute = std::path::absolute(path).map_err(unwritable)?;
    let folder = absolute.parent().unwrap_or(&absolute);

    // SQLite spills large inserts and sorts to temporary files, and in a container only the database's volume can be
    // written. `temp_store = MEMORY` would need no folder, but would let one query take all the memory.
    // The setting holds for the whole process, whose databases are all in one folder.
    let options = SqliteConnectOptions::new()
        .filename(path)
        .pragma(
            "temp_store_directory",
            string_literal(&folder.to_string_lossy()),
        )
        .busy_timeout(TIMEOUT)
        .disable_statement_logging();
    Ok(options)
}

/// A pragma takes no bound parameters.
fn string_literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
