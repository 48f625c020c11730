//! Finds the pool for a request in a compiled configuration. This is how the proxy uses the engine.

mod build;
mod condition;
mod explain;
mod hosts;
mod models;
mod pools;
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

/// A Function's pool is named with this before the Function's own name.
const FUNCTION_PREFIX: &str = "function::";

/// A configuration, indexed for lookups. It never changes; a new snapshot makes a new router.
#[derive(Debug)]
pub struct Router {
    providers: BTreeMap<String, IndexedProvider>,
    /// The Providers that list each model, by name.
    listed: HashMap<String, Vec<String>>,
    /// Each `routePrefix` with its Provider, the longest first.
    prefixes: Vec<(String, String)>,
    routes: HashMap<String, NamedPool>,
    functions: HashMap<String, NamedPool>,
    /// The Routes that claim each exact model.
    exact: HashMap<String, Vec<String>>,
    /// The shared Routes that claim each wildcard, the most specific first.
    wildcards: Vec<WildcardClaim>,
    /// Each project's own Routes that claim a wildcard, in the same order.
    own_wildcards: HashMap<String, Vec<WildcardClaim>>,
    /// Every account that may hold a stored response.
    accounts: Arc<Pool>,
    default_provider: Option<String>,
    allowed_hosts: Vec<Arc<Provider>>,
}

/// A Provider, for requests that no Route or Function takes.
#[derive(Debug)]
struct IndexedProvider {
    settings: snapshot::Provider,
    provider: Arc<Provider>,
    /// The Provider's own credential, whatever its mode.
    stored: Credential,
    /// The Provider as a target. This is `None` while it is suspended or lacks a Secret.
    target: Option<Target>,
    /// The Provider followed by its fallbacks.
    pool: Arc<Pool>,
}

/// A Route or a Function.
#[derive(Debug)]
struct NamedPool {
    /// The one project that it exists for.
    project: Option<String>,
    endpoint: Endpoint,
    pool: Arc<Pool>,
}

/// A Route's claim to the models that match a wildcard.
#[derive(Debug)]
struct WildcardClaim {
    pattern: ModelPattern,
    route: String,
}

impl Router {
    pub(crate) fn credentials(&self) -> impl Iterator<Item = &Credential> {
        self.providers.values().map(|indexed| &indexed.stored)
    }
}

/// Returns the kind of call that an operation is, as [`Api::endpoint`] does.
pub fn endpoint_of(api: Api) -> Endpoint {
    api.endpoint()
}
