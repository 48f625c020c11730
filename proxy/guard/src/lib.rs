//! Finds personal data and blocked terms in bodies of any format, as the model would read them. It
//! does no I/O, and its time is linear in the size of a body.

mod blocklist;
mod detect;
mod escape;
mod fold;
mod redact;
mod stored;
mod walk;

pub use blocklist::Blocklist;
pub use detect::pattern;
pub use fold::fold;
pub use redact::{Found, Redaction, Redactor};
pub use walk::{Unreadable, texts};
