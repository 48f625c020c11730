//! The Kubernetes objects that a Gateway and its keys own, built from k8s-openapi's types.

mod access;
mod checks;
mod container;
mod deployment;
mod field_order;
mod object;
mod patch;
mod pod;
mod service;
mod storage;
mod strategic_merge;
mod workload;

pub use self::access::role_binding;
pub use self::deployment::preflight_name;
pub use self::object::hash;
pub use self::pod::PodDefaults;
pub use self::service::{address, console_service_name};
pub use self::storage::{chunk, console_secret, credentials, head, issued_secret};
pub use self::workload::Workload;
pub(crate) use self::workload::check;

/// A label on every child, with the value `penstock`.
pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
/// A label on every child, with its Gateway's name.
pub const GATEWAY_LABEL: &str = "penstock.dev/gateway";
/// An annotation on an issued Secret, with its GatewayKey's name.
pub const KEY_ANNOTATION: &str = "penstock.dev/key";
/// An annotation on an issued Secret, with what is remembered of its rotations.
pub const ROTATION_ANNOTATION: &str = "penstock.dev/rotation";
/// The key in an issued Secret that holds the next token, until every proxy accepts that.
pub const NEXT_TOKEN: &str = "next_token";
/// The label selector for the proxies of all Gateways.
pub const PROXY_SELECTOR: &str = "app.kubernetes.io/name=penstock-proxy";
/// An annotation on a proxy's pod, with a hash of the template that it was made from.
pub const TEMPLATE_ANNOTATION: &str = "penstock.dev/template";
/// A label on a pod that only shows whether a template can start, and gets no traffic.
pub const PREFLIGHT_LABEL: &str = "penstock.dev/preflight";
pub const TRAFFIC_PORT: u16 = 4000;
pub const TLS_PORT: u16 = 4443;
pub const CONSOLE_PORT: u16 = 4001;
pub const METRICS_PORT: u16 = 4002;
/// Where a proxy's volume is mounted.
pub const DATA_PATH: &str = "/var/lib/penstock";

const NAME_LABEL: &str = "app.kubernetes.io/name";
const PROXY_NAME: &str = "penstock-proxy";
