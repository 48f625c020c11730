//! The configuration that decides where a call goes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{
    BaseUrl, Cache, Canary, Firewall, Header, ModelPattern, Pii, PolicyLimits, Price, Project,
    SecretKey, SemanticCache, Services, SignIn, Upstream, is_default,
};

/// The released configuration, with every default and reference resolved.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Routing {
    pub policy: Policy,
    pub providers: BTreeMap<String, Provider>,
    pub routes: BTreeMap<String, Route>,
    pub functions: BTreeMap<String, Function>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub projects: BTreeMap<String, Project>,
    /// The Release that this is served under.
    pub release: Option<String>,
    /// The ids of the credentials that exist. A proxy waits for these, and leaves out a target that
    /// needs another.
    pub credentials: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub canary: Option<Box<Canary>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub services: Services,
}

impl Routing {
    /// Returns every Secret value that the configuration refers to.
    pub fn secret_keys(&self) -> BTreeSet<&SecretKey> {
        let mut keys = BTreeSet::new();
        keys.extend(self.providers.values().flat_map(Provider::secret_keys));

        let route_steps = self.routes.values().flat_map(|route| &route.steps);
        let function_steps = self.functions.values().flat_map(|function| &function.steps);
        let targets = route_steps
            .chain(function_steps)
            .flat_map(|step| &step.targets);
        keys.extend(targets.filter_map(|target| target.credential.as_ref()));

        if let Some(salt) = &self.policy.pii.salt {
            keys.insert(salt);
        }
        if let Some(cache) = &self.policy.cache
            && let Some(key) = &cache.encryption_key
        {
            keys.insert(key);
        }
        keys.extend(self.services.secret_keys());
        if let Some(canary) = &self.canary {
            keys.extend(canary.routing.secret_keys());
        }
        keys
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Policy {
    pub key_required: bool,
    pub key_header: Header,
    pub default_provider: Option<String>,
    pub timeout: Duration,
    pub stream_idle_timeout: Duration,
    pub max_request_size: usize,
    pub max_retries: u32,
    pub backoff_base: Duration,
    pub allowed_hosts: Vec<BaseUrl>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub limits: PolicyLimits,
    /// The price of a model that has none. What it gives is an estimate.
    #[serde(default, skip_serializing_if = "is_default")]
    pub default_price: Option<Price>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub logging: Logging,
    #[serde(default, skip_serializing_if = "is_default")]
    pub pii: Pii,
    #[serde(default, skip_serializing_if = "is_default")]
    pub firewall: Firewall,
    #[serde(default, skip_serializing_if = "is_default")]
    pub cache: Option<Cache>,
    /// Set while this stands in for a policy with guards or limits that has never been valid. No
    /// call is served then.
    #[serde(default, skip_serializing_if = "is_default")]
    pub withheld: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            key_required: true,
            key_header: Header::GATEWAY_KEY,
            default_provider: None,
            timeout: Duration::from_secs(600),
            stream_idle_timeout: Duration::from_secs(300),
            max_request_size: 32 << 20,
            max_retries: 2,
            backoff_base: Duration::from_millis(500),
            allowed_hosts: Vec::new(),
            limits: PolicyLimits::default(),
            default_price: None,
            logging: Logging::default(),
            pii: Pii::default(),
            firewall: Firewall::default(),
            cache: None,
            withheld: false,
        }
    }
}

/// What goes into the request log, where there is one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Logging {
    pub disabled: bool,
    /// How many bytes of each body are kept. `None` keeps no bodies.
    pub capture: Option<usize>,
}

/// What a Route or Function changes about the policy's retries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Retry {
    pub max_retries: Option<u32>,
    pub backoff_base: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Provider {
    pub upstream: Upstream,
    #[serde(default, skip_serializing_if = "is_default")]
    pub credential: Option<SecretKey>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ca: Option<SecretKey>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub sign_in: Option<SignIn>,
    /// Whether direct calls use the stored credential in place of the caller's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub managed: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub route_prefix: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub fallback: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub suspended: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub models: Vec<String>,
    /// The prices by model, in place of the built-in table's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub prices: BTreeMap<String, Price>,
}

impl Provider {
    /// Returns every Secret value that it refers to.
    pub fn secret_keys(&self) -> impl Iterator<Item = &SecretKey> {
        // No `..` here: a new field must say whether it refers to a Secret.
        let Self {
            credential,
            ca,
            sign_in,
            upstream: _,
            managed: _,
            route_prefix: _,
            fallback: _,
            suspended: _,
            models: _,
            prices: _,
        } = self;
        credential
            .iter()
            .chain(ca)
            .chain(sign_in.iter().flat_map(|sign_in| &sign_in.keys))
    }

    /// Returns whether a direct call fails without the caller's own credential.
    pub fn needs_callers_credential(&self) -> bool {
        !self.managed && self.upstream.type_.needs_credential()
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    /// The one project whose traffic it takes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub project: Option<String>,
    pub endpoint: Endpoint,
    pub models: Vec<ModelPattern>,
    pub steps: Vec<Step>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub retry: Retry,
    #[serde(default, skip_serializing_if = "is_default")]
    pub semantic: Option<SemanticCache>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Function {
    /// The one project that can call it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub project: Option<String>,
    pub endpoint: Endpoint,
    pub steps: Vec<Step>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub retry: Retry,
    #[serde(default, skip_serializing_if = "is_default")]
    pub semantic: Option<SemanticCache>,
}

/// A kind of call, whatever its wire format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, Serialize)]
pub enum Endpoint {
    Chat,
    Embeddings,
    AudioSpeech,
    AudioTranscription,
    ImageGeneration,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Step {
    pub strategy: Strategy,
    pub targets: Vec<Target>,
}

/// The order in which a step's targets are tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[non_exhaustive]
pub enum Strategy {
    /// Targets are tried as they are listed.
    Fallback,
    /// Targets are tried in a random order, by weight.
    Weighted,
    /// Targets are tried as they are listed, starting one further each time.
    RoundRobin,
    /// A target is chosen by weight, and is always the same for one user or session.
    Experiment,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Target {
    pub provider: String,
    pub weight: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub model: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub credential: Option<SecretKey>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub timeout: Option<Duration>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub variant: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub params: Map<String, Value>,
}
