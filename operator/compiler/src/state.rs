use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use penstock_snapshot::{
    Canary, Function, Key, Policy, Project, Provider, Route, Routing, Services, Snapshot,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::budgets::Budgets;
use crate::canary::{Judgement, Trial};
use crate::digest::Specs;
use crate::history::{Entry, History};
use crate::pin::Waiting;

/// What a gateway serves, and what the compiler must remember to decide what it serves next.
/// It is stored behind the snapshot's head and has the head's format version. It holds no credential.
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

/// The part that the release gate holds.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Configuration {
    pub policy: Served<Policy>,
    pub providers: BTreeMap<String, Served<Provider>>,
    pub routes: BTreeMap<String, Served<Route>>,
    pub functions: BTreeMap<String, Served<Function>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub projects: BTreeMap<String, Served<Project>>,
}

/// The last good version of a resource.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Served<T> {
    pub spec: Arc<Value>,
    pub compiled: T,
    /// The first revision that had it. A proxy at this revision or later serves it.
    pub since: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct GateMemory {
    pub immediate: bool,
    /// The Release that traffic is served under.
    pub release: Option<String>,
    /// Releases that must not decide again, even if the newer one is deleted.
    pub superseded: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiting: Option<Waiting>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trial: Option<Box<Trial>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub judgement: Option<Judgement>,
}

impl Default for Configuration {
    fn default() -> Self {
        let policy = Served {
            spec: json!({}).into(),
            compiled: Policy::default(),
            since: 0,
        };
        let (providers, routes, functions, projects) = Default::default();
        Self {
            policy,
            providers,
            routes,
            functions,
            projects,
        }
    }
}

impl<T: PartialEq> Served<T> {
    /// This version, which dates from `revision` unless proxies already have the same.
    pub fn replacing(
        previous: Option<&Self>,
        spec: Arc<Value>,
        compiled: T,
        revision: u64,
    ) -> Self {
        let since = previous
            .filter(|previous| previous.compiled == compiled)
            .map_or(revision, |previous| previous.since);
        Self {
            spec,
            compiled,
            since,
        }
    }
}

impl State {
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The ids of the credentials that a proxy waits for before it serves this.
    pub fn credential_ids(&self) -> &BTreeSet<String> {
        &self.credentials
    }

    /// The configurations that have been served, the oldest first.
    pub fn history(&self) -> &[Entry] {
        &self.history.entries
    }

    /// The configuration that is served, as it was written.
    pub fn specs(&self) -> Specs {
        Specs::served(&self.configuration)
    }

    /// The configuration in history that has this digest.
    pub fn recall(&self, digest: &str) -> Option<Specs> {
        self.history.find(digest, &self.specs())
    }

    /// The id of the canary that is running, which the proxies' counts must have.
    pub fn trial(&self) -> Option<u64> {
        self.gate.trial.as_ref().map(|trial| trial.id)
    }

    /// Whether the two differ in anything that the release gate holds.
    pub fn differs_in_configuration(&self, other: &Self) -> bool {
        self.configuration != other.configuration || self.trial() != other.trial()
    }

    /// What the proxies get.
    pub fn snapshot(&self) -> Snapshot {
        let keys = self.keys.values().map(|key| key.compiled.clone()).collect();
        Snapshot {
            revision: self.revision,
            routing: self.routing(),
            keys,
        }
    }

    pub(crate) fn routing(&self) -> Routing {
        let canary = self.gate.trial.as_ref().map(|trial| {
            let routing = self.routing_of(&trial.configuration, Some(trial.release.clone()));
            Box::new(Canary {
                trial: trial.id,
                percent: trial.percent,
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
