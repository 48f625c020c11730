//! Spans and metrics over OTLP. They are made from finished records on a thread of their own, so a request pays for a
//! copy of its record and a look at the two ends of its reply.

mod call;
mod collector;
mod context;
mod exchange;
mod exporter;
mod genai;
mod metrics;
mod server;
mod settings;
mod spans;
mod variables;

pub use call::ModelCall;
pub use context::Context;
pub use exporter::{Observation, Telemetry};
pub use server::Server;
pub use settings::Settings;
