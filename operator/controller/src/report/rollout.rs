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

/// Why a Deployment's pods cannot be created, as when a quota or an admission policy refuses them.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ReplicaFailure {
    pub gateway: String,
    template: String,
    message: String,
    since: Timestamp,
}

impl ReplicaFailure {
    /// Reads a Deployment's failure. Returns `None` if there is none, or while the status is about
    /// an earlier generation.
    pub fn read(deployment: &Deployment) -> Option<Self> {
        let status = deployment.status.as_ref()?;
        if status.observed_generation != deployment.metadata.generation {
            return None;
        }
        let failure = status.conditions.as_ref()?.iter().find(|condition| {
            condition.type_.as_deref() == Some("ReplicaFailure")
                && condition.status.as_deref() == Some("True")
        })?;
        let annotations = deployment
            .spec
            .template
            .metadata
            .as_ref()?
            .annotations
            .as_ref()?;
        Some(Self {
            gateway: deployment.labels().get(GATEWAY_LABEL)?.clone(),
            template: annotations.get(TEMPLATE_ANNOTATION)?.clone(),
            message: failure.message.clone()?,
            since: failure.last_transition_time.as_ref()?.0,
        })
    }
}

/// How far one Gateway's pods have come towards the template that it asks for.
pub(crate) struct Rollout<'a> {
    pub gateway: &'a str,
    pub template: &'a str,
    /// How long something may be in the way before the Gateway is Stalled. The time is kept here,
    /// because Kubernetes judges no Deployment by its deadline once that has been available.
    pub deadline: Duration,
    pub pods: &'a [ProxyPod],
    pub failures: &'a [ReplicaFailure],
    pub now: Timestamp,
}

/// Something that keeps a pod of the wanted template from being ready.
struct Obstacle {
    description: String,
    age: Duration,
    /// Whether Kubernetes gives a cause. Without one, the pod may just be starting.
    has_cause: bool,
}

impl Rollout<'_> {
    /// Adds what the pods say to the compiler's verdict on a Gateway. Old pods serve every other
    /// resource as well as new ones would, so a rollout bears on no other.
    pub fn judge(&self, mut verdict: Verdict) -> Verdict {
        if !matches!(verdict, Verdict::Serving { .. } | Verdict::Held { .. }) {
            return verdict;
        }
        let has_old_pods = self
            .pods
            .iter()
            .any(|pod| pod.is_serving() && !pod.has_template(self.template));
        let is_served = self.pods.iter().any(ProxyPod::is_serving);
        let waiting = if has_old_pods {
            "Waiting for new proxies to replace the old, which go on serving"
        } else {
            "Waiting for a proxy to start"
        };
        let worth_naming = self
            .obstacles()
            .into_iter()
            .filter(|obstacle| obstacle.has_cause || obstacle.age >= SLOW_START);
        match worth_naming.min_by_key(|obstacle| !obstacle.has_cause) {
            None if has_old_pods => {
                let message = format!(
                    "{waiting}; if it lasts: kubectl describe deployment {}",
                    self.gateway
                );
                Verdict::Pending { message }
            }
            None => verdict,
            Some(obstacle) if is_served && !has_old_pods => {
                verdict.warn("spec.deployment", obstacle.description);
                verdict
            }
            // Until the deadline, a node may be added or a Secret arrive.
            Some(obstacle) if obstacle.age < self.deadline => Verdict::Pending {
                message: format!("{waiting}, but {}", obstacle.description),
            },
            Some(obstacle) => {
                let problems = vec![Problem::new(
                    Reason::RolloutFailed,
                    "spec.deployment",
                    obstacle.description,
                )];
                Verdict::Stalled {
                    problems,
                    last_good: has_old_pods,
                }
            }
        }
    }

    /// Returns how long until time alone may change the verdict.
    pub fn recheck_in(&self) -> Option<Duration> {
        let time_left = |obstacle: Obstacle| {
            [SLOW_START, self.deadline].map(|limit| limit.saturating_sub(obstacle.age))
        };
        self.obstacles()
            .into_iter()
            .flat_map(time_left)
            .filter(|left| !left.is_zero())
            .min()
    }

    fn obstacles(&self) -> Vec<Obstacle> {
        let mut obstacles = Vec::new();
        for failure in self.failures {
            if failure.template == self.template {
                obstacles.push(Obstacle {
                    description: format!("a Pod cannot be created: {:.500}", failure.message),
                    age: self.age(failure.since),
                    has_cause: true,
                });
            }
        }
        for pod in self.pods {
            if pod.has_template(self.template)
                && let Phase::Unready { since, cause } = &pod.phase
            {
                obstacles.push(Obstacle {
                    description: describe_unready(&pod.name, cause.as_deref()),
                    age: self.age(*since),
                    has_cause: cause.is_some(),
                });
            }
        }
        obstacles
    }

    fn age(&self, since: Timestamp) -> Duration {
        let age = self.now.duration_since(since);
        age.try_into().unwrap_or(Duration::ZERO)
    }
}

fn describe_unready(pod: &str, cause: Option<&str>) -> String {
    match cause {
        Some(cause) => format!("Pod {pod} cannot start: {cause}"),
        None => {
            format!("Pod {pod} is not ready; see its Events and log: kubectl describe pod {pod}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ready(template: &str) -> ProxyPod {
        ProxyPod::sample(template, Phase::Ready([127, 0, 0, 1].into()))
    }

    fn unready(template: &str, cause: Option<&str>) -> ProxyPod {
        ProxyPod::sample(
            template,
            Phase::Unready {
                since: Timestamp::UNIX_EPOCH,
                cause: cause.map(str::to_owned),
            },
        )
    }

    /// Returns the verdict on a Gateway that asks for the template `new`, this many seconds after
    /// its pods were made.
    fn judge(pods: &[ProxyPod], seconds: i64) -> Verdict {
        let now = Timestamp::from_second(seconds).unwrap();
        let serving = Verdict::Serving {
            since: 1,
            message: String::new(),
            warnings: Vec::new(),
        };
        Rollout {
            gateway: "llm",
            template: "new",
            deadline: Duration::from_secs(600),
            pods,
            failures: &[],
            now,
        }
        .judge(serving)
    }

    fn is_pending_with(verdict: &Verdict, part: &str) -> bool {
        matches!(verdict, Verdict::Pending { message } if message.contains(part))
    }

    #[test]
    fn a_cause_is_named_at_once_and_stalls_the_gateway_only_at_the_deadline() {
        let pods = [ready("old"), unready("new", Some("ErrImagePull"))];
        assert!(is_pending_with(
            &judge(&pods, 0),
            "Pod llm-new cannot start: ErrImagePull"
        ));
        assert!(is_pending_with(&judge(&pods, 599), "ErrImagePull"));
        assert!(matches!(
            judge(&pods, 600),
            Verdict::Stalled {
                last_good: true,
                ..
            }
        ));
    }

    #[test]
    fn a_pod_without_a_cause_is_named_once_it_is_slow() {
        let pods = [unready("new", None)];
        assert!(matches!(judge(&pods, 29), Verdict::Serving { .. }));
        assert!(is_pending_with(
            &judge(&pods, 30),
            "kubectl describe pod llm-new"
        ));
    }

    #[test]
    fn a_missing_replica_is_a_warning_and_the_trouble_of_an_abandoned_template_is_none() {
        assert_eq!(
            judge(&[ready("new"), unready("new", Some("Unschedulable"))], 0)
                .warnings()
                .len(),
            1
        );
        assert_eq!(
            judge(&[ready("new"), unready("bad", Some("ErrImagePull"))], 60).warnings(),
            []
        );
    }
}
