//! Targets, and the order in which a request tries them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use http::HeaderValue;
use penstock_snapshot::Policy;
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::credential::fingerprint;
use crate::{Credential, Metadata, Provider, Scopes, Strategy};

/// A model at a provider.
#[derive(Clone, Debug)]
pub struct Target {
    pub(crate) provider: Arc<Provider>,
    pub(crate) model: Option<String>,
    pub(crate) credential: Credential,
    pub(crate) weight: u32,
    pub(crate) timeout: Option<Duration>,
    pub(crate) variant: Option<Arc<str>>,
    /// Names with their values as JSON.
    pub(crate) params: Vec<(String, String)>,
}

impl Target {
    /// The request's own model at this provider, with no credential and a weight of 1.
    pub fn new(provider: impl Into<Arc<Provider>>) -> Self {
        let (provider, credential) = (provider.into(), Credential::none());
        Self {
            provider,
            model: None,
            credential,
            weight: 1,
            timeout: None,
            variant: None,
            params: Vec::new(),
        }
    }

    /// Asks for this model, whatever the request names.
    pub fn model(mut self, model: impl Into<String>) -> Self {
        self.model = Some(model.into());
        self
    }

    /// Presents this credential.
    pub fn credential(mut self, credential: Credential) -> Self {
        self.credential = credential;
        self
    }

    /// Its share under [`Strategy::Weighted`] and [`Strategy::Experiment`], where 0 sends it nothing.
    pub fn weight(mut self, weight: u32) -> Self {
        self.weight = weight;
        self
    }

    /// How long an attempt waits for the reply to start. It overrides the model's, the provider's and the pool's.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Names it as an arm of an experiment.
    pub fn variant(mut self, name: &str) -> Self {
        self.variant = Some(name.into());
        self
    }

    /// Replaces or adds a top-level field of each request, such as `temperature`.
    pub fn param(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        let name = name.into();
        self.params.retain(|(other, _)| *other != name);
        self.params.push((name, value.into().to_string()));
        self
    }

    /// The model's name before the provider's mapping, and after it.
    pub(crate) fn model_names<'a>(
        &'a self,
        requested: Option<&'a str>,
    ) -> (Option<&'a str>, Option<&'a str>) {
        let upstream = self.provider.upstream();
        let named = self
            .model
            .as_deref()
            .or(requested)
            .or(upstream.default_model.as_deref());
        (
            named,
            named.map(|name| {
                upstream
                    .model_mapping
                    .get(name)
                    .map_or(name, String::as_str)
            }),
        )
    }

    pub(crate) fn is_admitted(&self, scopes: Option<&Scopes>, requested: Option<&str>) -> bool {
        scopes.is_none_or(|scopes| {
            let (named, sent) = self.model_names(requested);
            [named, sent]
                .into_iter()
                .any(|model| scopes.admit_target(self.provider.name(), model))
        })
    }

    /// Tells it from the other targets of its pool.
    pub(crate) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    pub(crate) fn own_timeout(&self, requested: Option<&str>) -> Option<Duration> {
        let upstream = self.provider.upstream();
        let (named, sent) = self.model_names(requested);
        let of_model = || {
            [named, sent]
                .into_iter()
                .find_map(|name| upstream.model_timeouts.get(name?).copied())
        };
        self.timeout.or_else(of_model).or(upstream.timeout)
    }

    /// What its health is kept under.
    pub(crate) fn health_id(
        &self,
        requested: Option<&str>,
        callers: &[HeaderValue],
        counts: bool,
    ) -> u64 {
        fingerprint((
            self.provider.id,
            self.credential.fingerprints(),
            callers,
            self.model_names(requested).1,
            counts,
        ))
    }

    /// Identifies the provider's account that this target uses.
    pub(crate) fn account(&self) -> u64 {
        fingerprint((self.provider.id, self.credential.fingerprints().0))
    }
}

/// A chain of steps, each a group of targets with a strategy. A request goes on until one target answers.
#[derive(Clone, Debug)]
pub struct Pool {
    pub(crate) name: Option<Arc<str>>,
    pub(crate) steps: Vec<Step>,
    pub(crate) max_retries: u32,
    pub(crate) backoff_base: Duration,
    pub(crate) timeout: Duration,
    pub(crate) idle_timeout: Duration,
    pub(crate) metadata: Metadata,
}

#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub strategy: Strategy,
    pub targets: Vec<Target>,
    turn: Arc<AtomicUsize>,
}

impl Pool {
    /// A pool of one step, with 2 retries from 500 ms, a timeout of 10 minutes and an idle timeout of 5.
    pub fn new(strategy: Strategy, targets: impl IntoIterator<Item = Target>) -> Self {
        Self::empty(&Policy::default()).then(strategy, targets)
    }

    pub(crate) fn empty(policy: &Policy) -> Self {
        Self {
            name: None,
            steps: Vec::new(),
            max_retries: policy.max_retries,
            backoff_base: policy.backoff_base,
            timeout: policy.timeout,
            idle_timeout: policy.stream_idle_timeout,
            metadata: Metadata::new(),
        }
    }

    /// Adds a step that is tried when all the targets before it have failed.
    pub fn then(mut self, strategy: Strategy, targets: impl IntoIterator<Item = Target>) -> Self {
        let by_weight = matches!(strategy, Strategy::Weighted | Strategy::Experiment);
        let targets = targets
            .into_iter()
            .filter(|target| target.weight > 0 || !by_weight)
            .collect();
        self.steps.push(Step {
            strategy,
            targets,
            turn: Arc::default(),
        });
        self
    }

    /// How many more times the targets are gone through, and the wait before the first of those passes.
    pub fn retry(mut self, max_retries: u32, backoff_base: Duration) -> Self {
        (self.max_retries, self.backoff_base) = (max_retries, backoff_base);
        self
    }

    /// How long an attempt waits for the reply to start, unless its target, model or provider says otherwise.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// How long a reply may be silent once it has started.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = timeout;
        self
    }

    /// Adds a tag to the report of each request.
    pub fn metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.metadata.insert(key.into(), value.into());
        self
    }

    /// The provider of each target.
    pub fn providers(&self) -> impl Iterator<Item = &Provider> {
        self.targets().map(|target| &*target.provider)
    }

    pub(crate) fn targets(&self) -> impl Iterator<Item = &Target> {
        self.steps.iter().flat_map(|step| &step.targets)
    }

    /// The targets that `fits` keeps, in the order that one request tries them. `user` is asked only by an experiment.
    pub(crate) fn order(
        &self,
        fits: impl Fn(&Target) -> bool,
        user: impl Fn() -> Option<String>,
    ) -> Vec<&Target> {
        let mut order = Vec::new();
        for step in &self.steps {
            let start = order.len();
            order.extend(step.targets.iter().filter(|target| fits(target)));
            let targets = &mut order[start..];
            match step.strategy {
                _ if targets.len() < 2 => {}
                Strategy::RoundRobin => {
                    targets.rotate_left(step.turn.fetch_add(1, Ordering::Relaxed) % targets.len())
                }
                Strategy::Weighted => race(targets, |_| fastrand::u64(..)),
                Strategy::Experiment => match user() {
                    Some(user) => race(targets, |target| self.draw(target, &user)),
                    None => race(targets, |_| fastrand::u64(..)),
                },
                _ => {}
            }
        }
        order
    }

    /// The same number on every replica and in every version; changing this would move users between variants.
    fn draw(&self, target: &Target, user: &str) -> u64 {
        let unnamed = || {
            format!(
                "{}::{}",
                target.provider.name(),
                target.model.as_deref().unwrap_or_default()
            )
        };
        let variant = target
            .variant
            .as_deref()
            .map_or_else(unnamed, str::to_owned);
        let hash =
            Sha256::digest([self.name.as_deref().unwrap_or_default(), &variant, user].join("\n"));
        hash[..8]
            .iter()
            .fold(0, |number, byte| number << 8 | u64::from(*byte))
    }
}

/// Weighted rendezvous: each target draws an exponential time at the rate of its weight, and the earliest goes first.
/// Shares follow the weights, and a change of one weight moves only the users that it must.
fn race(targets: &mut [&Target], draw: impl Fn(&Target) -> u64) {
    targets.sort_by_cached_key(|target| {
        let uniform = ((draw(target) >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        // Positive floats order like their bits.
        (-uniform.ln() / f64::from(target.weight)).to_bits()
    });
}
