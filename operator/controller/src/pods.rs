//! What the operator reads from a proxy's Pod.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::{ContainerStatus, Pod, PodCondition, PodStatus};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use penstock_compiler::children::{GATEWAY_LABEL, PREFLIGHT_LABEL, TEMPLATE_ANNOTATION};
use penstock_compiler::status::Mesh;

/// The reasons of a container that is waiting as it should.
const STARTING_REASONS: [&str; 2] = ["ContainerCreating", "PodInitializing"];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ProxyPod {
    pub gateway: String,
    pub name: String,
    pub uid: String,
    /// The hash of the template that it was made from.
    pub template: Option<String>,
    pub service_account: Option<String>,
    /// The names of its PersistentVolumeClaims.
    pub claims: Vec<String>,
    pub mesh: Option<Mesh>,
    /// Whether it only tries a template out.
    pub is_preflight: bool,
    pub phase: Phase,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Phase {
    /// `cause` is what the scheduler or the kubelet says is in its way.
    Unready {
        since: Timestamp,
        cause: Option<String>,
    },
    Ready(IpAddr),
    Terminating,
}

impl ProxyPod {
    /// Reads a pod. Returns `None` for one that has ended for good, or that is no Gateway's.
    pub fn read(pod: &Pod) -> Option<Self> {
        let status = pod.status.as_ref()?;
        if matches!(status.phase.as_deref(), Some("Succeeded" | "Failed")) {
            return None;
        }
        let is_preflight = pod.labels().contains_key(PREFLIGHT_LABEL);
        let spec = pod.spec.as_ref()?;
        let claims = spec
            .volumes
            .iter()
            .flatten()
            .filter_map(|volume| volume.persistent_volume_claim.as_ref());
        Some(Self {
            gateway: pod.labels().get(GATEWAY_LABEL)?.clone(),
            name: pod.name_any(),
            uid: pod.uid()?,
            template: pod.annotations().get(TEMPLATE_ANNOTATION).cloned(),
            service_account: spec.service_account_name.clone(),
            claims: claims.map(|claim| claim.claim_name.clone()).collect(),
            mesh: mesh(pod),
            is_preflight,
            phase: phase(pod, status, is_preflight),
        })
    }

    /// Returns its address, if it gets traffic.
    pub fn serving_address(&self) -> Option<IpAddr> {
        match self.phase {
            Phase::Ready(address) if !self.is_preflight => Some(address),
            _ => None,
        }
    }

    pub fn is_serving(&self) -> bool {
        self.serving_address().is_some()
    }

    /// Returns whether it is kept from starting by something other than a lack of room.
    pub fn is_failing(&self) -> bool {
        let Phase::Unready {
            cause: Some(cause), ..
        } = &self.phase
        else {
            return false;
        };
        !cause.starts_with("Unschedulable")
    }

    pub fn has_template(&self, hash: &str) -> bool {
        self.template.as_deref() == Some(hash)
    }
}

fn phase(pod: &Pod, status: &PodStatus, is_preflight: bool) -> Phase {
    if pod.metadata.deletion_timestamp.is_some() {
        return Phase::Terminating;
    }
    // A readiness gate keeps a preflight pod from ever being Ready as a whole.
    let ready_type = if is_preflight {
        "ContainersReady"
    } else {
        "Ready"
    };
    let ready = condition(status, ready_type);
    let address = status
        .pod_ip
        .as_ref()
        .and_then(|address| address.parse().ok());
    if let Some(address) = address.filter(|_| ready.is_some_and(|ready| ready.status == "True")) {
        return Phase::Ready(address);
    }
    let since = ready
        .and_then(|ready| ready.last_transition_time.clone())
        .or(pod.creation_timestamp());
    Phase::Unready {
        since: since.map(|time| time.0).unwrap_or_default(),
        cause: cause(status),
    }
}

fn condition<'a>(status: &'a PodStatus, type_: &str) -> Option<&'a PodCondition> {
    status
        .conditions
        .as_ref()?
        .iter()
        .find(|condition| condition.type_ == type_)
}

fn cause(status: &PodStatus) -> Option<String> {
    if let Some(unscheduled) =
        condition(status, "PodScheduled").filter(|scheduled| scheduled.status == "False")
    {
        return Some(describe(
            unscheduled.reason.as_deref()?,
            unscheduled.message.as_deref(),
        ));
    }
    let mut containers = status
        .init_container_statuses
        .iter()
        .chain(&status.container_statuses)
        .flatten();
    containers.find_map(container_cause)
}

fn container_cause(container: &ContainerStatus) -> Option<String> {
    let state = container.state.as_ref()?;
    let waiting = state.waiting.as_ref();
    let reason = waiting
        .and_then(|waiting| waiting.reason.as_deref())
        .filter(|reason| !STARTING_REASONS.contains(reason));
    let exit = match reason {
        Some("CrashLoopBackOff") => container.last_state.as_ref()?.terminated.as_ref()?,
        Some(reason) => return Some(describe(reason, waiting?.message.as_deref())),
        None => state
            .terminated
            .as_ref()
            .filter(|exit| exit.exit_code != 0)?,
    };
    // What a container wrote as it ended is left out, since only its author knows what that holds.
    let reason = exit.reason.as_deref().unwrap_or("Error");
    Some(format!(
        "its container {} exited with code {} ({reason})",
        container.name, exit.exit_code
    ))
}

fn describe(reason: &str, message: Option<&str>) -> String {
    message.map_or(reason.to_owned(), |message| {
        format!("{reason}: {message:.500}")
    })
}

/// Returns the mesh that has taken this pod in, by the annotation that each leaves.
fn mesh(pod: &Pod) -> Option<Mesh> {
    let annotations = [
        ("sidecar.istio.io/status", Mesh::IstioSidecar),
        ("ambient.istio.io/redirection", Mesh::IstioAmbient),
        ("linkerd.io/proxy-version", Mesh::Linkerd),
    ];
    annotations
        .into_iter()
        .find(|(annotation, _)| pod.annotations().contains_key(*annotation))
        .map(|(_, mesh)| mesh)
}

#[cfg(test)]
impl ProxyPod {
    /// Returns a pod of the Gateway `llm`, which is named after its template.
    pub fn sample(template: &str, phase: Phase) -> Self {
        Self {
            gateway: "llm".into(),
            name: format!("llm-{template}"),
            uid: template.into(),
            template: Some(template.into()),
            service_account: None,
            claims: Vec::new(),
            mesh: None,
            is_preflight: false,
            phase,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(status: Value) -> Option<ProxyPod> {
        let metadata = json!({"name": "llm-1", "uid": "1", "labels": {GATEWAY_LABEL: "llm"}});
        let pod = json!({"metadata": metadata, "spec": {"containers": []}, "status": status});
        ProxyPod::read(&serde_json::from_value(pod).unwrap())
    }

    fn cause_of(container: Value) -> Option<String> {
        match read(json!({"containerStatuses": [container]}))
            .unwrap()
            .phase
        {
            Phase::Unready { cause, .. } => cause,
            other => panic!("the pod is {other:?}"),
        }
    }

    #[test]
    fn a_pod_serves_while_it_is_ready_and_is_dropped_once_it_has_ended() {
        let ready = json!([{"type": "Ready", "status": "True"}]);
        assert!(
            read(json!({"podIP": "127.0.0.1", "conditions": ready}))
                .unwrap()
                .is_serving()
        );
        assert!(!read(json!({"podIP": "127.0.0.1"})).unwrap().is_serving());
        assert!(read(json!({"phase": "Failed"})).is_none());
    }

    #[test]
    fn a_container_that_is_being_created_is_no_cause() {
        let waiting = |reason| json!({"name": "proxy", "state": {"waiting": {"reason": reason}}});
        assert_eq!(cause_of(waiting("ContainerCreating")), None);
        assert_eq!(
            cause_of(waiting("ErrImagePull")).as_deref(),
            Some("ErrImagePull")
        );
    }

    #[test]
    fn a_crash_is_described_without_what_the_container_wrote() {
        let crashed = json!({
            "name": "proxy",
            "state": {"waiting": {"reason": "CrashLoopBackOff"}},
            "lastState": {"terminated": {"exitCode": 2, "message": "sk-a-credential"}},
        });
        assert_eq!(
            cause_of(crashed).unwrap(),
            "its container proxy exited with code 2 (Error)"
        );
    }
}
