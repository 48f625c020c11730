//! Chooses the configuration that the gate lets through, and records it.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use penstock_crds::{Kind, ReleaseSpec};

use crate::build::Scope;
use crate::canary::{CanaryProgress, CanaryResult, RunningCanary};
use crate::configuration::Configuration;
use crate::digest::Specs;
use crate::gate::Gate;
use crate::history::History;
use crate::pin::{self, DigestWait, PinnedConfiguration};
use crate::state::GateMemory;
use crate::{Observed, Problem, Reason, Resource, ResourceId, State, Verdict, Verdicts};

/// How often a canary is looked at.
const CANARY_INTERVAL: Duration = Duration::from_secs(1);
/// How many deleted resources a Gateway's message names.
const MAX_NAMED: usize = 10;

/// What the gate has to go on in one compilation.
pub(crate) struct GateInputs<'a> {
    pub gateway: &'a Resource,
    pub resources: &'a [Arc<Resource>],
    pub scope: &'a Scope<'a>,
    pub previous: &'a State,
    pub observed: &'a Observed,
    pub now: Timestamp,
}

/// What the gate has decided.
pub(crate) struct GateOutcome {
    /// The configuration to serve.
    pub configuration: Arc<Configuration>,
    pub memory: GateMemory,
    pub history: History,
    pub recheck_in: Option<Duration>,
}

/// How far the deciding Release has come.
#[derive(Default)]
struct ReleaseProgress {
    /// The Release's verdict, for as long as it does not have its effect.
    unmet: Option<Verdict>,
    waiting: Option<DigestWait>,
    canary: Option<Box<RunningCanary>>,
    canary_result: Option<CanaryResult>,
    recheck_in: Option<Duration>,
}

impl GateInputs<'_> {
    /// Decides what is served. `candidate` is what the resources would serve through an open gate.
    pub fn release(&self, candidate: &Arc<Configuration>, verdicts: &mut Verdicts) -> GateOutcome {
        let gate = Gate::new(self.gateway, self.resources, self.previous, verdicts);
        let mut progress = ReleaseProgress::default();

        let wanted = match gate.hold_reason() {
            None => Some(candidate.clone()),
            Some(_) => self.pinned_configuration(&gate, &mut progress),
        };
        let configuration = match wanted {
            Some(wanted) if self.passes_canary(&wanted, &gate, &mut progress) => wanted,
            Some(_) | None => self.previous.configuration.clone(),
        };

        if let Some(why) = progress.hold_reason().or_else(|| gate.hold_reason()) {
            let hold = Hold {
                why,
                is_for_canary: progress.canary.is_some(),
            };
            hold.mark_changes(self.gateway, candidate, &configuration, verdicts);
        }

        let history = self.next_history(&gate, &configuration);
        if let Some((newest, spec)) = gate.newest {
            let verdict = progress.verdict(&gate, spec, &history, &configuration);
            verdicts.insert(newest.id.clone(), verdict);
        }
        gate.explain_superseded(self.resources, &history, verdicts);

        GateOutcome {
            configuration,
            history,
            recheck_in: progress.recheck_in,
            memory: self.next_memory(gate, progress),
        }
    }

    /// Returns the configuration that the Release pins, if it can be served.
    fn pinned_configuration(
        &self,
        gate: &Gate<'_>,
        progress: &mut ReleaseProgress,
    ) -> Option<Arc<Configuration>> {
        let (name, spec) = gate.release()?;
        let digest = gate.pin()?;
        // A rollback holds, even while the configuration cannot be found or built.
        progress.canary_result = self
            .earlier_result(name, digest)
            .filter(|result| !result.promoted);

        match pin::find(
            digest,
            self.gateway,
            self.resources,
            self.scope,
            self.previous,
        ) {
            PinnedConfiguration::Served => return Some(self.previous.configuration.clone()),
            PinnedConfiguration::Ready(configuration) => return Some(configuration),
            _ if progress.canary_result.is_some() => {
                progress.unmet = progress.canary_result.as_ref().map(rolled_back);
            }
            PinnedConfiguration::Refused(problem) => {
                progress.unmet = Some(Verdict::stalled(problem))
            }
            PinnedConfiguration::Absent(written_digest) => {
                let wait =
                    DigestWait::new(name, digest, self.previous.gate.waiting.as_ref(), self.now);
                let (verdict, time_left) = wait.verdict(spec, &written_digest, self.now);
                progress.waiting = Some(wait);
                progress.unmet = Some(verdict);
                progress.recheck_in = time_left;
            }
        }
        None
    }

    /// Advances the Release's canary, and returns whether the wanted configuration may be served.
    fn passes_canary(
        &self,
        wanted: &Arc<Configuration>,
        gate: &Gate<'_>,
        progress: &mut ReleaseProgress,
    ) -> bool {
        let Some((
            name,
            spec @ ReleaseSpec {
                canary: Some(settings),
                ..
            },
        )) = gate.release()
        else {
            progress.canary_result = None;
            return true;
        };
        let digest = Specs::served(wanted).digest();
        progress.canary_result = self.earlier_result(name, &digest);

        // A first configuration has nothing to be compared with.
        let served = self.previous.specs();
        if served == Specs::default() || served.digest() == digest {
            return true;
        }

        if progress.canary_result.is_none() {
            let canary = match self.previous.gate.canary.as_deref() {
                Some(running) if running.release == name && running.digest == digest => {
                    running.clone()
                }
                Some(_) | None => {
                    RunningCanary::new(self.scope.revision, name, digest, wanted.clone(), self.now)
                }
            };
            match canary.advance(spec, settings, self.observed, self.now) {
                CanaryProgress::Ended(result) => progress.canary_result = Some(result),
                CanaryProgress::Running { canary, message } => {
                    progress.canary = Some(canary);
                    progress.recheck_in = Some(CANARY_INTERVAL);
                    progress.unmet = Some(Verdict::Pending { message });
                    return false;
                }
            }
        }
        progress.unmet = progress.rollback().map(rolled_back);
        progress.unmet.is_none()
    }

    /// Returns how this Release's canary of this digest has ended, if it has.
    fn earlier_result(&self, release: &str, digest: &str) -> Option<CanaryResult> {
        let result = self.previous.gate.canary_result.as_ref()?;
        (result.release == release && result.digest == digest).then(|| result.clone())
    }

    fn next_history(&self, gate: &Gate<'_>, configuration: &Arc<Configuration>) -> History {
        let mut history = self.previous.history.clone();
        if *configuration != self.previous.configuration {
            let served = Specs::served(configuration);
            history.record(&self.previous.specs(), &served, gate.release(), self.now);
        }
        history.trim(|digest| {
            self.resources.iter().any(|resource| {
                resource.id.kind == Kind::Release && resource.written["digest"] == digest
            })
        });
        history
    }

    fn next_memory(&self, gate: Gate<'_>, progress: ReleaseProgress) -> GateMemory {
        let release = match gate.release() {
            _ if gate.immediate => None,
            Some((name, _)) if progress.unmet.is_none() => Some(name.to_owned()),
            // Traffic stays under the last Release until the new one has its effect.
            Some(_) | None => self.previous.gate.release.clone(),
        };
        GateMemory {
            immediate: gate.immediate,
            release,
            superseded: gate.superseded,
            waiting: progress.waiting,
            canary: progress.canary,
            canary_result: progress.canary_result,
        }
    }
}

impl ReleaseProgress {
    /// Returns the result of the canary, if it was rolled back.
    fn rollback(&self) -> Option<&CanaryResult> {
        self.canary_result
            .as_ref()
            .filter(|result| !result.promoted)
    }

    /// Returns why the canary holds changes, if it does.
    fn hold_reason(&self) -> Option<String> {
        if let Some(canary) = &self.canary {
            return Some(format!(
                "Waiting for the canary of Release {}",
                canary.release
            ));
        }
        let release = &self.rollback()?.release;
        Some(format!(
            "Held, as the canary of Release {release} was rolled back"
        ))
    }

    /// Returns the verdict on the newest Release.
    fn verdict(
        &self,
        gate: &Gate<'_>,
        spec: &ReleaseSpec,
        history: &History,
        served: &Configuration,
    ) -> Verdict {
        if let Some(unmet) = &self.unmet {
            return unmet.clone();
        }
        let mut message = gate.describe(spec, history, &Specs::served(served));
        if let Some(result) = &self.canary_result {
            message += &format!(". Its canary was promoted: {}", result.why);
        }
        Verdict::Serving {
            since: 0,
            message,
            warnings: Vec::new(),
        }
    }
}

fn rolled_back(result: &CanaryResult) -> Verdict {
    let why = &result.why;
    let message =
        format!("rolled back {why}; fix the change, or apply a newer Release to try it again");
    Verdict::stalled(Problem::new(Reason::RolledBack, "spec.canary", message))
}

/// Why changes are not served.
struct Hold {
    why: String,
    /// Whether a canary is running, so that the hold will end without anybody's help.
    is_for_canary: bool,
}

impl Hold {
    /// Marks each valid resource that differs from what is served as held.
    fn mark_changes(
        &self,
        gateway: &Resource,
        candidate: &Configuration,
        served: &Configuration,
        verdicts: &mut Verdicts,
    ) {
        let mut held = candidate.changed_resources(served);

        // A deleted resource has no status of its own, so its Gateway speaks for it.
        let deleted: Vec<_> = held
            .iter()
            .filter(|id| !verdicts.contains_key(id))
            .take(MAX_NAMED)
            .map(ResourceId::to_string)
            .collect();
        if candidate.policy.compiled != served.policy.compiled || !deleted.is_empty() {
            held.push(gateway.id.clone());
        }

        for id in held {
            let Some(verdict @ Verdict::Serving { .. }) = verdicts.get_mut(&id) else {
                continue;
            };
            let mut message = self.why.clone();
            if id.kind == Kind::Gateway && !deleted.is_empty() {
                message += &format!(". Deleted, and still served: {}", deleted.join(", "));
            }
            *verdict = if self.is_for_canary {
                Verdict::Pending { message }
            } else {
                let warnings = verdict.warnings().to_vec();
                Verdict::Held { message, warnings }
            };
        }
    }
}
