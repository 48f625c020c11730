//! Works out which statuses differ from what they should be. It does no I/O.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use penstock_compiler::children::{self, PodDefaults, Workload};
use penstock_compiler::status::{status, wait_for_references};
use penstock_compiler::{Problem, Reason, Resource, Verdict, earliest};
use penstock_crds::{Kind, Status};

use super::fleet::ServingProxies;
use super::rollout::Rollout;
use crate::index::Index;

/// A status that is to be written.
pub(super) struct StatusChange {
    pub resource: Arc<Resource>,
    pub before: Status,
    pub after: Status,
}

/// One look at the statuses of a namespace.
pub(super) struct StatusPlanner<'a> {
    pub index: &'a Index,
    pub pod_defaults: &'a PodDefaults,
    pub namespace: &'a str,
    pub proxies: &'a ServingProxies,
    pub now: Timestamp,
    /// When a status will change even if nothing else does.
    pub recheck_in: Option<Duration>,
}

impl StatusPlanner<'_> {
    /// Returns the change that a verdict makes to a resource's status, if it makes any.
    pub fn change(&mut self, resource: &Arc<Resource>, verdict: &Verdict) -> Option<StatusChange> {
        let kind = resource.id.kind;
        let namespace = resource.namespace.as_deref()?;
        let current = self.index.resource(kind, namespace, resource.own_name())?;
        // A verdict on an older generation is about to be replaced.
        if !Arc::ptr_eq(&current.resource, resource) {
            return None;
        }

        let before = current.status;
        let after = if kind == Kind::Gateway {
            self.gateway_status(resource, verdict, &before)
        } else {
            self.status(resource, verdict, &before)
        };
        (after != before).then(|| StatusChange {
            resource: resource.clone(),
            before,
            after,
        })
    }

    fn status(&mut self, resource: &Resource, verdict: &Verdict, before: &Status) -> Status {
        let fleet = self.proxies.fleet(&resource.gateway);
        let mut after = status(verdict, fleet, resource.generation, before, self.now);
        let grace = wait_for_references(&mut after, verdict, before, self.now);
        self.recheck_in = earliest(self.recheck_in, grace);
        after
    }

    /// Returns a Gateway's status, which also depends on its pods and describes them.
    fn gateway_status(&mut self, gateway: &Resource, verdict: &Verdict, before: &Status) -> Status {
        let problems = self.proxy_problems(gateway);
        let verdict = if problems.is_empty() {
            self.with_rollout(gateway, verdict)
        } else {
            Verdict::Stalled {
                problems,
                last_good: false,
            }
        };

        let pods: Vec<_> = self.proxies.pods_of(gateway.name()).collect();
        let versions: BTreeSet<_> = pods
            .iter()
            .filter_map(|pod| self.proxies.status_of(pod))
            .map(|status| format!("{:.64}", status.version))
            .collect();
        Status {
            address: Some(children::address(gateway)),
            ready_replicas: pods.len().try_into().ok(),
            version: Some(Vec::from_iter(versions).join(", ")),
            ..self.status(gateway, &verdict, before)
        }
    }

    /// Returns a problem for each of a Gateway's proxies that cannot read its snapshot.
    fn proxy_problems(&self, gateway: &Resource) -> Vec<Problem> {
        let mut problems = Vec::new();
        for pod in self.proxies.pods_of(gateway.name()) {
            if let Some(status) = self.proxies.status_of(pod)
                && let Some(error) = &status.error
            {
                let keys = if status.keys_current {
                    "with the newest keys"
                } else {
                    "so key revocations are waiting"
                };
                let name = &pod.name;
                let message =
                    format!("proxy {name} keeps serving an earlier snapshot, {keys}: {error:.300}");
                problems.push(Problem::new(Reason::ProxyBehind, "", message));
            }
        }
        problems
    }

    /// Returns the compiler's verdict on a Gateway, with what its pods add to that.
    fn with_rollout(&mut self, gateway: &Resource, verdict: &Verdict) -> Verdict {
        let Some(workload) = Workload::of(gateway, self.pod_defaults) else {
            return verdict.clone();
        };
        let mut pods = self.index.pods(self.namespace);
        pods.retain(|pod| pod.gateway == gateway.name());
        let rollout = Rollout {
            gateway: gateway.name(),
            template: workload.template_hash(),
            deadline: workload.progress_deadline(),
            pods: &pods,
            failures: &self.index.replica_failures(self.namespace, gateway.name()),
            now: self.now,
        };
        self.recheck_in = earliest(self.recheck_in, rollout.recheck_in());
        rollout.judge(verdict.clone())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::testing::{FakeCluster, NAMESPACE};

    fn plan(cluster: &FakeCluster, resource: &Arc<Resource>) -> Option<StatusChange> {
        let mut planner = StatusPlanner {
            index: &cluster.operator.index,
            pod_defaults: &cluster.operator.pod_defaults,
            namespace: NAMESPACE,
            proxies: &ServingProxies::default(),
            now: Timestamp::now(),
            recheck_in: None,
        };
        let serving = Verdict::Serving {
            since: 1,
            message: "served".into(),
            warnings: Vec::new(),
        };
        planner.change(resource, &serving)
    }

    #[tokio::test]
    async fn a_gateway_without_a_proxy_is_not_ready_and_that_is_written_once() {
        let cluster = FakeCluster::new();
        cluster.apply(Kind::Gateway, "penstock", json!({}));
        let index = &cluster.operator.index;
        let gateway = index.resources_of(NAMESPACE).remove(0);

        let status = plan(&cluster, &gateway).unwrap().after;
        assert_eq!(status.condition("Ready").unwrap().reason, "NoProxyReady");
        assert_eq!(status.address.as_deref(), Some("http://penstock.llm.svc"));

        index.record_status(&gateway, &status, 1000);
        assert!(plan(&cluster, &gateway).is_none());
    }

    #[tokio::test]
    async fn a_verdict_on_an_older_generation_is_not_written() {
        let cluster = FakeCluster::new();
        cluster.apply(Kind::Project, "team", json!({}));
        let older = cluster.operator.index.resources_of(NAMESPACE).remove(0);
        cluster.apply(Kind::Project, "team", json!({"description": "edited"}));
        assert!(plan(&cluster, &older).is_none());
    }
}
