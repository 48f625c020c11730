//! Exports spans and metrics over OTLP.
//!
//! They are made from finished records on a thread of their own. So a request pays only for a copy
//! of its record, and for a look at the two ends of its reply.

mod application;
mod call;
mod collector;
mod context;
mod exchange;
mod exporter;
mod genai;
mod measurements;
mod metrics;
mod otlp;
mod queue;
mod server;
mod settings;
#[cfg(test)]
mod tests;
mod variables;

pub use call::ModelCall;
pub use context::TraceContext;
pub use queue::{FinishedRequest, Telemetry};
pub use server::ProviderServer;
pub use settings::TelemetrySettings;
