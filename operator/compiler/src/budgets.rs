//! Remembers the alerts that proxies have raised, and the keys that a spent budget has revoked.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::jiff::Timestamp;
use penstock_crds::Kind;
use penstock_snapshot::{LimitAlert, LimitSubject, Limits, LimitsReport};
use serde::{Deserialize, Serialize};

use crate::build::Scope;
use crate::configuration::Configuration;
use crate::keys::revision_of;
use crate::{Problem, Reason, State};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Budgets {
    /// Each is acted on once, and forgotten a day after its period.
    announced: BTreeSet<LimitAlert>,
    /// The revocations, by the key's name.
    revoked: BTreeMap<String, Revocation>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Revocation {
    breach: LimitAlert,
    /// The key's `rotation.revision` at the time.
    revision: u64,
}

impl Budgets {
    /// Returns what to remember next, and the alerts that are new.
    pub fn update(
        &self,
        report: &LimitsReport,
        served: &Configuration,
        scope: &Scope<'_>,
        now: Timestamp,
    ) -> (Self, Vec<LimitAlert>) {
        let is_recent = |alert: &LimitAlert| {
            alert
                .resets
                .is_none_or(|at| now.as_millisecond() < at + 86_400_000)
        };
        let new: Vec<_> = report
            .crossings
            .difference(&self.announced)
            .filter(|alert| is_recent(alert))
            .cloned()
            .collect();
        let revoking = |breach: &LimitAlert| match &breach.subject {
            LimitSubject::Project(name) => served
                .projects
                .get_key_value(name)
                .filter(|(_, project)| project.compiled.revoke_keys),
            _ => None,
        };
        let mut next = self.clone();
        for breach in new.iter().filter(|alert| alert.percent == 100) {
            // Not for a budget that has been raised since.
            let breached = revoking(breach).filter(|(_, project)| {
                project.compiled.limits.amounts.get(&breach.limit) == Some(&breach.amount)
            });
            let Some((project, _)) = breached else {
                continue;
            };
            for key in scope
                .of_kind(Kind::GatewayKey)
                .filter(|key| key.written["project"] == **project)
            {
                next.revoked.insert(
                    key.name().to_owned(),
                    Revocation {
                        breach: breach.clone(),
                        revision: revision_of(key),
                    },
                );
            }
        }
        next.revoked
            .retain(|name, Revocation { breach, revision }| {
                revoking(breach).is_some()
                    && scope
                        .get(Kind::GatewayKey, name)
                        .is_some_and(|key| revision_of(key) <= *revision)
            });
        next.announced.extend(new.iter().cloned());
        next.announced.retain(is_recent);
        (next, new)
    }

    /// Returns why this key is revoked, if it is.
    pub fn revocation(&self, key: &str) -> Option<Problem> {
        let Revocation { breach, revision } = self.revoked.get(key)?;
        let message = format!(
            "revoked, as {breach}; to reinstate it, set spec.rotation.revision to {}",
            revision + 1
        );
        Some(Problem {
            reason: Reason::BudgetBreached,
            ..Problem::invalid("", message)
        })
    }
}

impl State {
    fn limits(&self) -> impl Iterator<Item = &Limits> {
        let policy = &self.configuration.policy.compiled.limits;
        let of_projects = self
            .configuration
            .projects
            .values()
            .map(|project| &project.compiled.limits);
        let of_keys = self.keys.values().map(|key| &key.compiled.limits);
        [&policy.per_key, &policy.per_project]
            .into_iter()
            .chain(policy.environments.values())
            .chain(of_projects)
            .chain(of_keys)
    }

    /// Returns whether each proxy counts on its own, and in memory.
    pub fn has_unshared_limits(&self) -> bool {
        self.services.redis.is_none() && self.limits().any(|limits| !limits.amounts.is_empty())
    }

    /// Returns whether the proxies' [`LimitsReport`] can have anything in it.
    pub fn needs_limits_report(&self) -> bool {
        self.services.redis.is_some()
            || self.services.storage.is_some()
            || self.limits().any(|limits| !limits.alert_at.is_empty())
    }
}
