//! The request log: one [`Record`] for each request, in SQLite, Postgres or ClickHouse.
//!
//! [`Ledger::record`] only queues. A thread writes batches, spools them to disk while the store is away, and replays
//! them. The queries are methods of [`Store`], and are written once for all three.

mod filter;
mod ledger;
mod note;
mod reach;
mod record;
mod rollup;
mod row;
mod search;
mod spool;
mod store;
mod totals;
pub mod transcript;
mod writer;

pub use filter::{Dimension, Filter};
pub use ledger::{Ledger, Redact, Settings};
pub use note::{Note, Verdict};
pub use record::*;
pub use store::{Address, Error, PostgresPool, PostgresServer, Store, sqlite_options};
pub use totals::{Group, Grouping, Ranking, Totals, step_start};

/// Lengths of time, in milliseconds, as all times in the log are.
pub const HOUR: i64 = 3_600_000;
pub const DAY: i64 = 24 * HOUR;

/// Milliseconds since 1970.
pub fn now() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}
