//! The Services in front of a Gateway's proxies.

use penstock_crds::{self as crds, ConsoleService};
use penstock_snapshot::BaseUrl;
use serde_json::{Value, json};

use super::{CONSOLE_PORT, child, selector};
use crate::Resource;

/// Where callers reach a Gateway: at its `url`, or else at its Service.
pub fn address(gateway: &Resource) -> String {
    let url = gateway.written["url"]
        .as_str()
        .and_then(|url| url.parse::<BaseUrl>().ok());
    url.map_or_else(|| origin(gateway), |url| url.to_string())
}

/// The URL of the Service of this resource's Gateway.
pub(super) fn origin(resource: &Resource) -> String {
    format!(
        "http://{}.{}.svc",
        resource.gateway,
        resource.home.as_deref().unwrap_or_default()
    )
}

pub fn console_service_name(gateway: &str) -> String {
    format!("{gateway}-console")
}

pub(super) fn has_separate_console(spec: &crds::GatewaySpec) -> bool {
    spec.console
        .as_ref()
        .is_some_and(|console| console.service == Some(ConsoleService::Separate))
}

/// The Service that apps call, before any patch.
pub(super) fn for_traffic(
    gateway: &Resource,
    spec: &crds::GatewaySpec,
    deployment: &crds::Deployment,
) -> Value {
    let mut ports =
        vec![json!({"name": "http", "port": 80, "targetPort": "http", "appProtocol": "http"})];
    if spec.tls.is_some() {
        ports.push(
            json!({"name": "https", "port": 443, "targetPort": "https", "appProtocol": "https"}),
        );
    }
    if !has_separate_console(spec) {
        ports.push(console_port(spec));
    }
    let content = json!({"spec": {
        "type": deployment.service_type.unwrap_or_default(),
        "selector": selector(gateway.name()),
        "ports": ports,
    }});
    let mut service = child(gateway, "v1", "Service", gateway.name(), content);
    service["metadata"]["annotations"] = json!(deployment.service_annotations);
    service
}

pub(super) fn for_console(gateway: &Resource, spec: &crds::GatewaySpec) -> Value {
    let content = json!({"spec": {
        "type": "ClusterIP",
        "selector": selector(gateway.name()),
        "ports": [console_port(spec)],
    }});
    child(
        gateway,
        "v1",
        "Service",
        &console_service_name(gateway.name()),
        content,
    )
}

fn console_port(spec: &crds::GatewaySpec) -> Value {
    // With a certificate the port takes both HTTP and HTTPS, so a mesh must not be told that it is one of them.
    let protocol = spec.tls.is_none().then_some("http");
    json!({"name": "console", "port": CONSOLE_PORT, "targetPort": "console", "appProtocol": protocol})
}
