//! Applies the objects that run a Gateway's proxies, in a way that keeps the pods that are serving at work.

use std::collections::BTreeSet;

use penstock_compiler::Resource;
use penstock_compiler::children::{Workload, console_service_name, preflight_name, role_binding};

use crate::Error;
use crate::apply::Applier;
use crate::pods::{Phase, ProxyPod};

/// Returns whether there is a next step, which a change of the Gateway's pods will allow.
pub(crate) async fn apply(
    applier: &mut Applier<'_>,
    gateway: &Resource,
    workload: Workload,
    pods: &[ProxyPod],
) -> Result<bool, Error> {
    // Pods that still run under an earlier ServiceAccount must go on hearing of revoked keys.
    let mut accounts: BTreeSet<_> = pods.iter().filter_map(|pod| pod.service_account.as_deref()).collect();
    accounts.insert(workload.account_name());
    let has_earlier_accounts = accounts.len() > 1;
    let binding = role_binding(gateway, &accounts);

    let template = workload.template_hash();
    let has_old_pods = pods.iter().any(|pod| pod.is_serving() && !pod.has_template(template));
    let has_started = |pod: &ProxyPod| pod.has_template(template) && matches!(pod.phase, Phase::Ready(_));
    let preflight = (workload.stops_before_starting() && has_old_pods).then(|| workload.preflight(gateway));
    let awaits_preflight = preflight.is_some() && !pods.iter().any(has_started);
    let has_next_step = has_earlier_accounts || preflight.is_some();

    let Workload { service_account, role, service, console_service, disruption_budget, claim, deployment } = workload;
    if let Some(account) = service_account {
        applier.ensure(account).await?;
    }
    applier.ensure(role).await?;
    applier.ensure(binding).await?;
    match console_service {
        Some(service) => applier.ensure(service).await?,
        None => applier.remove(gateway, "v1", "Service", &console_service_name(gateway.name())).await?,
    }
    applier.ensure(service).await?;
    applier.ensure(disruption_budget).await?;
    if let Some(claim) = claim {
        applier.ensure(claim).await?;
    }
    match preflight {
        Some(preflight) => applier.ensure(preflight).await?,
        None => applier.remove(gateway, "apps/v1", "Deployment", &preflight_name(gateway.name())).await?,
    }
    if !awaits_preflight {
        applier.ensure(deployment).await?;
    }
    Ok(has_next_step)
}
