//! Penstock's Kubernetes resource types, and the CustomResourceDefinitions that are generated from
//! them.
//!
//! A field's doc comment is what `kubectl explain` shows. Defaults are named there and applied by
//! the compiler: a default in the schema would leave GitOps tools reporting a difference for ever.

mod cache;
mod console;
mod definition;
mod deployment;
mod function;
mod gateway;
mod guards;
mod key;
mod kind;
mod limits;
mod project;
mod provider;
mod release;
mod route;
mod status;
mod storage;
mod telemetry;
mod values;

pub use cache::*;
pub use console::*;
pub use deployment::*;
pub use function::*;
pub use gateway::*;
pub use guards::*;
pub use key::*;
pub use kind::*;
pub use limits::*;
pub use project::*;
pub use provider::*;
pub use release::*;
pub use route::*;
pub use status::*;
pub use storage::*;
pub use telemetry::*;
pub use values::*;
