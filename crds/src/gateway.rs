//! The Gateway kind: a set of proxies, and the policy that they apply.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Cache, Console, Deployment, Duration, Firewall, Logging, NAME_PATTERN, Pii, PolicyLimits,
    Quantity, Retry, SecretRef, Status, Storage, Telemetry,
};

/// A set of proxies behind a Service of the same name, and the policy for their traffic.
#[derive(Clone, Debug, Default, Deserialize, Serialize, CustomResource, JsonSchema)]
#[kube(
    group = "penstock.dev",
    version = "v1alpha1",
    kind = "Gateway",
    namespaced,
    status = "Status"
)]
#[kube(shortname = "pgw")]
#[kube(printcolumn = r#"{"name": "Address", "type": "string", "jsonPath": ".status.address"}"#)]
#[kube(
    printcolumn = r#"{"name": "Proxies", "type": "integer", "jsonPath": ".status.readyReplicas"}"#
)]
#[kube(printcolumn = r#"{"name": "Version", "type": "string", "jsonPath": ".status.version"}"#)]
#[kube(validation = Rule::new(
    "self.metadata.name.matches('^[a-z]([-a-z0-9]{0,61}[a-z0-9])?$')"
).message(
    "the Service takes the Gateway's name, so it needs at most 63 lower-case letters, digits and \
     dashes, a letter first"
))]
#[serde(rename_all = "camelCase")]
pub struct GatewaySpec {
    /// Gated holds changes to the policy, Providers, Routes, Functions and Projects until a Release
    /// is Active. Immediate serves each valid change as it arrives. Default: Gated.
    pub release_policy: Option<ReleasePolicy>,
    /// Where callers outside the cluster reach the gateway, as in https://llm.example.com. The
    /// Gateway's status and the console show it. Issued Secrets keep the Service's address.
    #[schemars(length(min = 1, max = 2048))]
    pub url: Option<String>,
    /// A certificate for traffic, on the Service's port 443, and for the console. Applied outside
    /// the release gate.
    pub tls: Option<Tls>,
    /// How the proxies run. Changes are applied at once, outside the release gate.
    pub deployment: Option<Deployment>,
    /// Where the request log is kept. Without it, a cluster has none and a laptop uses SQLite.
    /// Applied outside the release gate.
    pub storage: Option<Storage>,
    /// Redis or Valkey, through which the proxies share limits and keep spend. Applied outside the
    /// release gate.
    pub redis: Option<Redis>,
    /// Where spans and metrics are sent over OTLP. Applied outside the release gate.
    pub telemetry: Option<Telemetry>,
    /// Where alerts are sent, beside Events and metrics. Applied outside the release gate.
    pub alerts: Option<Alerts>,
    /// The web pages and the management API on port 4001. Applied outside the release gate.
    pub console: Option<Console>,
    /// How traffic is treated. This is part of the released configuration.
    pub policy: Option<Policy>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    /// A Secret with tls.crt and tls.key, as of the type kubernetes.io/tls. A renewal is served
    /// without a restart.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub secret_name: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum ReleasePolicy {
    #[default]
    Gated,
    Immediate,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Policy {
    /// How callers identify themselves.
    pub auth: Option<CallerAuth>,
    /// The Provider for requests that nothing else takes.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub default_provider: Option<String>,
    /// How long an attempt waits for the reply to start. A target, model or Provider may override
    /// it. Default: 10m.
    pub timeout: Option<Duration>,
    /// How long a reply may be silent once it has started. Default: 5m.
    pub stream_idle_timeout: Option<Duration>,
    /// The largest request body, after decompression; at most 1Gi. Default: 32Mi.
    pub max_request_size: Option<Quantity>,
    /// Retries for requests whose Route or Function sets none.
    pub retry: Option<Retry>,
    /// Hosts that /gw/{host}/ reaches, without secrets, though no Provider declares them.
    /// Write host or host:port for https, and http://host:port for plain HTTP.
    #[schemars(length(max = 1024), inner(length(min = 1, max = 2048)))]
    pub allowed_hosts: Vec<String>,
    /// Limits for keys, projects and environments.
    pub limits: Option<PolicyLimits>,
    /// The price of a model that has none, which is marked as an estimate. Without it, such a model
    /// is refused under a limit in dollars.
    pub default_price: Option<crate::Price>,
    /// What goes into the request log.
    pub logging: Option<Logging>,
    /// Personal data and secrets in what is sent and stored.
    pub pii: Option<Pii>,
    /// Requests that are refused for what they say.
    pub firewall: Option<Firewall>,
    /// Answers that are kept and given again. Default: none.
    pub cache: Option<Cache>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
pub struct CallerAuth {
    /// Whether a request needs a GatewayKey's token. Default: true.
    pub required: Option<bool>,
    /// A header for the token, beside the ones that SDKs use. Default: X-Penstock-Key.
    #[schemars(length(min = 1, max = 128))]
    pub header: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Redis {
    /// A redis:// URL, or rediss:// for TLS, with any user and password. With ?master_name=NAME it
    /// is a Sentinel's. The key defaults to REDIS_URL.
    pub url_ref: SecretRef,
    /// PEM certificates to trust in place of the public ones. The key defaults to ca.crt.
    pub ca_ref: Option<SecretRef>,
    /// Whether the URL is that of a node of a Redis Cluster. Default: false.
    #[serde(default)]
    pub cluster: bool,
    /// While Redis is down, answer 503 to requests that have limits. Default: false, and each proxy
    /// applies its share.
    #[serde(default)]
    pub fail_closed: bool,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Alerts {
    /// A URL to post each alert to as JSON, such as a Slack webhook. The key defaults to
    /// WEBHOOK_URL.
    pub url_ref: SecretRef,
    /// A key to sign alerts with, as Standard Webhooks describes. The key defaults to
    /// WEBHOOK_SECRET.
    pub signing_key_ref: Option<SecretRef>,
}
