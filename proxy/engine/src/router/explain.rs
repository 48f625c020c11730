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
    /// The targets in order, as the built-in drivers would call them.
    pub fn explain(&self, api: Api) -> Explained {
        let pool = self.pool;
        let steps = pool.steps.iter().map(|step| {
            (
                step.strategy,
                step.targets.iter().map(|t| self.target(t, api)).collect(),
            )
        });
        Explained {
            steps: steps.collect(),
            max_retries: pool.max_retries,
            backoff_base: pool.backoff_base,
            idle_timeout: pool.idle_timeout,
        }
    }

    fn target(&self, target: &Target, api: Api) -> ExplainedTarget {
        let (provider, requested) = (&target.provider, self.model.as_deref());
        let wire = provider.translates(api);
        let path = wire
            .map(|wire| destination(target, wire, requested))
            .map_or(api.path().into(), |to| match api {
                Api::Embeddings => Embeddings::path(&to),
                _ => Translation::path(&to, false),
            });
        let vertex = || Translation::path(&destination(target, Wire::Anthropic, requested), false);
        let path = if api == Api::Messages && wire.is_none() && provider.upstream().vertex {
            vertex()
        } else {
            path
        };
        let skipped = [
            (!self.admits(target), "the key's scopes do not admit it"),
            (
                !provider.speaks(api) && wire.is_none(),
                "its format does not have this operation",
            ),
        ];
        ExplainedTarget {
            provider: provider.name().to_string(),
            model: target.model_names(requested).1.map(str::to_owned),
            variant: target.variant.as_deref().map(str::to_owned),
            weight: target.weight,
            url: (provider.upstream().type_ != ProviderType::Mock)
                .then(|| provider.url(&path).into()),
            translated: wire.is_some(),
            timeout: target.own_timeout(requested).unwrap_or(self.pool.timeout),
            credential: match target.credential.secret() {
                Some(_) => "gateway's",
                None if target.credential.cloud().is_some() => "gateway's",
                None if target.credential.is_callers() => "caller's",
                None => "no",
            },
            skipped: skipped
                .into_iter()
                .find_map(|(applies, why)| applies.then_some(why)),
        }
    }
}
