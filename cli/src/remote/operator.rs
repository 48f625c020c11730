//! Finds out whether an operator serves a namespace. Without one, statuses stay as they were and
//! changes have no effect.

use k8s_openapi::api::core::v1::Pod;
use kube::api::ListParams;
use kube::{Api, Client};

const OPERATOR_SELECTOR: &str = "app.kubernetes.io/name=penstock-operator";

#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Presence {
    Running,
    Absent,
    /// The user may not list the Pods of every namespace, and this one has no operator of its own.
    Unknown,
}

pub async fn presence(client: &Client, namespace: &str) -> Presence {
    let operators = ListParams::default().labels(OPERATOR_SELECTOR);
    let (pods, if_none) = match Api::<Pod>::all(client.clone()).list(&operators).await {
        Ok(everywhere) => (everywhere.items, Presence::Absent),
        Err(_) => {
            let here = Api::<Pod>::namespaced(client.clone(), namespace)
                .list(&operators)
                .await;
            (
                here.map(|list| list.items).unwrap_or_default(),
                Presence::Unknown,
            )
        }
    };
    if pods
        .iter()
        .any(|pod| is_ready(pod) && watches(pod, namespace))
    {
        Presence::Running
    } else {
        if_none
    }
}

fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod
        .status
        .iter()
        .flat_map(|status| status.conditions.iter().flatten());
    pod.metadata.deletion_timestamp.is_none()
        && conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

/// The chart passes `--namespace=NAME` to an operator that keeps to one namespace.
fn watches(pod: &Pod, namespace: &str) -> bool {
    let containers = pod.spec.iter().flat_map(|spec| &spec.containers);
    let mut arguments = containers.flat_map(|container| container.args.iter().flatten());
    arguments
        .find_map(|argument| argument.strip_prefix("--namespace="))
        .is_none_or(|own| own == namespace)
}
