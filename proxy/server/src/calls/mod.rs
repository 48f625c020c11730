//! The kinds of call, and how a request becomes one.
//!
//! [`read`] turns an HTTP request into a [`ParsedRequest`], and the stage `route` turns that into a
//! [`Call`], which knows where it goes. Every later stage matches on `Call` without a catch-all.
//! So a new kind of call does not compile until each stage has said what it does with it.

mod models;
mod read;
mod subrequest;

use http::request::Parts;
use penstock_engine::{Passage, Pool, Request};
use penstock_snapshot::PiiMode;

pub(crate) use self::models::list_models;
pub(crate) use self::read::{PROVIDER_HEADER, callers_format, read};
pub(crate) use self::subrequest::Subrequest;
use crate::listener::RequestBody;
use crate::stages::cache::SemanticCache;

/// What a request asks for.
#[expect(
    clippy::large_enum_variant,
    reason = "the large variant is the usual one"
)]
pub(crate) enum ParsedRequest<'a> {
    Model(ModelRequest<'a>),
    Forward(Box<ForwardRequest<'a>>),
    ListModels { only: Option<&'a str> },
}

/// A request to an API that takes a model. Its body has been read.
pub(crate) struct ModelRequest<'a> {
    pub request: Request,
    /// The Provider whose `routePrefix` the path starts with.
    pub provider_in_path: Option<&'a str>,
    pub provider_in_header: Option<String>,
}

/// A request to any other path. Its body is never read, only passed on.
pub(crate) struct ForwardRequest<'a> {
    pub destination: ForwardDestination<'a>,
    pub head: Parts,
    pub body: RequestBody,
}

pub(crate) enum ForwardDestination<'a> {
    /// A path of this Provider's API, or else of the default Provider's.
    Provider { name: Option<String>, path: &'a str },
    /// The host and the path in `/gw/{host}{path}`.
    Host { host: &'a str, path: &'a str },
}

/// A request with the place that it goes to.
#[expect(
    clippy::large_enum_variant,
    reason = "the large variant is the usual one"
)]
pub(crate) enum Call<'a> {
    Model(ModelCall<'a>),
    Forward(Box<ForwardCall>),
    /// The proxy answers this itself: with all the caller's models, or with the one that is named.
    ListModels {
        only: Option<&'a str>,
    },
}

pub(crate) struct ModelCall<'a> {
    pub request: Request,
    pub pool: &'a Pool,
    /// The strictest mode among the targets that the call may reach.
    pub pii_mode: PiiMode,
    pub semantic_cache: Option<&'a SemanticCache>,
}

pub(crate) struct ForwardCall {
    pub passage: Passage,
    pub pii_mode: PiiMode,
    pub head: Parts,
    pub body: RequestBody,
}
