//! The Project kind: one tenant of a Gateway.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Duration, Fraction, GatewayRef, Limits, NAME_PATTERN, Status};

/// A share of a Gateway's traffic with its own limits, Routes and Functions, and the namespaces
/// whose keys may join it.
#[derive(Clone, Debug, Default, Deserialize, Serialize, CustomResource, JsonSchema)]
#[kube(
    group = "penstock.dev",
    version = "v1alpha1",
    kind = "Project",
    namespaced,
    status = "Status"
)]
#[kube(
    shortname = "pproj",
    printcolumn(name = "Title", type_ = "string", json_path = ".spec.displayName")
)]
#[serde(rename_all = "camelCase", default)]
pub struct ProjectSpec {
    /// The Gateway that serves this Project. Default: the one named penstock.
    pub gateway_ref: Option<GatewayRef>,
    /// The organisation. No key can act for another's Project. Default: the Gateway's own, which is
    /// named default.
    #[schemars(length(max = 63), pattern(NAME_PATTERN))]
    pub org: Option<String>,
    /// Its name for people.
    #[schemars(length(max = 100))]
    pub display_name: Option<String>,
    /// What it is for.
    #[schemars(length(max = 500))]
    pub description: Option<String>,
    /// A colour for the management API's clients to show it in, as in "#1f6feb".
    #[schemars(pattern("^#[0-9a-fA-F]{6}$"))]
    pub color: Option<String>,
    /// An emoji or a few letters for those clients to show.
    #[schemars(length(max = 16))]
    pub icon: Option<String>,
    /// The other namespaces whose GatewayKeys may join. Those keys are locked to this Project.
    #[schemars(length(max = 1024), inner(length(max = 63), pattern(NAME_PATTERN)))]
    pub namespaces: Vec<String>,
    /// The most that its traffic may call, written like a GatewayKey's scopes. Default: `*`, but a
    /// Project of another organisation spends the gateway's credentials only if this is set.
    #[schemars(length(min = 1, max = 256), inner(length(min = 1, max = 300)))]
    pub scopes: Option<Vec<String>>,
    /// For all its traffic together.
    pub limits: Option<Limits>,
    /// When one of its budgets is spent, revoke the keys that are locked to it. Default: false.
    pub revoke_keys_on_breach: bool,
    /// When to post to the Gateway's alerts webhook about its traffic. It needs the request log.
    pub alerts: Option<ProjectAlerts>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProjectAlerts {
    /// When a greater share of its requests than this is refused or breaks.
    pub error_rate: Option<Fraction>,
    /// When the 95th percentile of its requests takes longer than this.
    pub latency_p95: Option<Duration>,
    /// How much time is judged at once. Default: 5m.
    pub window: Option<Duration>,
    /// The fewest requests in a window that are judged. Default: 20.
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub min_requests: Option<u32>,
}
