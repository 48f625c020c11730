//! Chooses the configuration that the gate lets through, and records it.

use std::cell::LazyCell;

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use penstock_crds::Kind;

use crate::build::Scope;
use crate::canary::{Judgement, Progress, Trial};
use crate::configuration::Configuration;
use crate::digest::Specs;
use crate::gate::Gate;
use crate::history::History;
use crate::pin::{self, Found, Waiting};
use crate::state::GateMemory;
use crate::{Observed, Problem, Reason, Resource, ResourceId, State, Verdict, Verdicts};

/// How often a canary is looked at.
const CANARY_PERIOD: Duration = Duration::from_secs(1);

pub(crate) struct Released {
    pub configuration: Arc<Configuration>,
    pub memory: GateMemory,
    pub history: History,
    pub recheck_in: Option<Duration>,
}

/// What one compilation has to go on.
pub(crate) struct Situation<'a> {
    pub gateway: &'a Resource,
    pub resources: &'a [Arc<Resource>],
    pub scope: &'a Scope<'a>,
    pub previous: &'a State,
    pub observed: &'a Observed,
    pub now: Timestamp,
}

/// Where the deciding Release stands.
#[derive(Default)]
struct Standing {
    /// Its verdict, while it does not have its effect.
    unmet: Option<Verdict>,
    waiting: Option<Waiting>,
    trial: Option<Box<Trial>>,
    judgement: Option<Judgement>,
    recheck_in: Option<Duration>,
}

impl Situation<'_> {
    /// `candidate` is what the resources would serve through an open gate.
    pub fn release(&self, candidate: Arc<Configuration>, verdicts: &mut Verdicts) -> Released {
        let Self {
            gateway,
            resources,
            previous,
            ..
        } = *self;
        let gate = Gate::new(gateway, resources, previous, verdicts);
        let mut standing = Standing::default();

        let wanted = if gate.closed().is_none() {
            Some(candidate.clone())
        } else {
            self.pinned(&gate, &mut standing)
        };
        let admitted = wanted.and_then(|wanted| self.tried(wanted, &gate, &mut standing));
        let configuration = admitted.unwrap_or_else(|| previous.configuration.clone());
        let why = match (&standing.trial, &standing.judgement) {
            (Some(trial), _) => Some(format!(
                "Waiting for the canary of Release {}",
                trial.release
            )),
            (_, Some(ended)) if !ended.promoted => Some(format!(
                "Held, as the canary of Release {} was rolled back",
                ended.release
            )),
            _ => gate.closed(),
        };
        why.inspect(|why| {
            hold(
                gateway,
                &candidate,
                &configuration,
                why,
                standing.trial.is_some(),
                verdicts,
            )
        });

        let (served, mut history) = (
            LazyCell::new(|| Specs::served(&configuration)),
            previous.history.clone(),
        );
        if configuration != previous.configuration {
            history.record(
                &Specs::served(&previous.configuration),
                &served,
                gate.release(),
                self.now,
            );
        }
        history.trim(|digest| {
            resources
                .iter()
                .any(|it| it.id.kind == Kind::Release && it.written["digest"] == digest)
        });

        let Standing {
            unmet,
            waiting,
            trial,
            judgement,
            recheck_in,
        } = standing;
        // Traffic stays under the last Release until the new one has its effect.
        let in_effect = gate
            .release()
            .filter(|_| unmet.is_none())
            .map(|(name, _)| name.to_owned());
        let release = in_effect
            .or_else(|| previous.gate.release.clone())
            .filter(|_| !gate.immediate);
        if let Some((newest, spec)) = gate.newest {
            let passed = judgement
                .as_ref()
                .map(|it| format!(". Its canary was promoted: {}", it.why))
                .unwrap_or_default();
            let serving = || Verdict::Serving {
                since: 0,
                message: gate.describe(spec, &history, &served) + &passed,
                warnings: Vec::new(),
            };
            verdicts.insert(newest.id.clone(), unmet.unwrap_or_else(serving));
        }
        gate.explain_superseded(resources, &history, verdicts);
        let memory = GateMemory {
            immediate: gate.immediate,
            release,
            superseded: gate.superseded,
            waiting,
            trial,
            judgement,
        };
        Released {
            configuration: configuration.clone(),
            memory,
            history,
            recheck_in,
        }
    }

    /// The configuration that the Release pins, if it can be served.
    fn pinned(&self, gate: &Gate<'_>, standing: &mut Standing) -> Option<Arc<Configuration>> {
        let ((name, spec), digest) = gate.release().zip(gate.pin())?;
        // A rollback holds, even while the configuration cannot be found or built.
        standing.judgement = self
            .previous
            .gate
            .judgement
            .clone()
            .filter(|it| it.release == name && it.digest == digest && !it.promoted);
        match pin::find(
            digest,
            self.gateway,
            self.resources,
            self.scope,
            self.previous,
        ) {
            Found::Served => return Some(self.previous.configuration.clone()),
            Found::Ready(configuration) => return Some(configuration),
            _ if standing.judgement.is_some() => {
                standing.unmet = standing.judgement.as_ref().map(rolled_back)
            }
            Found::Refused(problem) => {
                standing.unmet = Some(Verdict::Stalled {
                    problems: vec![problem],
                    last_good: false,
                })
            }
            Found::Absent(seen) => {
                let wait = standing.waiting.insert(Waiting::new(
                    name,
                    digest,
                    self.previous.gate.waiting.as_ref(),
                    self.now,
                ));
                let (verdict, left) = wait.verdict(spec, &seen, self.now);
                (standing.unmet, standing.recheck_in) = (Some(verdict), left);
            }
        }
        None
    }

    /// The wanted configuration, once it has passed the Release's canary, if there is one.
    fn tried(
        &self,
        wanted: Arc<Configuration>,
        gate: &Gate<'_>,
        standing: &mut Standing,
    ) -> Option<Arc<Configuration>> {
        let (memory, digest) = (&self.previous.gate, || Specs::served(&wanted).digest());
        let Some((name, spec, canary)) = gate
            .release()
            .and_then(|(name, spec)| Some((name, spec, spec.canary.as_ref()?)))
        else {
            standing.judgement = None;
            return Some(wanted);
        };
        let (digest, served) = (digest(), Specs::served(&self.previous.configuration));
        standing.judgement = memory
            .judgement
            .clone()
            .filter(|it| it.release == name && it.digest == digest);
        // A first configuration has nothing to be compared with.
        if served == Specs::default() || served.digest() == digest {
            return Some(wanted);
        }
        if standing.judgement.is_none() {
            let running = memory
                .trial
                .as_deref()
                .filter(|it| it.release == name && it.digest == digest)
                .cloned();
            let trial = running.unwrap_or_else(|| {
                Trial::new(self.scope.revision, name, digest, wanted.clone(), self.now)
            });
            match trial.advance(spec, canary, self.observed, self.now) {
                Progress::Ended(judgement) => standing.judgement = Some(judgement),
                Progress::Running(trial, message) => {
                    (standing.trial, standing.recheck_in) = (Some(trial), Some(CANARY_PERIOD));
                    standing.unmet = Some(Verdict::Pending { message });
                    return None;
                }
            }
        }
        standing.unmet = standing
            .judgement
            .as_ref()
            .filter(|it| !it.promoted)
            .map(rolled_back);
        standing.unmet.is_none().then_some(wanted)
    }
}

fn rolled_back(judgement: &Judgement) -> Verdict {
    let message = format!(
        "rolled back {}; fix the change, or apply a newer Release to try it again",
        judgement.why
    );
    Verdict::Stalled {
        problems: vec![Problem {
            reason: Reason::RolledBack,
            ..Problem::invalid("spec.canary", message)
        }],
        last_good: false,
    }
}

/// Marks each valid resource that differs from what is served as held.
fn hold(
    gateway: &Resource,
    candidate: &Configuration,
    served: &Configuration,
    why: &str,
    on_trial: bool,
    verdicts: &mut Verdicts,
) {
    let mut held = candidate.changed_resources(served);

    // A deleted resource has no status of its own, so its Gateway speaks for it.
    let deleted: Vec<_> = held
        .iter()
        .filter(|id| !verdicts.contains_key(id))
        .take(10)
        .map(ResourceId::to_string)
        .collect();
    if candidate.policy.compiled != served.policy.compiled || !deleted.is_empty() {
        held.push(gateway.id.clone());
    }
    for id in held {
        if let Some(verdict @ Verdict::Serving { .. }) = verdicts.get_mut(&id) {
            let message = match id.kind {
                Kind::Gateway if !deleted.is_empty() => {
                    format!("{why}. Deleted, and still served: {}", deleted.join(", "))
                }
                _ => why.to_owned(),
            };
            let warnings = verdict.warnings().to_vec();
            *verdict = if on_trial {
                Verdict::Pending { message }
            } else {
                Verdict::Held { message, warnings }
            };
        }
    }
}
