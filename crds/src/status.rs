//! The status that every kind has.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What the operator found. Every kind has the same conditions.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Status {
    /// The generation that this status describes; -1 until the operator has seen the resource.
    pub observed_generation: i64,
    /// Ready is always present. Reconciling and Stalled appear only while they are True, and never
    /// together.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Where callers reach the gateway: spec.url, or else its Service.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// How many proxies are ready.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready_replicas: Option<u32>,
    /// The version of Penstock that the ready proxies run. During an upgrade it lists both.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
}

impl Status {
    /// The fields that only a Gateway's status has.
    pub(crate) const GATEWAY_FIELDS: [&str; 3] = ["address", "readyReplicas", "version"];

    /// Returns the condition of this type, if it is present.
    pub fn condition(&self, type_: &str) -> Option<&Condition> {
        self.conditions
            .iter()
            .find(|condition| condition.type_ == type_)
    }
}

/// One aspect of a resource's state.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    /// Ready, Reconciling or Stalled.
    #[serde(rename = "type")]
    pub type_: String,
    /// True or False.
    pub status: String,
    /// Why, in one word that programs can rely on.
    pub reason: String,
    /// Why, for people. It names the field and the fix when something is wrong.
    pub message: String,
    /// The generation that this condition describes.
    pub observed_generation: i64,
    /// When the status last changed between True and False.
    #[schemars(extend("format" = "date-time"))]
    pub last_transition_time: String,
}
