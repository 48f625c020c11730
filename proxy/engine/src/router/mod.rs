//! Finds the pool for a request in a compiled configuration. This is how the proxy uses the engine.

mod build;
mod condition;
mod explain;
mod hosts;
mod models;
mod resolve;
mod tenant;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

pub use condition::Condition;
pub use explain::{Explained, ExplainedTarget};
use penstock_snapshot::{self as snapshot, Endpoint, ModelPattern};
pub use resolve::{Query, Resolution, Rule};
pub use tenant::Tenant;

use crate::{Api, Credential, Pool, Provider, Target};

/// A configuration, indexed for lookups. It never changes; a new snapshot makes a new router.
#[derive(Debug)]
pub struct Router {
    providers: BTreeMap<String, Direct>,
    /// The Providers that list each model, by name.
    listed: HashMap<String, Vec<String>>,
    /// Each `routePrefix` with its Provider, the longest first.
    prefixes: Vec<(String, String)>,
    routes: HashMap<String, Named>,
    functions: HashMap<String, Named>,
    /// The Routes that claim each exact model.
    exact: HashMap<String, Vec<String>>,
    /// The shared Routes that claim each wildcard, the most specific first.
    wildcards: Vec<(ModelPattern, String)>,
    /// The same for each project's own.
    own_wildcards: HashMap<String, Vec<(ModelPattern, String)>>,
    /// Every account that may hold a stored response.
    accounts: Arc<Pool>,
    default_provider: Option<String>,
    allowed_hosts: Vec<Arc<Provider>>,
}

/// A Provider, for requests that no Route or Function takes.
#[derive(Debug)]
struct Direct {
    settings: snapshot::Provider,
    provider: Arc<Provider>,
    /// Its own credential, whatever its mode.
    stored: Credential,
    /// `None` while it is suspended or lacks a Secret.
    target: Option<Target>,
    /// With its fallbacks.
    pool: Arc<Pool>,
}

/// A Route or a Function.
#[derive(Debug)]
struct Named {
    /// The one project that it exists for.
    project: Option<String>,
    endpoint: Endpoint,
    pool: Arc<Pool>,
}

impl Router {
    pub(crate) fn credentials(&self) -> impl Iterator<Item = &Credential> {
        self.providers.values().map(|direct| &direct.stored)
    }
}

/// Returns the kind of call that an operation is, as [`Api::endpoint`] does.
pub fn endpoint_of(api: Api) -> Endpoint {
    api.endpoint()
}
