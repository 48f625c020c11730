//! The Services in front of a Gateway's proxies.

use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use penstock_crds::{self as crds, ConsoleService, ServiceType};
use penstock_snapshot::BaseUrl;
use serde_json::Value;

use super::object::{metadata, proxy_labels, to_json};
use super::{CONSOLE_PORT, patch};
use crate::problem::Findings;
use crate::{Problem, Resource};

const HTTP_PORT: u16 = 80;
const HTTPS_PORT: u16 = 443;

/// Returns where callers reach a Gateway: at its `url`, or else at its Service.
pub fn address(gateway: &Resource) -> String {
    match gateway.written["url"].as_str().map(str::parse::<BaseUrl>) {
        Some(Ok(url)) => url.to_string(),
        Some(Err(_)) | None => origin(gateway),
    }
}

/// Returns the URL of the Service of this resource's Gateway.
pub(super) fn origin(resource: &Resource) -> String {
    let namespace = resource.gateway_namespace.as_deref().unwrap_or_default();
    format!("http://{}.{namespace}.svc", resource.gateway)
}

/// Returns the name of the console's own Service.
pub fn console_service_name(gateway: &str) -> String {
    format!("{gateway}-console")
}

pub(super) fn has_separate_console(spec: &crds::GatewaySpec) -> bool {
    let console = spec.console.as_ref();
    console.is_some_and(|console| console.service == Some(ConsoleService::Separate))
}

/// Returns the Service that apps call, with the user's patch.
pub(super) fn for_traffic(
    gateway: &Resource,
    spec: &crds::GatewaySpec,
    settings: &crds::Deployment,
) -> Result<Value, Problem> {
    let mut ports = vec![port("http", HTTP_PORT, Some("http"))];
    if spec.tls.is_some() {
        ports.push(port("https", HTTPS_PORT, Some("https")));
    }
    if !has_separate_console(spec) {
        ports.push(console_port(spec));
    }
    let service_type = settings.service_type.unwrap_or_default();
    let mut service = service(gateway, gateway.name(), service_type, ports);
    service.metadata.annotations = Some(settings.service_annotations.clone());

    match &settings.service_patch {
        Some(changes) => patch::service(to_json(&service), changes),
        None => Ok(to_json(&service)),
    }
}

/// Returns the console's own Service, which stays inside the cluster.
pub(super) fn for_console(gateway: &Resource, spec: &crds::GatewaySpec) -> Value {
    let name = console_service_name(gateway.name());
    let ports = vec![console_port(spec)];
    to_json(&service(gateway, &name, ServiceType::ClusterIP, ports))
}

/// Reports what is unwise about the Service that apps call.
pub(super) fn warn_about(service: &Value, findings: &mut Findings) {
    let spec = &service["spec"];
    let ports = || patch::items(&spec["ports"]);

    let has_console =
        ports().any(|port| port["targetPort"] == "console" || port["targetPort"] == CONSOLE_PORT);
    let is_published = spec["type"] == "LoadBalancer" || spec["type"] == "NodePort";
    if has_console && is_published {
        let message = "is not Separate, so the Service publishes the console outside the cluster \
                       too; set it to Separate";
        findings.warn("spec.console.service", message);
    }
    if !ports().any(|port| port["port"] == HTTP_PORT) {
        let message = "removes port 80, so the address in issued Secrets does not work";
        findings.warn(patch::SERVICE_FIELD, message);
    }
}

fn service(
    gateway: &Resource,
    name: &str,
    service_type: ServiceType,
    ports: Vec<ServicePort>,
) -> Service {
    let service_type = match service_type {
        ServiceType::ClusterIP => "ClusterIP",
        ServiceType::NodePort => "NodePort",
        ServiceType::LoadBalancer => "LoadBalancer",
    };
    Service {
        metadata: metadata(gateway, name),
        spec: Some(ServiceSpec {
            type_: Some(service_type.into()),
            selector: Some(proxy_labels(gateway.name())),
            ports: Some(ports),
            ..ServiceSpec::default()
        }),
        status: None,
    }
}

/// Returns a port that sends to the container's port of the same name.
fn port(name: &str, number: u16, protocol: Option<&str>) -> ServicePort {
    ServicePort {
        name: Some(name.into()),
        port: number.into(),
        target_port: Some(IntOrString::String(name.into())),
        app_protocol: protocol.map(str::to_owned),
        ..ServicePort::default()
    }
}

fn console_port(spec: &crds::GatewaySpec) -> ServicePort {
    // With a certificate the port takes both HTTP and HTTPS, so a mesh must not be told that it is
    // one of them.
    let protocol = spec.tls.is_none().then_some("http");
    port("console", CONSOLE_PORT, protocol)
}
