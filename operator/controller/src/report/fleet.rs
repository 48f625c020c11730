//! Remembers which revision each proxy serves. Once all have the newest, nobody is asked.

use std::collections::{BTreeMap, HashMap};

use futures_util::future::join_all;
use penstock_compiler::status::Fleet;

use crate::pods::ProxyPod;
use crate::proxy_status::{ProxyStatus, ProxyStatusClient};

/// The pods of one namespace that get traffic, with what each last said.
#[derive(Default)]
pub(super) struct ServingProxies {
    pods: Vec<ProxyPod>,
    /// The last answers, by the pod's uid.
    statuses: HashMap<String, ProxyStatus>,
}

impl ServingProxies {
    /// Takes the namespace's pods, and forgets the answers of those that get no traffic any more.
    pub fn set_pods(&mut self, mut pods: Vec<ProxyPod>) {
        pods.retain(ProxyPod::is_serving);
        self.statuses
            .retain(|uid, _| pods.iter().any(|pod| pod.uid == *uid));
        self.pods = pods;
    }

    /// Asks the pods that are not known to serve their Gateway's revision, and returns whether any
    /// is still behind.
    pub async fn refresh(
        &mut self,
        client: &ProxyStatusClient,
        revisions: &BTreeMap<String, u64>,
    ) -> bool {
        let behind = self
            .pods
            .iter()
            .filter(|pod| self.is_behind(pod, revisions));
        let questions: Vec<_> = behind
            .map(|pod| async { Some((pod.uid.clone(), client.status(pod).await?)) })
            .collect();
        let answers = join_all(questions).await;
        self.statuses.extend(answers.into_iter().flatten());
        self.pods.iter().any(|pod| self.is_behind(pod, revisions))
    }

    fn is_behind(&self, pod: &ProxyPod, revisions: &BTreeMap<String, u64>) -> bool {
        let Some(published) = revisions.get(&pod.gateway) else {
            return false;
        };
        // A pod in trouble is asked again whatever it serves, or its recovery would go unnoticed.
        self.status_of(pod)
            .is_none_or(|status| status.error.is_some() || status.revision < *published)
    }

    pub fn status_of(&self, pod: &ProxyPod) -> Option<&ProxyStatus> {
        self.statuses.get(&pod.uid)
    }

    pub fn pods_of(&self, gateway: &str) -> impl Iterator<Item = &ProxyPod> {
        self.pods.iter().filter(move |pod| pod.gateway == gateway)
    }

    /// Returns what a Gateway's proxies serve.
    pub fn fleet(&self, gateway: &str) -> Fleet {
        let mut revisions = Vec::new();
        for pod in self.pods_of(gateway) {
            match self.status_of(pod) {
                Some(status) => revisions.push(status.revision),
                None => return Fleet::Silent(pod.mesh),
            }
        }
        revisions.into_iter().min().map_or(Fleet::Absent, Fleet::At)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pods::Phase;

    fn pod(uid: &str) -> ProxyPod {
        ProxyPod::sample(uid, Phase::Ready([127, 0, 0, 1].into()))
    }

    fn answer(proxies: &mut ServingProxies, uid: &str, revision: u64, error: Option<&str>) {
        let status = ProxyStatus {
            version: "0.1.0".into(),
            revision,
            canary: None,
            error: error.map(str::to_owned),
            keys_current: true,
        };
        proxies.statuses.insert(uid.into(), status);
    }

    #[test]
    fn a_gateway_is_at_its_oldest_proxys_revision_once_all_have_answered() {
        let mut proxies = ServingProxies::default();
        assert_eq!(proxies.fleet("llm"), Fleet::Absent);

        proxies.set_pods(vec![pod("one"), pod("two")]);
        answer(&mut proxies, "one", 7, None);
        assert_eq!(proxies.fleet("llm"), Fleet::Silent(None));

        answer(&mut proxies, "two", 5, None);
        assert_eq!(proxies.fleet("llm"), Fleet::At(5));
        assert_eq!(proxies.fleet("another"), Fleet::Absent);
    }

    #[test]
    fn the_answer_of_a_pod_that_has_stopped_serving_is_forgotten() {
        let mut proxies = ServingProxies::default();
        answer(&mut proxies, "gone", 1, None);
        answer(&mut proxies, "stopping", 1, None);
        proxies.set_pods(vec![ProxyPod::sample("stopping", Phase::Terminating)]);
        assert!(proxies.statuses.is_empty());
    }

    #[test]
    fn a_pod_is_asked_until_it_serves_the_revision_without_an_error() {
        let revisions = BTreeMap::from([("llm".to_owned(), 5)]);
        let mut proxies = ServingProxies::default();
        assert!(proxies.is_behind(&pod("one"), &revisions));

        for (revision, error, expected) in [(4, None, true), (5, Some("x"), true), (5, None, false)]
        {
            answer(&mut proxies, "one", revision, error);
            assert_eq!(proxies.is_behind(&pod("one"), &revisions), expected);
        }
    }
}
