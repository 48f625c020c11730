//! Turns another gateway's configuration file into manifests. It does no I/O.
//!
//! Each format reads its file through a `source::Field`, which records what has been read. Whatever
//! has not been is listed in the end, so a field cannot be dropped in silence. A note's reason is a
//! constant, so it cannot quote a value.

mod address;
mod expansion;
mod format;
mod guards;
mod limits;
mod litellm;
mod names;
mod notes;
mod ongoingai;
mod output;
mod parse;
mod reasons;
mod secrets;
mod source;
mod storage;
mod to11;
mod unigateway;

use std::collections::{BTreeMap, BTreeSet};

pub use format::Format;
pub use notes::{Note, Outcome};
use serde_json::Value;

/// Looks up an environment variable. It is asked for addresses, regions and the like; a credential
/// is never copied.
pub type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// What a file became.
#[derive(PartialEq)]
pub struct Import {
    pub format: Format,
    /// The manifests are valid together. There are none if no provider could be imported; the notes
    /// say why.
    pub manifests: Vec<Value>,
    /// The notes are in the order of the file.
    pub notes: Vec<Note>,
    /// The keys that the manifests refer to and do not hold, by the name of their Secret.
    pub needed: BTreeMap<String, BTreeSet<String>>,
}

/// Why a file cannot be imported, and how to fix it.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

type Result<T, E = Error> = std::result::Result<T, E>;

/// Imports a file of any of the formats.
pub fn import(bytes: &[u8], environment: Environment<'_>) -> Result<Import> {
    let (syntax, document) = parse::document(bytes)?;
    let format = Format::of(syntax, &document)?;
    let tracker = source::ReadTracker::default();
    let root = tracker.root(&document);
    let mut output = output::Output::default();
    match format {
        Format::LiteLlm => litellm::import(&root, environment, &mut output),
        Format::UniGateway => unigateway::import(&root, &mut output),
        Format::To11 => to11::import(&root, &mut output),
        Format::OngoingAi => ongoingai::import(&root, &mut output),
    }?;
    reasons::explain(format, &root);
    Ok(Import {
        format,
        notes: notes::collect(&root),
        needed: output.secrets.needed(),
        manifests: output.finish()?,
    })
}
