//! The request log: one record for each request, in SQLite, Postgres or ClickHouse.
//!
//! [`Ledger::record`] only queues. A thread writes batches, spools them to disk while the store is
//! away, and replays them. The queries are methods of [`LogStore`], and are written once for all
//! three stores. What a column is stands in `columns.rs`.

mod columns;
mod detail;
mod filter;
mod histogram;
mod ledger;
mod queue_space;
mod rollup;
mod row;
mod scan;
mod schema;
mod search;
mod spool;
mod statement;
mod store;
mod totals;
mod writer;

pub use columns::{Dimension, LabelColumn};
pub use detail::{DetailCondition, GuardOutcome};
pub use filter::Filter;
pub use ledger::{Ledger, LedgerSettings};
pub use penstock_sql::{DatabaseAddress, Error};
pub use store::LogStore;
pub use totals::{Group, Grouping, Ranking, Totals, step_start};
