//! The stages of a compilation, in order.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use penstock_crds::Kind;
use penstock_snapshot::{Credentials, LimitAlert, LimitsReport, SecretKey, Tally};

use crate::release::GateInputs;
use crate::{IssuedSecret, Problem, Resource, ResourceId, Secrets, State, build, keys, secrets};

/// What became of a resource.
#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    /// It is in every snapshot from revision `since` on.
    Serving {
        since: u64,
        message: String,
        warnings: Vec<Problem>,
    },
    /// It is valid, and the gate holds it.
    Held {
        message: String,
        warnings: Vec<Problem>,
    },
    /// It waits for something that the caller does next.
    Pending { message: String },
    /// It is valid, and has nothing to do.
    Idle {
        reason: &'static str,
        message: String,
    },
    /// It cannot be served. `last_good` says whether an earlier version still is.
    Stalled {
        problems: Vec<Problem>,
        last_good: bool,
    },
}

impl Verdict {
    /// Returns the verdict on a resource that has this one problem, and no version that is served.
    pub fn stalled(problem: Problem) -> Self {
        Self::Stalled {
            problems: vec![problem],
            last_good: false,
        }
    }

    /// Returns what is odd about a valid resource.
    pub fn warnings(&self) -> &[Problem] {
        match self {
            Self::Serving { warnings, .. } | Self::Held { warnings, .. } => warnings,
            Self::Pending { .. } | Self::Idle { .. } | Self::Stalled { .. } => &[],
        }
    }

    /// Adds a warning, if the resource is valid.
    pub fn warn(&mut self, field: &str, message: impl std::fmt::Display) {
        if let Self::Serving { warnings, .. } | Self::Held { warnings, .. } = self {
            warnings.push(Problem::invalid(field, message));
        }
    }
}

pub type Verdicts = BTreeMap<ResourceId, Verdict>;

/// What a Gateway's proxies report, added up.
#[derive(Clone, Debug, Default)]
pub struct Observed {
    /// The counts of the running canary.
    pub tally: Tally,
    /// Whether every ready proxy has just reported on that. One that is silent may be the one in
    /// trouble.
    pub complete: bool,
    pub limits: LimitsReport,
}

/// The result of a compilation.
#[derive(Debug)]
pub struct Compiled {
    /// Its revision is the previous one's if nothing has changed.
    pub state: State,
    pub credentials: Credentials,
    pub verdicts: Verdicts,
    /// The Secrets that should hold issued tokens.
    pub issues: Vec<IssuedSecret>,
    /// The alerts that the previous state did not know of.
    pub alerts: Vec<LimitAlert>,
    /// When to compile again even if nothing changes, as a deadline will have passed.
    pub recheck_in: Option<Duration>,
}

/// Compiles one Gateway with the other resources that belong to it, where no proxy is running to be
/// asked.
pub fn compile(
    gateway: &Resource,
    resources: &[Arc<Resource>],
    secrets: &dyn Secrets,
    previous: &State,
    now: Timestamp,
) -> Compiled {
    compile_live(
        gateway,
        resources,
        secrets,
        previous,
        &Observed::default(),
        now,
    )
}

/// Compiles one Gateway, given what the proxies report.
pub fn compile_live(
    gateway: &Resource,
    resources: &[Arc<Resource>],
    secrets: &dyn Secrets,
    previous: &State,
    observed: &Observed,
    now: Timestamp,
) -> Compiled {
    // Follows the clock, so that it still rises when the previous state has been lost.
    let revision = (previous.revision + 1).max(now.as_millisecond().unsigned_abs());
    let mut verdicts = Verdicts::new();
    let scope = build::Scope::new(gateway, resources, secrets, revision);

    let candidate = build::configuration(gateway, &scope, &previous.configuration, &mut verdicts);
    let gate_inputs = GateInputs {
        gateway,
        resources,
        scope: &scope,
        previous,
        observed,
        now,
    };
    let released = gate_inputs.release(&candidate, &mut verdicts);

    // Services and keys pass no gate.
    let services = build::services(
        gateway,
        secrets,
        &previous.services,
        observed,
        &mut verdicts,
    );
    let (budgets, alerts) =
        previous
            .budgets
            .update(&observed.limits, &released.configuration, &scope, now);
    let key_inputs = keys::KeyInputs {
        scope: &scope,
        candidate: &candidate,
        served: &released.configuration,
        budgets: &budgets,
        now,
    };
    let keys::AdmittedKeys { keys, issues, due } = key_inputs.admit(previous, &mut verdicts);
    let recheck_in = earliest(released.recheck_in, due);

    let mut state = State {
        revision: previous.revision,
        configuration: released.configuration,
        keys,
        gate: released.memory,
        history: released.history,
        services,
        budgets,
        ..State::default()
    };
    let mut credentials = credentials(&state, secrets);
    if let Some(tls) = &state.services.tls {
        credentials.extend(build::tls::credentials(tls, gateway.name(), secrets));
    }
    state.credentials = credentials.keys().cloned().collect();
    if state != *previous || previous.revision == 0 {
        state.revision = revision;
    }
    // These two are Ready when the whole snapshot is served.
    for (id, verdict) in &mut verdicts {
        if let (Kind::Gateway | Kind::Release, Verdict::Serving { since, .. }) = (id.kind, verdict)
        {
            *since = state.revision;
        }
    }
    Compiled {
        state,
        credentials,
        verdicts,
        issues,
        alerts,
        recheck_in,
    }
}

/// Returns the verdicts on resources whose Gateway does not exist.
pub fn without_gateway<'a>(
    resources: &[Arc<Resource>],
    gateways: impl IntoIterator<Item = &'a str> + Clone,
) -> Verdicts {
    let verdict = |resource: &Arc<Resource>| {
        let hint = crate::problem::suggest(
            &resource.gateway,
            gateways.clone(),
            "create it, or name another in gatewayRef",
        );
        let missing = format!(
            "there is no Gateway {} in this namespace; {hint}",
            resource.gateway
        );
        // An outsider learns nothing of that namespace.
        let missing = if resource.guest_from().is_some() {
            keys::not_invited(resource)
        } else {
            Problem::missing("spec.gatewayRef.name", missing)
        };
        let problems = resource
            .spec
            .as_ref()
            .err()
            .cloned()
            .unwrap_or(vec![missing]);
        (
            resource.id.clone(),
            Verdict::Stalled {
                problems,
                last_good: false,
            },
        )
    };
    resources.iter().map(verdict).collect()
}

/// Returns today's values, also for a frozen configuration. One that is gone is revoked.
fn credentials(state: &State, secrets: &dyn Secrets) -> Credentials {
    let routing = state.routing();
    let mut providers: Vec<_> = routing.providers.values().collect();
    if let Some(canary) = &routing.canary {
        providers.extend(canary.routing.providers.values());
    }
    let mut authorities: Vec<&SecretKey> = routing.services.authorities().collect();
    authorities.extend(providers.iter().filter_map(|provider| provider.ca.as_ref()));

    let mut credentials = Credentials::new();
    for key in routing.secret_keys() {
        let value = if authorities.contains(&key) {
            secrets::authority(secrets, key, "")
        } else {
            secrets::credential(secrets, key, "")
        };
        if let Ok(value) = value {
            credentials.insert(key.id(), value);
        }
    }
    credentials
}

/// Returns the earlier of two times or waits, each of which may be absent.
pub fn earliest<T: Ord>(first: Option<T>, second: Option<T>) -> Option<T> {
    first.into_iter().chain(second).min()
}
