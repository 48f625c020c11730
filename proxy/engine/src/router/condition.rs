//! How the targets of a Route or Function are doing, for people to look at.

use std::time::Duration;

use super::{FUNCTION_PREFIX, Router};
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
    /// Returns the condition of a target, by the name that requests report for their pool, or
    /// `None` if it is left out of that pool. For a target without a model, it is the worst among
    /// the models that callers ask for.
    pub fn condition(
        &self,
        engine: &Engine,
        pool: &str,
        target: &penstock_snapshot::Target,
        asked_for: &[&str],
    ) -> Option<Condition> {
        let named = match pool.strip_prefix(FUNCTION_PREFIX) {
            Some(function) => self.functions.get(function)?,
            None => self.routes.get(pool)?,
        };
        let target = named.pool.targets().find(|built| {
            **built.provider.name() == *target.provider
                && built.model == target.model
                && built.variant.as_deref() == target.variant.as_deref()
        })?;

        let models = asked_for.iter().copied().map(Some).chain([None]);
        let health_ids = models.map(|model| target.health_id(model, &[], false));
        health_ids.map(|id| engine.health().condition(id)).max()
    }
}
