//! What every stage knows of the request that it works on.

use std::sync::Arc;

use http::HeaderMap;
use penstock_engine::Engine;

use crate::auth::{Principal, Subject};
use crate::completion::Completion;
use crate::config::ActiveConfig;
use crate::proxy::Proxy;
use crate::recorder::RequestRecorder;
use crate::stages::guards::ScopeAttributes;

/// A request whose caller is not known yet. Authentication turns it into a [`RequestContext`].
pub(crate) struct Arrival<'a> {
    pub proxy: &'a Proxy,
    pub config: &'a ActiveConfig,
    /// The caller, if another part of the program has already authenticated it.
    pub signed_in: Option<&'a Subject>,
    pub path: &'a str,
    pub completion: &'a Arc<Completion>,
    pub response_headers: &'a mut HeaderMap,
}

pub(crate) struct RequestContext<'a> {
    pub proxy: &'a Proxy,
    /// A request keeps the configuration that it started with.
    pub config: &'a ActiveConfig,
    pub principal: Principal<'a>,
    pub initiator: Initiator<'a>,
    /// The path that the caller asked for. A subrequest has its parent's.
    pub path: &'a str,
    /// The same without a Provider's prefix or a version, if it is an API that takes a model.
    pub api_path: Option<&'a str>,
    /// It holds what has to happen when the request ends.
    pub completion: &'a Arc<Completion>,
    /// These are added to the response, whether that is a reply or an error.
    pub response_headers: &'a mut HeaderMap,
}

/// Says who has decided that a call is made.
#[derive(Clone, Copy)]
pub(crate) enum Initiator<'a> {
    /// The principal itself has.
    Caller,
    /// The Gateway's policy has, on the principal's behalf. The call is a subrequest.
    Gateway {
        /// The Route that takes the call, whatever its model.
        route: Option<&'a str>,
    },
}

impl<'a> RequestContext<'a> {
    pub fn recorder(&self) -> &'a RequestRecorder {
        &self.completion.recorder
    }

    /// Returns the engine, set to report to this request's completion. Call it once, at dispatch.
    pub fn engine(&self) -> Engine {
        self.recorder().start_dispatch();
        self.proxy.engine.with_hooks(self.completion.clone())
    }

    /// Returns what the policy's PII scopes match on.
    pub fn scope_attributes(&self) -> ScopeAttributes<'a> {
        ScopeAttributes {
            api_path: self.api_path,
            ..ScopeAttributes::of(self.principal, self.path)
        }
    }
}
