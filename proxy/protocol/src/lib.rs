//! What LLM APIs look like on the wire: their paths, bodies, streams, errors and token counts. No
//! I/O.
//!
//! Only the fields that a gateway needs are read. Everything else stays the bytes that it came as.

mod api;
mod billing;
mod error;
mod frame;
mod json;
pub mod mock;
mod multipart;
mod payload;
mod skim;
pub mod state;
mod summary;
mod usage;
mod watch;

pub use api::{Api, Format, Metering};
pub use error::{Fault, error_body, error_event};
pub use frame::{Frame, Framer, Framing, MAX_FRAME, TooLong};
pub use payload::{BadPayload, Payload};
pub use summary::{ReplySummary, Summarizer};
pub use usage::{BillingDetails, ServiceTier, Usage};
pub use watch::{NotJson, Seen, Watcher};

/// Some clients and servers put this before UTF-8 text.
const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";
