//! The state that one compilation hands to the next.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use penstock_snapshot::{Canary, Key, Routing, Services, Snapshot};
use serde::{Deserialize, Serialize};

use crate::budgets::Budgets;
use crate::canary::{CanaryResult, RunningCanary};
use crate::configuration::{Configuration, Served};
use crate::digest::Specs;
use crate::history::{History, HistoryEntry};
use crate::pin::DigestWait;

/// What a gateway serves, and what the compiler must remember to decide what it serves next. It is
/// stored behind the snapshot's head and has the head's format version. It holds no credential.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct State {
    pub(crate) revision: u64,
    pub(crate) configuration: Arc<Configuration>,
    pub(crate) keys: BTreeMap<String, Served<Key>>,
    /// The ids of the credentials that exist.
    pub(crate) credentials: BTreeSet<String>,
    pub(crate) gate: GateMemory,
    #[serde(default, skip_serializing_if = "History::is_empty")]
    pub(crate) history: History,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) services: Services,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) budgets: Budgets,
}

/// What the release gate remembers from one compilation to the next.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct GateMemory {
    pub immediate: bool,
    /// The Release that traffic is served under.
    pub release: Option<String>,
    /// Releases that must not decide again, even if the newer one is deleted.
    pub superseded: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiting: Option<DigestWait>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(rename = "trial")]
    pub canary: Option<Box<RunningCanary>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(rename = "judgement")]
    pub canary_result: Option<CanaryResult>,
}

impl State {
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Returns the ids of the credentials that a proxy waits for before it serves this.
    pub fn credential_ids(&self) -> &BTreeSet<String> {
        &self.credentials
    }

    /// Returns the configurations that have been served, the oldest first.
    pub fn history(&self) -> &[HistoryEntry] {
        &self.history.entries
    }

    /// Returns the configuration that is served, as it was written.
    pub fn specs(&self) -> Specs {
        Specs::served(&self.configuration)
    }

    /// Returns the configuration in history that has this digest.
    pub fn recall(&self, digest: &str) -> Option<Specs> {
        self.history.find(digest, &self.specs())
    }

    /// Returns the id of the canary that is running, which the proxies' counts must have.
    pub fn canary_id(&self) -> Option<u64> {
        self.gate.canary.as_ref().map(|canary| canary.id)
    }

    /// Returns whether the two differ in anything that the release gate holds.
    pub fn differs_in_configuration(&self, other: &Self) -> bool {
        self.configuration != other.configuration || self.canary_id() != other.canary_id()
    }

    /// Returns what the proxies get.
    pub fn snapshot(&self) -> Snapshot {
        let keys = self.keys.values().map(|key| key.compiled.clone()).collect();
        Snapshot {
            revision: self.revision,
            routing: self.routing(),
            keys,
        }
    }

    pub(crate) fn routing(&self) -> Routing {
        let canary = self.gate.canary.as_ref().map(|canary| {
            let routing = self.routing_of(&canary.configuration, Some(canary.release.clone()));
            Box::new(Canary {
                trial: canary.id,
                percent: canary.percent,
                routing,
            })
        });
        Routing {
            canary,
            services: self.services.clone(),
            ..self.routing_of(&self.configuration, self.gate.release.clone())
        }
    }

    fn routing_of(&self, configuration: &Configuration, release: Option<String>) -> Routing {
        fn compiled<T: Clone>(served: &BTreeMap<String, Served<T>>) -> BTreeMap<String, T> {
            served
                .iter()
                .map(|(name, served)| (name.clone(), served.compiled.clone()))
                .collect()
        }
        let Configuration {
            policy,
            providers,
            routes,
            functions,
            projects,
        } = configuration;
        Routing {
            policy: policy.compiled.clone(),
            providers: compiled(providers),
            routes: compiled(routes),
            functions: compiled(functions),
            projects: compiled(projects),
            release,
            credentials: self.credentials.clone(),
            canary: None,
            services: Services::default(),
        }
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
