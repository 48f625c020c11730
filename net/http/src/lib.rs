//! The HTTP client with which Penstock calls a service that a resource names, such as ClickHouse,
//! an identity provider or a collector.
//!
//! It uses rustls with aws-lc-rs, follows no redirects, and honours `HTTPS_PROXY`, `HTTP_PROXY` and
//! `NO_PROXY`. Its errors never contain the URL, whose query may hold a credential.

mod client;
mod error;
mod tls;

pub use client::{HttpClient, HttpReply};
pub use error::HttpError;
pub use reqwest::RequestBuilder;
pub use tls::{Authorities, HttpVersions};
