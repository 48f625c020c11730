//! What a request costs, and whether its key, project and environment may spend that.
//!
//! A [`Meter`] admits a request by reserving an estimate on each of its accounts, and the [`Ticket`] settles it on every
//! exit. Each process keeps its own running totals. With Redis it sends those totals, not increments, so sending them
//! again after a timeout, an outage or a restart of Redis counts nothing twice.

mod account;
mod connection;
mod counter;
mod link;
mod meter;
mod price;
mod saved;
mod script;
mod table;
mod vendor;

pub use account::{Allowance, Standing};
pub use connection::Connection;
pub use meter::{Meter, RedisSettings, Refusal, Spend, Ticket};
pub use price::cost;
pub use saved::Saved;
pub use table::Prices;
