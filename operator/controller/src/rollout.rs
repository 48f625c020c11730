//! Judges a Gateway by its pods and Deployments, and says why a proxy does not start.

use std::time::Duration;

use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use penstock_compiler::children::{GATEWAY_LABEL, TEMPLATE_ANNOTATION};
use penstock_compiler::{Problem, Reason, Verdict};

use crate::pods::{Phase, ProxyPod};

/// After this long, a pod that is not ready is named even though nobody gives a cause.
const SLOW_START: Duration = Duration::from_secs(30);

/// What the Deployment controller says about a Deployment.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct DeploymentState {
    pub gateway: String,
    template: String,
    /// Why its pods cannot be created, as when a quota or an admission policy refuses them.
    refusal: Option<String>,
    is_past_deadline: bool,
}

impl DeploymentState {
    /// `None` while its status is about an earlier generation.
    pub fn read(deployment: &Deployment) -> Option<Self> {
        let status = deployment.status.as_ref()?;
        if status.observed_generation != deployment.metadata.generation {
            return None;
        }
        let condition = |type_: &str| status.conditions.iter().flatten().find(|it| it.type_.as_deref() == Some(type_));
        let annotations = deployment.spec.template.metadata.as_ref()?.annotations.as_ref()?;
        let refused = condition("ReplicaFailure").filter(|failure| failure.status.as_deref() == Some("True"));
        let progress = condition("Progressing").and_then(|progressing| progressing.reason.as_deref());
        Some(Self {
            gateway: deployment.labels().get(GATEWAY_LABEL)?.clone(),
            template: annotations.get(TEMPLATE_ANNOTATION)?.clone(),
            refusal: refused.and_then(|failure| failure.message.clone()),
            is_past_deadline: progress == Some("ProgressDeadlineExceeded"),
        })
    }
}

/// How far one Gateway's pods have come towards the template that it asks for.
pub(crate) struct Rollout<'a> {
    pub gateway: &'a str,
    pub template: &'a str,
    pub pods: &'a [ProxyPod],
    pub deployments: &'a [DeploymentState],
    pub now: Timestamp,
}

impl Rollout<'_> {
    /// Adds what the pods say to the compiler's verdict on a Gateway. Old pods serve every other resource as well as new
    /// ones would, so a rollout bears on no other.
    pub fn judge(&self, mut verdict: Verdict) -> Verdict {
        if !matches!(verdict, Verdict::Serving { .. } | Verdict::Held { .. }) {
            return verdict;
        }
        let has_old_pods = self.pods.iter().any(|pod| pod.is_serving() && !pod.has_template(self.template));
        let is_served = self.pods.iter().any(ProxyPod::is_serving);
        let waiting = if has_old_pods {
            "Waiting for new proxies to replace the old, which go on serving"
        } else {
            "Waiting for a proxy to start"
        };
        match self.obstacle() {
            None if has_old_pods => {
                let message = format!("{waiting}; if it lasts: kubectl describe deployment {}", self.gateway);
                Verdict::Pending { message }
            }
            None => verdict,
            Some(obstacle) if is_served && !has_old_pods => {
                verdict.warn("spec.deployment", obstacle);
                verdict
            }
            // Until the deadline, a node may be added or a Secret arrive.
            Some(obstacle) if !self.current_deployments().any(|deployment| deployment.is_past_deadline) => {
                Verdict::Pending { message: format!("{waiting}, but {obstacle}") }
            }
            Some(obstacle) => {
                let problem =
                    Problem { reason: Reason::RolloutFailed, ..Problem::invalid("spec.deployment", obstacle) };
                Verdict::Stalled { problems: vec![problem], last_good: has_old_pods }
            }
        }
    }

    /// How long until a pod has been starting for too long.
    pub fn recheck_in(&self) -> Option<Duration> {
        self.unready_pods().filter_map(|(_, since, _)| self.time_to_start(since)).min()
    }

    fn obstacle(&self) -> Option<String> {
        if let Some(refusal) = self.current_deployments().find_map(|deployment| deployment.refusal.as_ref()) {
            return Some(format!("a Pod cannot be created: {refusal:.500}"));
        }
        let with_cause =
            self.unready_pods().find_map(|(name, _, cause)| Some(format!("Pod {name} cannot start: {}", cause?)));
        with_cause.or_else(|| {
            let (name, ..) = self.unready_pods().find(|(_, since, _)| self.time_to_start(*since).is_none())?;
            Some(format!("Pod {name} is not ready; see its Events and log: kubectl describe pod {name}"))
        })
    }

    /// `None` once it is up.
    fn time_to_start(&self, since: Timestamp) -> Option<Duration> {
        let waited = self.now.duration_since(since).try_into().unwrap_or(Duration::ZERO);
        SLOW_START.checked_sub(waited).filter(|left| !left.is_zero())
    }

    fn current_deployments(&self) -> impl Iterator<Item = &DeploymentState> {
        self.deployments.iter().filter(|deployment| deployment.template == self.template)
    }

    /// The name of each pod of the wanted template that is not ready, since when, and why.
    fn unready_pods(&self) -> impl Iterator<Item = (&str, Timestamp, Option<&str>)> {
        self.pods.iter().filter(|pod| pod.has_template(self.template)).filter_map(|pod| match &pod.phase {
            Phase::Unready { since, cause } => Some((pod.name.as_str(), *since, cause.as_deref())),
            Phase::Ready(_) | Phase::Terminating => None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pod(template: &str, phase: Phase) -> ProxyPod {
        ProxyPod {
            gateway: "llm".into(),
            name: format!("llm-{template}"),
            uid: template.into(),
            template: Some(template.into()),
            service_account: None,
            mesh: None,
            is_preflight: false,
            phase,
        }
    }

    fn ready(template: &str) -> ProxyPod {
        pod(template, Phase::Ready([127, 0, 0, 1].into()))
    }

    fn unready(template: &str, cause: Option<&str>) -> ProxyPod {
        pod(template, Phase::Unready { since: Timestamp::UNIX_EPOCH, cause: cause.map(str::to_owned) })
    }

    fn overdue(template: &str) -> DeploymentState {
        DeploymentState { template: template.into(), is_past_deadline: true, ..DeploymentState::default() }
    }

    /// The verdict on a Gateway that asks for the template `new`, this many seconds after its pods were made.
    fn judge(pods: &[ProxyPod], deployments: &[DeploymentState], seconds: i64) -> Verdict {
        let now = Timestamp::from_second(seconds).unwrap();
        let serving = Verdict::Serving { since: 1, message: String::new(), warnings: Vec::new() };
        Rollout { gateway: "llm", template: "new", pods, deployments, now }.judge(serving)
    }

    fn is_pending_with(verdict: &Verdict, part: &str) -> bool {
        matches!(verdict, Verdict::Pending { message } if message.contains(part))
    }

    #[test]
    fn a_cause_is_named_at_once_and_stalls_the_gateway_only_at_its_own_deployments_deadline() {
        let pods = [ready("old"), unready("new", Some("ErrImagePull"))];
        assert!(is_pending_with(&judge(&pods, &[], 0), "Pod llm-new cannot start: ErrImagePull"));
        assert!(is_pending_with(&judge(&pods, &[overdue("earlier")], 0), "ErrImagePull"));
        assert!(matches!(judge(&pods, &[overdue("new")], 0), Verdict::Stalled { last_good: true, .. }));
    }

    #[test]
    fn a_pod_without_a_cause_is_named_once_it_is_slow() {
        let pods = [unready("new", None)];
        assert!(matches!(judge(&pods, &[], 29), Verdict::Serving { .. }));
        assert!(is_pending_with(&judge(&pods, &[], 30), "kubectl describe pod llm-new"));
    }

    #[test]
    fn a_missing_replica_is_a_warning_and_the_trouble_of_an_abandoned_template_is_none() {
        assert_eq!(judge(&[ready("new"), unready("new", Some("Unschedulable"))], &[], 0).warnings().len(), 1);
        assert_eq!(judge(&[ready("new"), unready("bad", Some("ErrImagePull"))], &[], 60).warnings(), []);
    }
}
