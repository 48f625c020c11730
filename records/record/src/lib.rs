//! What a request leaves behind: its [`Record`], and the dialogue in its captured bodies.
//!
//! This crate does no I/O. `penstock-ledger` stores records, and `penstock-telemetry` exports them.

mod record;
pub mod transcript;

pub use record::{
    Attempt, Bodies, Detail, Feedback, Finding, MAX_ID, MAX_PROPERTIES, MAX_PROPERTY_NAME,
    MAX_TIME, Record, Redact, Source,
};

/// A minute in milliseconds, which is the unit of a record's time.
pub const MINUTE: i64 = 60_000;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;
pub const WEEK: i64 = 7 * DAY;

/// Returns the milliseconds since 1970.
pub fn now() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}
