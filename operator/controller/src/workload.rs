//! Applies the objects that run a Gateway's proxies, in a way that keeps the pods that are serving at work.

use std::collections::BTreeSet;

use penstock_compiler::Resource;
use penstock_compiler::children::{Workload, console_service_name, preflight_name, role_binding};

use crate::Error;
use crate::apply::Applier;
use crate::pods::{Phase, ProxyPod};

/// A namespace's pods as the last pass saw them.
#[derive(Default)]
pub(crate) struct SeenPods {
    pub all: Vec<ProxyPod>,
    /// Whether a preflight waits for them to change.
    pub are_awaited: bool,
}

impl SeenPods {
    /// Whether these newer ones differ in a way that bears on what is applied.
    pub fn are_outdated_by(&self, pods: &[ProxyPod]) -> bool {
        fn accounts(pods: &[ProxyPod]) -> BTreeSet<(&String, &Option<String>)> {
            pods.iter()
                .map(|pod| (&pod.gateway, &pod.service_account))
                .collect()
        }
        if self.are_awaited {
            pods != self.all
        } else {
            accounts(pods) != accounts(&self.all)
        }
    }
}

/// Returns whether a preflight is under way, whose next step a change of the Gateway's pods will allow.
pub(crate) async fn apply(
    applier: &mut Applier<'_>,
    gateway: &Resource,
    workload: Workload,
    pods: &[ProxyPod],
) -> Result<bool, Error> {
    // Pods that still run under an earlier ServiceAccount must go on hearing of revoked keys.
    let mut accounts: BTreeSet<_> = pods
        .iter()
        .filter_map(|pod| pod.service_account.as_deref())
        .collect();
    accounts.insert(workload.account_name());
    let uses_own_account = accounts.contains(gateway.name());
    let binding = role_binding(gateway, &accounts);

    let step = match workload.stops_before_starting() {
        true => Preflight::of(workload.template_hash(), pods),
        false => Preflight::Unneeded,
    };
    let claims_in_use = pods
        .iter()
        .filter(|pod| !pod.is_preflight)
        .flat_map(|pod| &pod.claims)
        .map(String::as_str);
    let preflight = (step != Preflight::Unneeded)
        .then(|| workload.preflight(gateway, &claims_in_use.collect()));

    let Workload {
        service_account,
        role,
        service,
        console_service,
        disruption_budget,
        claim,
        deployment,
    } = workload;
    match service_account {
        Some(account) => applier.ensure(account).await?,
        None if uses_own_account => {}
        None => {
            applier
                .remove(gateway, "v1", "ServiceAccount", gateway.name())
                .await?
        }
    }
    applier.ensure(role).await?;
    applier.ensure(binding).await?;
    match console_service {
        Some(service) => applier.ensure(service).await?,
        None => {
            applier
                .remove(
                    gateway,
                    "v1",
                    "Service",
                    &console_service_name(gateway.name()),
                )
                .await?
        }
    }
    applier.ensure(service).await?;
    applier.ensure(disruption_budget).await?;
    if let Some(claim) = claim {
        applier.ensure(claim).await?;
    }
    match preflight {
        Some(preflight) => applier.ensure(preflight).await?,
        None => {
            applier
                .remove(
                    gateway,
                    "apps/v1",
                    "Deployment",
                    &preflight_name(gateway.name()),
                )
                .await?
        }
    }
    if step != Preflight::Waiting {
        applier.ensure(deployment).await?;
    }
    Ok(step != Preflight::Unneeded)
}

/// Where a rollout stands that will stop the old pod before it starts the new one.
#[derive(Debug, PartialEq)]
enum Preflight {
    /// There is no old pod to protect.
    Unneeded,
    /// No pod of the new template has been ready, so the Deployment keeps the old one.
    Waiting,
    Passed,
}

impl Preflight {
    fn of(template: &str, pods: &[ProxyPod]) -> Self {
        let (new, old): (Vec<_>, Vec<_>) = pods.iter().partition(|pod| pod.has_template(template));
        let has_old_pod = old
            .iter()
            .any(|pod| !pod.is_preflight && pod.phase != Phase::Terminating);
        let has_started = new.iter().any(|pod| matches!(pod.phase, Phase::Ready(_)));
        // If the old pod is evicted meanwhile, its replacement must not be of a template that is known to fail.
        let has_failed = new.iter().any(|pod| pod.is_preflight && pod.is_failing());
        match (has_started, has_old_pod) {
            (true, true) => Self::Passed,
            (false, true) => Self::Waiting,
            (false, false) if has_failed => Self::Waiting,
            (_, false) => Self::Unneeded,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ready() -> Phase {
        Phase::Ready([127, 0, 0, 1].into())
    }

    fn unready(cause: &str) -> Phase {
        Phase::Unready {
            since: Default::default(),
            cause: Some(cause.into()),
        }
    }

    fn step(old: Phase, preflight: Phase) -> Preflight {
        let preflight = ProxyPod {
            is_preflight: true,
            ..ProxyPod::sample("new", preflight)
        };
        Preflight::of("new", &[ProxyPod::sample("old", old), preflight])
    }

    #[test]
    fn the_old_pod_is_stopped_only_once_the_preflight_is_ready() {
        assert_eq!(step(ready(), unready("Unschedulable")), Preflight::Waiting);
        assert_eq!(step(ready(), ready()), Preflight::Passed);
        assert_eq!(step(Phase::Terminating, ready()), Preflight::Unneeded);
    }

    #[test]
    fn trouble_with_the_old_pod_lets_no_failing_template_through() {
        assert_eq!(
            step(unready("exited"), unready("ErrImagePull")),
            Preflight::Waiting
        );
        assert_eq!(
            step(Phase::Terminating, unready("ErrImagePull")),
            Preflight::Waiting
        );
    }

    #[test]
    fn deleting_the_old_pod_ends_a_wait_for_room() {
        assert_eq!(
            step(
                Phase::Terminating,
                unready("Unschedulable: Insufficient cpu")
            ),
            Preflight::Unneeded
        );
    }
}
