//! Describes what a request would do, without making it.

use std::time::Duration;

use penstock_translate::embeddings::Embeddings;
use penstock_translate::{Translation, Wire};

use super::Resolution;
use crate::driver::destination;
use crate::{Api, ProviderType, Strategy, Target};

/// What a request would do, without making it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Explained {
    /// Each step's strategy and targets.
    pub steps: Vec<(Strategy, Vec<ExplainedTarget>)>,
    /// How many more times the targets are gone through.
    pub max_retries: u32,
    /// The wait before the first retry.
    pub backoff_base: Duration,
    /// How long a reply may be silent.
    pub idle_timeout: Duration,
}

/// What one attempt would do.
#[derive(Debug)]
#[non_exhaustive]
pub struct ExplainedTarget {
    /// The Provider's name.
    pub provider: String,
    /// The Provider's name for the model.
    pub model: Option<String>,
    /// The arm of an experiment.
    pub variant: Option<String>,
    /// Its share, under a strategy that has shares.
    pub weight: u32,
    /// The final URL, without any credential; `None` for a Mock.
    pub url: Option<String>,
    /// Whether the request is translated to another format.
    pub translated: bool,
    /// How long the attempt waits for the reply to start.
    pub timeout: Duration,
    /// Whose credential it presents: `gateway's`, `caller's` or `no`.
    pub credential: &'static str,
    /// Why the request leaves it out, if it does.
    pub skipped: Option<&'static str>,
}

impl Resolution<'_> {
    /// Lists the targets in order, as the built-in drivers would call them.
    pub fn explain(&self, api: Api) -> Explained {
        let pool = self.pool;
        let mut steps = Vec::new();
        for step in &pool.steps {
            let targets = step
                .targets
                .iter()
                .map(|target| self.explain_target(target, api));
            steps.push((step.strategy, targets.collect()));
        }
        Explained {
            steps,
            max_retries: pool.max_retries,
            backoff_base: pool.backoff_base,
            idle_timeout: pool.idle_timeout,
        }
    }

    fn explain_target(&self, target: &Target, api: Api) -> ExplainedTarget {
        let provider = &target.provider;
        let requested = self.model.as_deref();
        let translated = provider.translates(api).is_some();

        let url = match provider.upstream().type_ {
            ProviderType::Mock => None,
            _ => Some(provider.url(&self.upstream_path(target, api)).into()),
        };
        let credential =
            if target.credential.secret().is_some() || target.credential.cloud().is_some() {
                "gateway's"
            } else if target.credential.is_callers() {
                "caller's"
            } else {
                "no"
            };
        let skipped = if !self.admits(target) {
            Some("the key's scopes do not admit it")
        } else if !provider.speaks(api) && !translated {
            Some("its format does not have this operation")
        } else {
            None
        };

        ExplainedTarget {
            provider: provider.name().to_string(),
            model: target.model_names(requested).mapped.map(str::to_owned),
            variant: target.variant.as_deref().map(str::to_owned),
            weight: target.weight,
            url,
            translated,
            timeout: target.own_timeout(requested).unwrap_or(self.pool.timeout),
            credential,
            skipped,
        }
    }

    /// Returns the path at which the target would be called, without the version segment.
    fn upstream_path(&self, target: &Target, api: Api) -> String {
        let wire = match target.provider.translates(api) {
            Some(wire) => wire,
            None if api == Api::Messages && target.provider.upstream().vertex => Wire::Anthropic,
            None => return api.path().into(),
        };
        let destination = destination(target, wire, self.model.as_deref());
        match api {
            Api::Embeddings => Embeddings::path(&destination),
            _ => Translation::path(&destination, false),
        }
    }
}
