//! The process's own log: JSON lines on standard error.

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Starts the log. Dropping the guard writes the lines that are still queued.
pub fn init() -> WorkerGuard {
    // A thread of its own, which drops lines rather than let a full pipe stall requests.
    let (writer, guard) = NonBlockingBuilder::default().buffered_lines_limit(4096).finish(std::io::stderr());
    let level = std::env::var("RUST_LOG").ok().filter(|level| !level.is_empty()).and_then(|level| level.parse().ok());
    // Libraries log bodies and URLs at their other levels, and those may hold credentials.
    let filter =
        Targets::new().with_default(LevelFilter::OFF).with_target("penstock", level.unwrap_or(LevelFilter::INFO));
    let logs = tracing_subscriber::fmt::layer().json().flatten_event(true).with_target(false).with_writer(writer);
    tracing_subscriber::registry().with(logs).with(filter).init();
    guard
}
