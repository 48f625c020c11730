//! What a request costs, and whether its key, project and environment may spend that.
//!
//! A [`Meter`] admits a request by holding an estimate on each of its accounts, and the [`Ticket`]
//! settles it on every exit.
//!
//! Each process keeps its own running totals. With Redis it sends those totals, and not increments.
//! So sending them again after a timeout, an outage or a restart of Redis counts nothing twice.

mod account;
mod admission;
mod counter;
mod meter;
mod price;
mod redis_sync;
mod saved;
mod script;
mod table;
mod vendor;

pub use account::{Allowance, LimitUsage};
pub use admission::{Refusal, Spend, Ticket};
pub use meter::Meter;
pub use price::cost;
pub use saved::SavedBudget;
pub use table::Prices;
