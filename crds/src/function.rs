//! The Function kind: a named task whose model and parameters the gateway chooses.

use kube::{CustomResource, KubeSchema};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{
    Duration, Endpoint, GatewayRef, ModelName, NAME_PATTERN, Retry, SecretRef, SemanticCache,
    Status, Step, Target,
};

/// A named task. Callers send its name as the model, alone or after `function::`, and never learn
/// of a model change.
#[derive(Clone, Debug, Deserialize, Serialize, CustomResource, KubeSchema)]
#[kube(
    group = "penstock.dev",
    version = "v1alpha1",
    kind = "Function",
    namespaced,
    status = "Status"
)]
#[kube(
    shortname = "pfn",
    printcolumn(name = "Strategy", type_ = "string", json_path = ".spec.strategy")
)]
#[x_kube(
    validation = Rule::new("[has(self.models), has(self.targets), has(self.steps), \
                            has(self.variants)].exists_one(x, x)")
        .message("set exactly one of models, targets, steps and variants"),
    validation = Rule::new("has(self.variants) == (has(self.strategy) && self.strategy == \
                            'Experiment')")
        .message("variants and the strategy Experiment go together; set both or neither")
        .field_path(".strategy")
)]
#[serde(rename_all = "camelCase")]
pub struct FunctionSpec {
    /// The Gateway that serves this Function. Default: the one named penstock.
    pub gateway_ref: Option<GatewayRef>,
    /// Exist only for this Project's traffic. Default: for all.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub project: Option<String>,
    /// The kind of call that it takes. Default: Chat.
    pub endpoint: Option<Endpoint>,
    /// How the first target or variant is chosen; the rest follow if it fails. Default: Fallback,
    /// the order as written.
    pub strategy: Option<FunctionStrategy>,
    /// Short for targets: each is a model that one Provider lists, or `provider::model`.
    #[schemars(length(min = 1, max = 64))]
    pub models: Option<Vec<ModelName>>,
    /// Where requests go.
    #[schemars(length(min = 1, max = 64))]
    pub targets: Option<Vec<Target>>,
    /// An ordered chain, in place of targets. A step is tried when all the targets before it have
    /// failed.
    #[schemars(length(min = 1, max = 16))]
    pub steps: Option<Vec<Step>>,
    /// The arms of an Experiment. A user or session keeps its variant.
    #[schemars(length(min = 1, max = 64))]
    pub variants: Option<Vec<Variant>>,
    /// Retries for this Function. Default: the Gateway's.
    pub retry: Option<Retry>,
    /// Answer a question with the cached answer to a similar one. It needs the Gateway's
    /// policy.cache.
    pub semantic_cache: Option<SemanticCache>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum FunctionStrategy {
    Single,
    Weighted,
    RoundRobin,
    #[default]
    Fallback,
    Experiment,
}

/// One arm of an Experiment.
#[derive(Clone, Debug, Deserialize, Serialize, KubeSchema)]
#[x_kube(validation = Rule::new("has(self.provider) || has(self.model)")
    .message("set provider, model or both"))]
#[serde(rename_all = "camelCase")]
pub struct Variant {
    /// Its name in the x-penstock-variant header. Renaming a variant moves its users.
    #[schemars(length(max = 63), pattern("^[a-zA-Z0-9][-._a-zA-Z0-9]*$"))]
    pub name: String,
    /// The name of a Provider. Default: the one that lists the model.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub provider: Option<String>,
    /// The model to ask for. Default: the Provider's defaultModel.
    pub model: Option<ModelName>,
    /// Its share of users; 0 sends it none. Default: 1.
    #[schemars(range(min = 0, max = 1_000_000))]
    pub weight: Option<u32>,
    /// A credential in place of the Provider's. The key defaults to `<PROVIDER NAME>_API_KEY`.
    pub credential_ref: Option<SecretRef>,
    /// How long an attempt waits for the reply to start. Default: the model's, the Provider's, then
    /// the Gateway's.
    pub timeout: Option<Duration>,
    /// Top-level fields that replace the request's, such as temperature.
    /// They cannot be model, messages, input, file, prompt, stream or stream_options.
    #[serde(default)]
    #[schemars(schema_with = "any_object")]
    pub params: Map<String, Value>,
}

fn any_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "object",
        "maxProperties": 64,
        "x-kubernetes-preserve-unknown-fields": true,
    })
}
