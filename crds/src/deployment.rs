//! How a Gateway's proxies run in a cluster.

use std::collections::BTreeMap;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Duration, NAME_PATTERN, Quantity};

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Deployment {
    /// The number of proxies. When omitted, the number is left to an autoscaler, and starts at 1.
    #[schemars(range(min = 0, max = 1000))]
    pub replicas: Option<i32>,
    /// The proxy's image. Default: the one that the operator was installed with.
    #[schemars(length(min = 1, max = 1024))]
    pub image: Option<String>,
    /// The names of Secrets for pulling the image. Default: the names that the operator was
    /// installed with.
    #[schemars(length(max = 16))]
    pub image_pull_secrets: Vec<String>,
    /// CPU and memory for each proxy. Default: requests of 100m and 64Mi.
    pub resources: Option<Resources>,
    /// The type of the Service. Default: ClusterIP.
    pub service_type: Option<ServiceType>,
    /// Annotations for the Service.
    pub service_annotations: BTreeMap<String, String>,
    /// An existing ServiceAccount for the proxies. Default: one that the operator makes, with the
    /// Gateway's name.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub service_account_name: Option<String>,
    /// Annotations for the ServiceAccount that the operator makes. Changing them rolls the pods.
    pub service_account_annotations: BTreeMap<String, String>,
    /// Labels for every object that the operator makes for this Gateway, and for the pods.
    #[schemars(extend("maxProperties" = 64))]
    pub common_labels: BTreeMap<String, String>,
    /// More labels for the pods.
    pub pod_labels: BTreeMap<String, String>,
    /// Annotations for the pods.
    pub pod_annotations: BTreeMap<String, String>,
    /// Labels that a node must have to run a proxy.
    pub node_selector: BTreeMap<String, String>,
    /// Taints that the pods tolerate.
    #[schemars(length(max = 64))]
    pub tolerations: Vec<Toleration>,
    /// The pods' affinity, as in a Pod. Default: they prefer nodes that have no proxy of this
    /// Gateway yet.
    #[schemars(schema_with = "kubernetes_object")]
    pub affinity: Option<Value>,
    /// The pods' PriorityClass.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub priority_class_name: Option<String>,
    /// More environment variables for the proxy.
    #[schemars(length(max = 256))]
    pub env: Vec<EnvVar>,
    /// How much the proxies log. Default: info.
    pub log_level: Option<LogLevel>,
    /// How long a caller's idle connection is kept. Set it above the load balancer's own. Default:
    /// 2m.
    pub idle_timeout: Option<Duration>,
    /// How long a stopping proxy still accepts connections, while load balancers learn of the stop.
    /// Default: 5s.
    pub shutdown_delay: Option<Duration>,
    /// How long a stopping proxy then waits for its open requests and streams. Default: 10m.
    pub drain_timeout: Option<Duration>,
    /// The URL of a forward proxy for calls to https providers, without a password. It becomes
    /// HTTPS_PROXY.
    #[schemars(length(max = 2048))]
    pub https_proxy: Option<String>,
    /// Hosts, domains and address ranges that are reached without httpsProxy.
    #[schemars(length(max = 256))]
    pub no_proxy: Vec<String>,
    /// A strategic merge patch for the Deployment, whose container is named proxy. It cannot change
    /// the selector or owner.
    #[schemars(schema_with = "kubernetes_object")]
    pub patch: Option<Value>,
    /// A strategic merge patch for the Service. It cannot change the selector or owner.
    #[schemars(schema_with = "kubernetes_object")]
    pub service_patch: Option<Value>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, JsonSchema)]
pub enum ServiceType {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Resources {
    /// What the scheduler sets aside, by resource name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub requests: BTreeMap<String, Quantity>,
    /// The most that a proxy may use, by resource name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub limits: BTreeMap<String, Quantity>,
}

/// A toleration, as in a Pod.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Toleration {
    /// The taint's key.
    pub key: Option<String>,
    /// Equal or Exists.
    pub operator: Option<String>,
    /// The taint's value.
    pub value: Option<String>,
    /// NoSchedule, PreferNoSchedule or NoExecute.
    pub effect: Option<String>,
    /// How long a NoExecute taint is tolerated.
    pub toleration_seconds: Option<i64>,
}

/// An environment variable, as in a container.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EnvVar {
    /// The variable's name.
    #[schemars(length(min = 1, max = 256))]
    pub name: String,
    /// Its value. Keep a credential in a Secret, and name that in valueFrom.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32768))]
    pub value: Option<String>,
    /// Where its value comes from, as in a container: secretKeyRef, configMapKeyRef, fieldRef or
    /// resourceFieldRef.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "kubernetes_object")]
    pub value_from: Option<Value>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

/// Admits any object. The compiler checks these against Kubernetes' own types, whose schemas would
/// be too large for a CRD.
fn kubernetes_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}
