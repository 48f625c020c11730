//! Turns resources into what a gateway serves. Resources, Secrets, the previous state and the time
//! go in; the next state, each resource's verdict and the children come out. It does no I/O, so the
//! operator, `penstock run` and `penstock validate` all get the same answers from it.

mod admission;
mod budgets;
mod build;
mod canary;
pub mod children;
mod claims;
pub mod cluster;
mod compile;
mod configuration;
mod digest;
mod gate;
mod history;
mod keys;
pub mod manifest;
mod pin;
mod problem;
mod release;
mod resource;
mod schema;
mod secrets;
mod state;
pub mod status;

pub use compile::{
    Compiled, Observed, Verdict, Verdicts, compile, compile_live, earliest, without_gateway,
};
pub use digest::Specs;
pub use gate::{gate_is_open, gate_is_shut};
pub use history::HistoryEntry;
pub use keys::{IssuedSecret, Tokens, new_token};
pub use penstock_crds::Spec;
pub use problem::{Problem, Reason, suggest};
pub use resource::{Resource, ResourceId};
pub use secrets::{Issued, Placeholders, Secrets};
pub use state::State;
