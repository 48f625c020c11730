//! From a verdict, and what the proxies report, to a resource's conditions.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use penstock_crds::{Condition, Status};

use crate::{Problem, Reason, Verdict};

const MAX_MESSAGE: usize = 2048;
/// How long a reference may be missing before its resource is Stalled. It is 30 s and the second
/// that a condition's time is rounded down by.
const REFERENCE_GRACE: Duration = Duration::from_secs(31);

/// What a Gateway's ready proxies serve.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fleet {
    /// None is ready.
    Absent,
    /// One has never said what it serves. If its pod is in a mesh, that is the likely cause.
    Silent(Option<Mesh>),
    /// The oldest revision among them.
    At(u64),
}

/// A service mesh, which may refuse the operator's plain HTTP.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mesh {
    IstioSidecar,
    IstioAmbient,
    Linkerd,
}

impl Mesh {
    /// Returns how to let the operator through to the metrics port.
    fn advice(self) -> &'static str {
        match self {
            Self::IstioSidecar => {
                "With Istio, add traffic.sidecar.istio.io/excludeInboundPorts: \"4002\" to the \
                 Gateway's deployment.podAnnotations"
            }
            Self::IstioAmbient => {
                "With Istio's ambient mode, label the operator's namespace \
                 istio.io/dataplane-mode=ambient too"
            }
            Self::Linkerd => {
                "With Linkerd, add config.linkerd.io/skip-inbound-ports: \"4002\" to the \
                 Gateway's deployment.podAnnotations"
            }
        }
    }
}

/// Which of a resource's conditions is True. While it is held, none is.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Ready,
    Held,
    Reconciling,
    Stalled,
}

/// What all of a resource's conditions say.
struct Summary {
    phase: Phase,
    reason: &'static str,
    message: String,
}

impl Summary {
    fn new(phase: Phase, reason: &'static str, message: impl Into<String>) -> Self {
        Self {
            phase,
            reason,
            message: message.into(),
        }
    }
}

fn summarize(verdict: &Verdict, fleet: Fleet) -> Summary {
    match verdict {
        Verdict::Serving {
            since,
            message,
            warnings,
        } => match propagation(fleet, *since) {
            Some(waiting) => waiting,
            None if warnings.is_empty() => Summary::new(Phase::Ready, "Serving", message),
            None => {
                let message = format!("{message}. Warning: {}", list(warnings));
                Summary::new(Phase::Ready, "ServingWithWarnings", message)
            }
        },
        Verdict::Pending { message } => Summary::new(Phase::Reconciling, "Progressing", message),
        Verdict::Held { message, .. } => Summary::new(Phase::Held, "ReleaseGate", message),
        Verdict::Idle { reason, message } => Summary::new(Phase::Ready, reason, message),
        Verdict::Stalled {
            problems,
            last_good,
        } => {
            let reason = problems
                .first()
                .map_or(Reason::InvalidSpec, |first| first.reason);
            let mut message = list(problems);
            if *last_good {
                message += " (its last good version is still served)";
            }
            Summary::new(Phase::Stalled, reason.as_str(), message)
        }
    }
}

/// Says what a resource waits for, unless every ready proxy has reached this revision.
fn propagation(fleet: Fleet, needed_revision: u64) -> Option<Summary> {
    let waiting = |reason, message: &str| Some(Summary::new(Phase::Reconciling, reason, message));
    match fleet {
        Fleet::At(revision) if revision >= needed_revision => None,
        Fleet::At(_) => waiting("Propagating", "Waiting for every ready proxy to serve it"),
        Fleet::Absent => waiting(
            "NoProxyReady",
            "Waiting for a proxy of the Gateway to be ready",
        ),
        Fleet::Silent(mesh) => {
            let message =
                "Waiting to hear from a proxy; the operator must be able to reach its port 4002";
            match mesh {
                Some(mesh) => waiting("Propagating", &format!("{message}. {}", mesh.advice())),
                None => waiting("Propagating", message),
            }
        }
    }
}

/// Returns the status for this generation. It equals `previous` unless something has changed, so
/// that nothing is written.
pub fn status(
    verdict: &Verdict,
    fleet: Fleet,
    generation: i64,
    previous: &Status,
    now: Timestamp,
) -> Status {
    let Summary {
        phase,
        reason,
        message,
    } = summarize(verdict, fleet);
    let condition = |type_: &str, holds: bool| {
        let status = if holds { "True" } else { "False" };
        let unchanged = previous
            .condition(type_)
            .filter(|condition| condition.status == status);
        Condition {
            type_: type_.to_owned(),
            status: status.to_owned(),
            reason: reason.to_owned(),
            message: message[..message.floor_char_boundary(MAX_MESSAGE)].to_owned(),
            observed_generation: generation,
            last_transition_time: unchanged.map_or_else(
                || format!("{now:.0}"),
                |condition| condition.last_transition_time.clone(),
            ),
        }
    };
    let mut conditions = vec![condition("Ready", phase == Phase::Ready)];
    match phase {
        Phase::Reconciling => conditions.push(condition("Reconciling", true)),
        Phase::Stalled => conditions.push(condition("Stalled", true)),
        Phase::Ready | Phase::Held => {}
    }
    Status {
        observed_generation: generation,
        conditions,
        ..Status::default()
    }
}

/// Turns Stalled into Reconciling while all that a resource lacks has only just gone missing, and
/// returns how long that will hold.
///
/// A sync applies its objects in any order, and a Secret may follow its ExternalSecret by some
/// seconds. Argo CD and Flux would fail the sync at the first Stalled. The wait's start is kept in
/// the condition, so it outlives the operator.
pub fn wait_for_references(
    status: &mut Status,
    verdict: &Verdict,
    previous: &Status,
    now: Timestamp,
) -> Option<Duration> {
    let Verdict::Stalled { problems, .. } = verdict else {
        return None;
    };
    if problems.is_empty()
        || problems
            .iter()
            .any(|problem| problem.reason != Reason::MissingReference)
    {
        return None;
    }
    let generation = status.observed_generation;
    let earlier = |type_| {
        let condition = previous.condition(type_)?;
        let is_same_wait = condition.reason == Reason::MissingReference.as_str()
            && condition.observed_generation == generation;
        is_same_wait.then_some(condition)
    };
    if earlier("Stalled").is_some() {
        return None;
    }
    let since = earlier("Reconciling").map_or_else(
        || format!("{now:.0}"),
        |condition| condition.last_transition_time.clone(),
    );
    let waited = now
        .duration_since(since.parse().ok()?)
        .try_into()
        .unwrap_or(Duration::ZERO);
    let left = REFERENCE_GRACE
        .checked_sub(waited)
        .filter(|left| !left.is_zero())?;

    let stalled = status
        .conditions
        .iter_mut()
        .find(|condition| condition.type_ == "Stalled")?;
    stalled.type_ = "Reconciling".into();
    stalled.last_transition_time = since;
    Some(left)
}

fn list(problems: &[Problem]) -> String {
    problems
        .iter()
        .take(8)
        .map(Problem::to_string)
        .collect::<Vec<_>>()
        .join(" | ")
}
