//! The Route kind: where calls for some models go.

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Duration, GatewayRef, ModelName, NAME_PATTERN, Retry, SecretRef, SemanticCache, Status,
};

/// Sends requests for some models to targets, with the gateway's credentials.
#[derive(Clone, Debug, Deserialize, Serialize, CustomResource, KubeSchema)]
#[kube(
    group = "penstock.dev",
    version = "v1alpha1",
    kind = "Route",
    namespaced,
    status = "Status"
)]
#[kube(
    shortname = "proute",
    printcolumn(name = "Models", type_ = "string", json_path = ".spec.models")
)]
#[x_kube(validation = Rule::new("has(self.targets) != has(self.steps)")
    .message("set exactly one of targets and steps"))]
#[serde(rename_all = "camelCase")]
pub struct RouteSpec {
    /// The Gateway that serves this Route. Default: the one named penstock.
    pub gateway_ref: Option<GatewayRef>,
    /// Take only this Project's traffic, ahead of any Route without one. Default: all traffic.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub project: Option<String>,
    /// The kind of call that it takes. Default: Chat.
    pub endpoint: Option<Endpoint>,
    /// The names that callers send. A * stands for any text; an exact name outranks a wildcard.
    #[schemars(length(min = 1, max = 1024))]
    pub models: Vec<ModelName>,
    /// How the first of the targets is chosen; the rest follow if it fails. Default: Fallback, the
    /// order as written.
    pub strategy: Option<Strategy>,
    /// Where requests go.
    #[schemars(length(min = 1, max = 64))]
    pub targets: Option<Vec<Target>>,
    /// An ordered chain, in place of targets. A step is tried when all the targets before it have
    /// failed.
    #[schemars(length(min = 1, max = 16))]
    pub steps: Option<Vec<Step>>,
    /// Retries for this Route. Default: the Gateway's.
    pub retry: Option<Retry>,
    /// Answer a question with the cached answer to a similar one. It needs the Gateway's
    /// policy.cache.
    pub semantic_cache: Option<SemanticCache>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum Endpoint {
    #[default]
    Chat,
    Embeddings,
    AudioSpeech,
    AudioTranscription,
    ImageGeneration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum Strategy {
    Single,
    Weighted,
    RoundRobin,
    #[default]
    Fallback,
}

/// A group of targets in a chain.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Step {
    /// How the first of this step's targets is chosen. Default: Fallback.
    pub strategy: Option<Strategy>,
    /// Where requests go.
    #[schemars(length(min = 1, max = 64))]
    pub targets: Vec<Target>,
}

/// A model at a Provider.
#[derive(Clone, Debug, Default, Deserialize, Serialize, KubeSchema)]
#[x_kube(validation = Rule::new("has(self.provider) || has(self.model)")
    .message("set provider, model or both"))]
#[serde(rename_all = "camelCase")]
pub struct Target {
    /// The name of a Provider. Default: the one that lists the model.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub provider: Option<String>,
    /// The model to ask for. Default: the caller's in a Route, the Provider's defaultModel in a
    /// Function.
    pub model: Option<ModelName>,
    /// Its share of requests under the Weighted strategy; 0 sends it none. Default: 1.
    #[schemars(range(min = 0, max = 1_000_000))]
    pub weight: Option<u32>,
    /// A credential in place of the Provider's. The key defaults to `<PROVIDER NAME>_API_KEY`.
    pub credential_ref: Option<SecretRef>,
    /// How long an attempt waits for the reply to start. Default: the model's, the Provider's, then
    /// the Gateway's.
    pub timeout: Option<Duration>,
}
