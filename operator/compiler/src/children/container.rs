//! The container that runs a proxy.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::api::core::v1::{
    Capabilities, Container, ContainerPort, EnvVar, HTTPGetAction, Probe, ResourceRequirements,
    SecurityContext, VolumeMount,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use penstock_crds as crds;
use serde_json::{Value, json};

use super::object::strings;
use super::pod::{PodDefaults, VOLUME};
use super::{CONSOLE_PORT, DATA_PATH, METRICS_PORT, TLS_PORT, TRAFFIC_PORT};
use crate::build::units;

/// The container's name, by which a patch finds it.
pub(super) const CONTAINER: &str = "proxy";
/// The names of the container's ports that the Services send to.
pub(super) const SERVICE_PORTS: [&str; 3] = ["http", "https", "console"];
pub(super) const DEFAULT_DRAIN_TIMEOUT: Duration = Duration::from_secs(600);

const PROBE_TIMEOUT_SECONDS: i32 = 2;

/// Returns the container without the fields that [`copy_written_fields`] adds.
pub(super) fn proxy(gateway: &str, spec: &crds::Deployment, defaults: &PodDefaults) -> Container {
    Container {
        name: CONTAINER.into(),
        image: Some(spec.image.as_ref().unwrap_or(&defaults.image).clone()),
        image_pull_policy: defaults.image_pull_policy.clone(),
        command: Some(strings(&["penstock"])),
        args: Some(arguments(gateway, spec)),
        env: Some(derived_variables(spec)),
        ports: Some(vec![
            port("http", TRAFFIC_PORT),
            port("https", TLS_PORT),
            port("console", CONSOLE_PORT),
            port("metrics", METRICS_PORT),
        ]),
        volume_mounts: Some(vec![VolumeMount {
            name: VOLUME.into(),
            mount_path: DATA_PATH.into(),
            ..VolumeMount::default()
        }]),
        readiness_probe: Some(Probe {
            period_seconds: Some(2),
            failure_threshold: Some(3),
            ..probe("/readyz")
        }),
        liveness_probe: Some(Probe {
            period_seconds: Some(10),
            failure_threshold: Some(6),
            ..probe("/healthz")
        }),
        resources: Some(default_resources()),
        security_context: Some(security_context()),
        ..Container::default()
    }
}

/// Copies `resources` and `env` into the container exactly as the user wrote them. Kubernetes'
/// types would turn `cpu: 1` into `cpu: "1"`, and give a reference the fields that it left out.
pub(super) fn copy_written_fields(spec: &crds::Deployment, container: &mut Value) {
    if let Some(resources) = &spec.resources {
        container["resources"] = json!(resources);
    }
    if let Some(variables) = container["env"].as_array_mut() {
        variables.extend(spec.env.iter().map(|variable| json!(variable)));
    }
}

fn port(name: &str, number: u16) -> ContainerPort {
    ContainerPort {
        name: Some(name.into()),
        container_port: number.into(),
        ..ContainerPort::default()
    }
}

fn probe(path: &str) -> Probe {
    Probe {
        http_get: Some(HTTPGetAction {
            path: Some(path.into()),
            port: IntOrString::String("metrics".into()),
            ..HTTPGetAction::default()
        }),
        timeout_seconds: Some(PROBE_TIMEOUT_SECONDS),
        ..Probe::default()
    }
}

fn default_resources() -> ResourceRequirements {
    ResourceRequirements {
        requests: Some(BTreeMap::from([
            ("cpu".into(), Quantity("100m".into())),
            ("memory".into(), Quantity("64Mi".into())),
        ])),
        ..ResourceRequirements::default()
    }
}

fn security_context() -> SecurityContext {
    SecurityContext {
        allow_privilege_escalation: Some(false),
        read_only_root_filesystem: Some(true),
        capabilities: Some(Capabilities {
            drop: Some(strings(&["ALL"])),
            add: None,
        }),
        ..SecurityContext::default()
    }
}

/// Passes a flag only if its field is set, since a Gateway may pin an image older than the flag.
fn arguments(gateway: &str, spec: &crds::Deployment) -> Vec<String> {
    let drain_timeout = duration(&spec.drain_timeout).unwrap_or(DEFAULT_DRAIN_TIMEOUT);
    let flags = [
        ("--drain-timeout", Some(drain_timeout)),
        ("--shutdown-delay", duration(&spec.shutdown_delay)),
        ("--idle-timeout", duration(&spec.idle_timeout)),
    ];
    let mut arguments = strings(&["proxy", "--gateway", gateway]);
    for (flag, value) in flags {
        if let Some(value) = value {
            arguments.push(flag.to_owned());
            arguments.push(format!("{}s", whole_seconds(value)));
        }
    }
    arguments
}

/// Returns the variables that other fields set, apart from those that `env` replaces.
fn derived_variables(spec: &crds::Deployment) -> Vec<EnvVar> {
    let variable = |name: &str, value: &str| EnvVar {
        name: name.into(),
        value: Some(value.into()),
        value_from: None,
    };
    let mut variables = Vec::new();
    if let Some(url) = &spec.https_proxy {
        variables.push(variable("HTTPS_PROXY", url));
        variables.push(variable("NO_PROXY", &spec.no_proxy.join(",")));
    }
    if let Some(level) = json!(spec.log_level).as_str() {
        variables.push(variable("RUST_LOG", level));
    }
    variables.retain(|derived| spec.env.iter().all(|own| own.name != derived.name));
    variables
}

/// Returns the value of a field that is set and valid.
pub(super) fn duration(field: &Option<crds::Duration>) -> Option<Duration> {
    units::duration(field.as_ref()?).ok()
}

/// Returns the number of seconds, rounded up.
pub(super) fn whole_seconds(duration: Duration) -> u64 {
    duration.as_secs() + u64::from(duration.subsec_nanos() > 0)
}
