//! From a verdict, and what the proxies report, to a resource's conditions.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use penstock_crds::{Condition, Status};

use crate::{Problem, Reason, Verdict};

const MAX_MESSAGE: usize = 2048;
/// How long a reference may be missing before its resource is Stalled. It is 30 s and the second that a condition's
/// time is rounded down by.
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
    /// How to let the operator through to the metrics port.
    fn advice(self) -> &'static str {
        match self {
            Self::IstioSidecar => {
                r#"With Istio, add traffic.sidecar.istio.io/excludeInboundPorts: "4002" to the Gateway's deployment.podAnnotations"#
            }
            Self::IstioAmbient => {
                "With Istio's ambient mode, label the operator's namespace istio.io/dataplane-mode=ambient too"
            }
            Self::Linkerd => {
                r#"With Linkerd, add config.linkerd.io/skip-inbound-ports: "4002" to the Gateway's deployment.podAnnotations"#
            }
        }
    }
}

/// The status for this generation. It equals `previous` unless something has changed, so that nothing is written.
pub fn status(
    verdict: &Verdict,
    fleet: Fleet,
    generation: i64,
    previous: &Status,
    now: Timestamp,
) -> Status {
    let reconciling =
        |reason, message: &str| (false, Some("Reconciling"), reason, message.to_owned());
    let (ready, also, reason, message) = match (verdict, fleet) {
        (
            Verdict::Serving {
                since,
                message,
                warnings,
            },
            Fleet::At(revision),
        ) if revision >= *since => match &warnings[..] {
            [] => (true, None, "Serving", message.clone()),
            warnings => (
                true,
                None,
                "ServingWithWarnings",
                format!("{message}. Warning: {}", list(warnings)),
            ),
        },
        (Verdict::Serving { .. }, Fleet::At(_)) => {
            reconciling("Propagating", "Waiting for every ready proxy to serve it")
        }
        (Verdict::Serving { .. }, Fleet::Absent) => reconciling(
            "NoProxyReady",
            "Waiting for a proxy of the Gateway to be ready",
        ),
        (Verdict::Serving { .. }, Fleet::Silent(mesh)) => {
            let advice = mesh
                .map(|mesh| format!(". {}", mesh.advice()))
                .unwrap_or_default();
            let message =
                "Waiting to hear from a proxy; the operator must be able to reach its port 4002";
            reconciling("Propagating", &format!("{message}{advice}"))
        }
        (Verdict::Pending { message }, _) => reconciling("Progressing", message),
        (Verdict::Held { message, .. }, _) => (false, None, "ReleaseGate", message.clone()),
        (Verdict::Idle { reason, message }, _) => (true, None, *reason, message.clone()),
        (
            Verdict::Stalled {
                problems,
                last_good,
            },
            _,
        ) => {
            let reason = problems
                .first()
                .map_or("InvalidSpec", |first| first.reason.as_str());
            let still = if *last_good {
                " (its last good version is still served)"
            } else {
                ""
            };
            (false, Some("Stalled"), reason, list(problems) + still)
        }
    };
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
            last_transition_time: unchanged
                .map_or_else(|| format!("{now:.0}"), |it| it.last_transition_time.clone()),
        }
    };
    let conditions = [condition("Ready", ready)]
        .into_iter()
        .chain(also.map(|type_| condition(type_, true)))
        .collect();
    Status {
        observed_generation: generation,
        conditions,
        ..Status::default()
    }
}

/// Turns Stalled into Reconciling while all that a resource lacks has only just gone missing, and returns how long that
/// will hold.
///
/// A sync applies its objects in any order, and a Secret may follow its ExternalSecret by some seconds. Argo CD and Flux
/// would fail the sync at the first Stalled. The wait's start is kept in the condition, so it outlives the operator.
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
    let since = earlier("Reconciling")
        .map_or_else(|| format!("{now:.0}"), |it| it.last_transition_time.clone());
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
