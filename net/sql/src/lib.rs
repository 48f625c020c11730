//! Connections to SQLite and Postgres, for the request log and for the accounts.
//!
//! A [`SqlPool`] runs the same statement on either database. Its [`Row`]s are read by the names of
//! their columns, and a [`Schema`] brings its tables up to date.

mod address;
mod error;
mod migration;
mod pool;
mod postgres;
mod row;
mod sqlite;

pub use address::DatabaseAddress;
pub use error::{Error, with_timeout};
pub use migration::Schema;
pub use pool::{SqlPool, Transaction};
pub use postgres::{PostgresPool, PostgresServer};
pub use row::{Row, SqlValue};
pub use sqlite::sqlite_options;
