//! Applies the objects that run a Gateway's proxies, in a way that keeps serving pods at work.

use std::collections::BTreeSet;

use penstock_compiler::Resource;
use penstock_compiler::children::{Workload, console_service_name, preflight_name, role_binding};

use super::apply::Applier;
use crate::Error;
use crate::child_kind::ChildKind;
use crate::pods::{Phase, ProxyPod};

/// A namespace's pods as the last pass saw them.
#[derive(Default)]
pub(super) struct ObservedPods {
    all: Vec<ProxyPod>,
    /// Whether a preflight is under way, whose next step a change of the pods will allow.
    has_preflight: bool,
}

impl ObservedPods {
    pub fn new(all: Vec<ProxyPod>) -> Self {
        Self {
            all,
            has_preflight: false,
        }
    }

    /// Returns whether these newer pods differ in a way that bears on what is applied.
    pub fn are_outdated_by(&self, newer: &[ProxyPod]) -> bool {
        if self.has_preflight {
            newer != self.all
        } else {
            accounts_by_gateway(newer) != accounts_by_gateway(&self.all)
        }
    }
}

fn accounts_by_gateway(pods: &[ProxyPod]) -> BTreeSet<(&str, Option<&str>)> {
    pods.iter()
        .map(|pod| (pod.gateway.as_str(), pod.service_account.as_deref()))
        .collect()
}

/// Applies a Gateway's workload, and removes the optional children that it does not have.
pub(super) async fn apply(
    applier: &mut Applier<'_>,
    observed: &mut ObservedPods,
    gateway: &Resource,
    workload: Workload,
) -> Result<(), Error> {
    let mut pods = observed.all.clone();
    pods.retain(|pod| pod.gateway == gateway.name());

    apply_access(applier, gateway, &workload, &pods).await?;

    if let Some(service) = &workload.console_service {
        applier.ensure(ChildKind::Service, service.clone()).await?;
    } else {
        let name = console_service_name(gateway.name());
        applier.remove(ChildKind::Service, &name, gateway).await?;
    }
    applier
        .ensure(ChildKind::Service, workload.service.clone())
        .await?;

    let budget = workload.disruption_budget.clone();
    applier
        .ensure(ChildKind::PodDisruptionBudget, budget)
        .await?;
    if let Some(claim) = workload.claim.clone() {
        applier
            .ensure(ChildKind::PersistentVolumeClaim, claim)
            .await?;
    }

    let preflight = apply_deployments(applier, gateway, workload, &pods).await?;
    observed.has_preflight |= preflight != Preflight::Unneeded;
    Ok(())
}

/// Applies the ServiceAccount, the Role and the RoleBinding.
async fn apply_access(
    applier: &mut Applier<'_>,
    gateway: &Resource,
    workload: &Workload,
    pods: &[ProxyPod],
) -> Result<(), Error> {
    // Pods that still run under an earlier ServiceAccount must go on hearing of revoked keys.
    let mut accounts: BTreeSet<_> = pods
        .iter()
        .filter_map(|pod| pod.service_account.as_deref())
        .collect();
    accounts.insert(workload.account_name());

    if let Some(account) = workload.service_account.clone() {
        applier.ensure(ChildKind::ServiceAccount, account).await?;
    } else if !accounts.contains(gateway.name()) {
        applier
            .remove(ChildKind::ServiceAccount, gateway.name(), gateway)
            .await?;
    }
    applier
        .ensure(ChildKind::Role, workload.role.clone())
        .await?;
    let binding = role_binding(gateway, &accounts);
    applier.ensure(ChildKind::RoleBinding, binding).await
}

/// Applies the Deployment, unless its template has yet to pass a preflight.
async fn apply_deployments(
    applier: &mut Applier<'_>,
    gateway: &Resource,
    workload: Workload,
    pods: &[ProxyPod],
) -> Result<Preflight, Error> {
    let preflight = if workload.stops_before_starting() {
        Preflight::of(workload.template_hash(), pods)
    } else {
        Preflight::Unneeded
    };

    if preflight == Preflight::Unneeded {
        let name = preflight_name(gateway.name());
        applier
            .remove(ChildKind::Deployment, &name, gateway)
            .await?;
    } else {
        let claims_in_use: BTreeSet<_> = pods
            .iter()
            .filter(|pod| !pod.is_preflight)
            .flat_map(|pod| &pod.claims)
            .map(String::as_str)
            .collect();
        let deployment = workload.preflight(gateway, &claims_in_use);
        applier.ensure(ChildKind::Deployment, deployment).await?;
    }
    if preflight != Preflight::Waiting {
        applier
            .ensure(ChildKind::Deployment, workload.deployment)
            .await?;
    }
    Ok(preflight)
}

/// Where a rollout stands that will stop the old pod before it starts the new one.
#[derive(Debug, PartialEq)]
enum Preflight {
    /// There is no old pod to protect.
    Unneeded,
    /// No pod of the new template has been ready, so the Deployment keeps the old one.
    Waiting,
    /// A pod of the new template has been ready, so the old one may be stopped.
    Passed,
}

impl Preflight {
    fn of(template: &str, pods: &[ProxyPod]) -> Self {
        let (new, old): (Vec<_>, Vec<_>) = pods.iter().partition(|pod| pod.has_template(template));
        let has_old_pod = old
            .iter()
            .any(|pod| !pod.is_preflight && pod.phase != Phase::Terminating);
        let has_started = new.iter().any(|pod| matches!(pod.phase, Phase::Ready(_)));
        // If the old pod is evicted meanwhile, its replacement must not be of a template that is
        // known to fail.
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
