//! How the targets of a Route or Function are doing, for people to look at.

use std::time::Duration;

use super::Router;
use crate::Engine;

/// What one engine knows of a target, from the requests that it has sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    /// Nothing has gone wrong lately.
    Healthy,
    /// Its last attempts failed, this many of them.
    Failing(u32),
    /// It has asked for a pause, which lasts this much longer.
    Paused(Duration),
}

impl Router {
    /// The condition of a target, by the name that requests report for their pool; `None` if it is left out of that.
    /// For a target without a model, it is the worst among the models that callers ask for.
    pub fn condition(
        &self,
        engine: &Engine,
        pool: &str,
        target: &penstock_snapshot::Target,
        asked_for: &[&str],
    ) -> Option<Condition> {
        let named = pool
            .strip_prefix("function::")
            .map_or_else(|| self.routes.get(pool), |it| self.functions.get(it))?;
        let target = named.pool.targets().find(|it| {
            (&**it.provider.name(), &it.model, it.variant.as_deref())
                == (&*target.provider, &target.model, target.variant.as_deref())
        })?;
        let models = asked_for.iter().copied().map(Some).chain([None]);
        models
            .map(|model| {
                engine
                    .health()
                    .condition(target.health_id(model, &[], false))
            })
            .max()
    }
}
