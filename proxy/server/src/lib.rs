//! The proxy: it accepts connections, and takes each request through one pipeline of stages.
//!
//! Start reading at `pipeline.rs`.
//!
//! | Folder | Holds |
//! | --- | --- |
//! | `listener` | Ports, connections, workers, and the room that there is for them |
//! | `auth` | Who is calling, and for which tenant |
//! | `calls` | The kinds of call, and how a request becomes one |
//! | `stages` | What happens to a call, one module for each step |
//! | `recorder` | The record that a request leaves behind |
//! | `background` | Work that no request waits for |

mod auth;
mod background;
mod calls;
mod canary;
mod completion;
mod config;
mod context;
mod listener;
mod metrics;
mod pipeline;
mod proxy;
mod recorder;
mod services;
mod stages;
#[cfg(test)]
mod testing;

pub use auth::{
    AccountUsage, KeyEntry, OnLoopback, PROJECT_HEADER, Principal, Subject, Tenant, User,
    is_local_host,
};
pub use config::ActiveConfig;
pub use listener::{
    DEFAULT_IDLE_TIMEOUT, Drain, Peer, ResourceLimits, TrafficPorts, admin_routes, listen,
    metrics_reply, serve_routes, serve_routes_with_tls,
};
pub use proxy::{LocalStorage, Proxy};
pub use recorder::{record_usage, redact_gateway_tokens};
