#![doc = include_str!("../README.md")]
#![warn(missing_docs)]

mod attempt;
mod body_reader;
mod cloud;
mod credential;
mod destination;
mod dispatch;
mod driver;
mod engine;
mod error;
mod event_forwarder;
mod forward;
mod headers;
mod health;
mod issuers;
mod pool;
mod provider;
mod redact;
mod reply;
mod report;
mod request;
pub mod router;
mod transport;
pub mod typed;

pub use attempt::Attempt;
pub use credential::Credential;
pub use driver::{Driver, HttpDriver, MockDriver};
pub use engine::{Builder, Engine};
pub use error::Error;
pub use forward::Passage;
pub use futures_util::future::BoxFuture;
pub use penstock_protocol::{Api, Format, Payload, Usage};
pub use penstock_snapshot::{
    Auth, BaseUrl, Cloud, Header, HeaderText, Invalid, ModelTraits, ProviderType, Scopes, Strategy,
    Upstream,
};
pub use pool::{Pool, Target};
pub use provider::Provider;
pub use reply::{Reply, ReplyBody};
pub use report::{AttemptReport, Hooks, Metadata, Outcome, Report};
pub use request::{Request, RequestId};
pub use transport::{Body, HttpRequest, HttpResponse, ReqwestTransport, Transport, Trust};
