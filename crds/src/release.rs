//! The Release kind: a decision of the release gate.

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{DIGEST_PATTERN, Duration, FRACTION_PATTERN, GatewayRef, Status};

/// Opens or closes a Gateway's gate. The newest Release that is not a Draft decides; older ones are
/// Superseded for good.
#[derive(Clone, Debug, Deserialize, Serialize, CustomResource, KubeSchema)]
#[kube(
    group = "penstock.dev",
    version = "v1alpha1",
    kind = "Release",
    namespaced,
    status = "Status"
)]
#[kube(
    shortname = "prel",
    printcolumn(name = "Sequence", type_ = "integer", json_path = ".spec.sequence"),
    printcolumn(name = "State", type_ = "string", json_path = ".spec.state")
)]
#[x_kube(
    validation = Rule::new("!has(self.digest) || self.state != 'Active'")
        .message("an Active Release serves every change; set state: Published to pin a digest")
        .field_path(".digest"),
    validation = Rule::new("!has(self.deadline) || has(self.digest) || has(self.canary)")
        .message("is how long to wait for a digest or a canary's traffic; set one, or remove \
                  this").field_path(".deadline"),
    validation = Rule::new("!has(self.canary) || has(self.digest) || self.state != 'Published'")
        .message("a Published Release without a digest admits nothing to try; add the digest")
        .field_path(".canary")
)]
#[serde(rename_all = "camelCase")]
pub struct ReleaseSpec {
    /// The Gateway that this Release is for. Default: the one named penstock.
    pub gateway_ref: Option<GatewayRef>,
    /// Orders Releases; creation time and then name break a tie. Default: 0.
    #[schemars(range(min = 0))]
    pub sequence: Option<i64>,
    /// Draft does nothing. Active serves every valid change as it arrives. Published freezes what
    /// is served.
    pub state: ReleaseState,
    /// With Published: serve exactly this configuration, in one step, once the resources hash to it
    /// or if history has it. `penstock digest` prints that of some files, and `penstock history`
    /// the earlier ones.
    #[schemars(pattern(DIGEST_PATTERN))]
    pub digest: Option<String>,
    /// Try the new configuration on a share of the traffic first, and promote it or roll it back
    /// unattended.
    pub canary: Option<Canary>,
    /// How long to wait for the digest before reporting Stalled, and past a canary step's duration
    /// for enough traffic before rolling back. Default: 10m.
    pub deadline: Option<Duration>,
    /// What changes, and why. Kept in history, and shown in the status message.
    #[schemars(length(max = 4096))]
    pub description: Option<String>,
    /// Who made the change. Kept in history, and shown in the status message.
    #[schemars(length(max = 256))]
    pub author: Option<String>,
    /// A link to the change, such as a pull request. Kept in history, and shown in the status
    /// message.
    #[schemars(length(max = 2048))]
    pub change_ref: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum ReleaseState {
    Draft,
    Active,
    Published,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Canary {
    /// Each must pass before the next begins. After the last, the new configuration gets all
    /// traffic.
    #[schemars(length(min = 1, max = 16))]
    pub steps: Vec<CanaryStep>,
    /// How many requests the new configuration needs in each step, and the old one in all, to be
    /// judged. Default: 100.
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub min_requests: Option<u32>,
    /// By how much the new share of failed requests may exceed the old; "0.02" is two points.
    /// Default: "0.02".
    #[schemars(length(max = 16), pattern(FRACTION_PATTERN))]
    pub max_error_rate_increase: Option<String>,
    /// By what fraction the mean time until a reply starts may grow; "0.5" is half as long again.
    /// Default: any.
    #[schemars(length(max = 16), pattern(r"^[0-9]+(\.[0-9]+)?$"))]
    pub max_latency_increase: Option<String>,
}

/// A share of the traffic for a time.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct CanaryStep {
    /// The share of sessions that get the new configuration.
    #[schemars(range(min = 1, max = 100))]
    pub percent: u8,
    /// The least time that the step takes.
    pub duration: Duration,
}
