//! The traffic listener: it authenticates a request, finds its targets, admits it, hands it to the engine and counts it.

mod admin;
mod alerts;
mod bill;
mod body;
mod budget_metrics;
mod caching;
mod caller;
mod canary;
mod capacity;
mod classifier;
mod conditions;
mod errand;
mod guards;
mod journal;
mod keeper;
mod labels;
mod limits;
mod listener;
mod lookout;
mod metrics;
mod models;
mod operation;
mod proxy;
mod serve;
mod served;
mod tenancy;
mod visitor;

pub use admin::{admin_routes, metrics_reply};
pub use labels::{charge, without_tokens};
pub use listener::{Drain, Means, listen};
pub use penstock_meter::Standing;
pub use proxy::{Home, Proxy};
pub use served::Served;
pub use tenancy::accounts::Account;
pub use visitor::Visitor;
