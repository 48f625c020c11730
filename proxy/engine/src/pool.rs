//! Targets, and the order in which a request tries them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use http::HeaderValue;
use penstock_snapshot::Policy;
use serde_json::Value;

use crate::credential::{fingerprint, stable_hash};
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
    /// The top-level fields to set in each request, as names with JSON values.
    pub(crate) params: Vec<(String, String)>,
}

/// A model's name before and after the provider's `modelMapping`.
#[derive(Clone, Copy)]
pub(crate) struct ModelNames<'a> {
    pub original: Option<&'a str>,
    /// The name that is sent to the provider.
    pub mapped: Option<&'a str>,
}

impl ModelNames<'_> {
    /// Looks up a setting under the original name, and then under the mapped one.
    pub fn look_up<T>(self, get: impl Fn(&str) -> Option<T>) -> Option<T> {
        get(self.original?).or_else(|| get(self.mapped?))
    }
}

impl Target {
    /// Creates a target for the request's own model at this provider, with no credential and a
    /// weight of 1.
    pub fn new(provider: impl Into<Arc<Provider>>) -> Self {
        Self {
            provider: provider.into(),
            model: None,
            credential: Credential::none(),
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

    /// Sets its share under [`Strategy::Weighted`] and [`Strategy::Experiment`], where 0 sends it
    /// nothing.
    pub fn weight(mut self, weight: u32) -> Self {
        self.weight = weight;
        self
    }

    /// Sets how long an attempt waits for the reply to start. It overrides the model's, the
    /// provider's and the pool's.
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

    /// Returns the names of the model that this target asks for, given the one that the request
    /// names.
    pub(crate) fn model_names<'a>(&'a self, requested: Option<&'a str>) -> ModelNames<'a> {
        let upstream = self.provider.upstream();
        let default = upstream.default_model.as_deref();
        let original = self.model.as_deref().or(requested).or(default);
        let mapped = original.map(|name| match upstream.model_mapping.get(name) {
            Some(mapped) => mapped.as_str(),
            None => name,
        });
        ModelNames { original, mapped }
    }

    /// Returns whether the scopes admit this target under either name of its model.
    pub(crate) fn is_admitted(&self, scopes: Option<&Scopes>, requested: Option<&str>) -> bool {
        let Some(scopes) = scopes else {
            return true;
        };
        let provider = self.provider.name();
        let names = self.model_names(requested);
        scopes.admit_target(provider, names.original) || scopes.admit_target(provider, names.mapped)
    }

    /// Returns a number that tells this target from the other targets of its pool.
    pub(crate) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Returns the timeout of the target, or else of its model, or else of its provider.
    pub(crate) fn own_timeout(&self, requested: Option<&str>) -> Option<Duration> {
        if self.timeout.is_some() {
            return self.timeout;
        }
        let upstream = self.provider.upstream();
        let names = self.model_names(requested);
        let of_model = names.look_up(|name| upstream.model_timeouts.get(name).copied());
        of_model.or(upstream.timeout)
    }

    /// Returns the key of this target in the health table. Counting tokens has limits of its own,
    /// and so a key of its own.
    pub(crate) fn health_id(
        &self,
        requested: Option<&str>,
        caller_identity: &[HeaderValue],
        counts_tokens: bool,
    ) -> u64 {
        fingerprint((
            self.provider.id,
            self.credential.fingerprints(),
            caller_identity,
            self.model_names(requested).mapped,
            counts_tokens,
        ))
    }

    /// Identifies the provider's account that this target uses.
    pub(crate) fn account(&self) -> u64 {
        fingerprint((self.provider.id, self.credential.fingerprints().account))
    }
}

/// A chain of steps, each a group of targets with a strategy. A request goes on until one target
/// answers.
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
    /// Creates a pool of one step, with 2 retries from 500 ms, a timeout of 10 minutes and an idle
    /// timeout of 5.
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

    /// Sets how many more times the targets are gone through, and the wait before the first of
    /// those passes.
    pub fn retry(mut self, max_retries: u32, backoff_base: Duration) -> Self {
        self.max_retries = max_retries;
        self.backoff_base = backoff_base;
        self
    }

    /// Sets how long an attempt waits for the reply to start, unless its target, model or provider
    /// says otherwise.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sets how long a reply may be silent once it has started.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = timeout;
        self
    }

    /// Adds a tag to the report of each request.
    pub fn metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.metadata.insert(key.into(), value.into());
        self
    }

    /// Returns the provider of each target.
    pub fn providers(&self) -> impl Iterator<Item = &Provider> {
        self.targets().map(|target| &*target.provider)
    }

    pub(crate) fn targets(&self) -> impl Iterator<Item = &Target> {
        self.steps.iter().flat_map(|step| &step.targets)
    }

    /// Returns the targets that `is_eligible` keeps, in the order that one request tries them. Only
    /// an experiment calls `user`.
    pub(crate) fn order(
        &self,
        is_eligible: impl Fn(&Target) -> bool,
        user: impl Fn() -> Option<String>,
    ) -> Vec<&Target> {
        let mut order = Vec::new();
        for step in &self.steps {
            let start = order.len();
            order.extend(step.targets.iter().filter(|target| is_eligible(target)));
            let targets = &mut order[start..];
            if targets.len() < 2 {
                continue;
            }

            match step.strategy {
                Strategy::RoundRobin => {
                    let turn = step.turn.fetch_add(1, Ordering::Relaxed);
                    targets.rotate_left(turn % targets.len());
                }
                Strategy::Weighted => shuffle_by_weight(targets, |_| fastrand::u64(..)),
                Strategy::Experiment => match user() {
                    Some(user) => {
                        shuffle_by_weight(targets, |target| self.user_hash(target, &user))
                    }
                    None => shuffle_by_weight(targets, |_| fastrand::u64(..)),
                },
                _ => {}
            }
        }
        order
    }

    /// Hashes a user with a target. The number is the same on every replica and in every version,
    /// since a change would move users between variants.
    fn user_hash(&self, target: &Target, user: &str) -> u64 {
        let variant = match target.variant.as_deref() {
            Some(variant) => variant.to_owned(),
            None => {
                let model = target.model.as_deref().unwrap_or_default();
                format!("{}::{model}", target.provider.name())
            }
        };
        let pool = self.name.as_deref().unwrap_or_default();
        stable_hash(&[pool, &variant, user].join("\n"))
    }
}

/// Orders targets by weighted rendezvous hashing: each target draws an exponential time at the rate
/// of its weight, and the earliest goes first. Shares follow the weights, and a change of one
/// weight moves only the users that it must.
fn shuffle_by_weight(targets: &mut [&Target], draw: impl Fn(&Target) -> u64) {
    targets.sort_by_cached_key(|target| {
        let uniform = ((draw(target) >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        // Positive floats order like their bits.
        (-uniform.ln() / f64::from(target.weight)).to_bits()
    });
}
