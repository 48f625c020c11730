//! The Provider kind: an upstream that serves models.

use std::collections::BTreeMap;

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Duration, GatewayRef, ModelName, NAME_PATTERN, Price, SecretRef, Status};

/// An upstream API and how to reach it. Whoever may write a Provider can send any Secret of its
/// namespace to any host.
#[derive(Clone, Debug, Deserialize, Serialize, CustomResource, KubeSchema)]
#[kube(
    group = "penstock.dev",
    version = "v1alpha1",
    kind = "Provider",
    namespaced,
    status = "Status"
)]
#[kube(
    shortname = "pprov",
    printcolumn(name = "Type", type_ = "string", json_path = ".spec.type")
)]
#[x_kube(validation = Rule::new("self.type != 'HTTP' || has(self.baseUrl)")
    .message("type HTTP has no default address; set baseUrl").field_path(".baseUrl"))]
#[x_kube(
    validation = Rule::new("self.type != 'Bedrock' || has(self.region) || (has(self.baseUrl) && \
                            !has(self.signIn))")
        .message("type Bedrock needs a region, such as us-east-1").field_path(".region"),
    validation = Rule::new("!has(self.gcpProject) || self.type == 'Gemini' || self.type == \
                            'Anthropic'")
        .message("Vertex AI serves the types Gemini and Anthropic; change the type or remove \
                  this").field_path(".gcpProject"),
    validation = Rule::new("!has(self.region) || self.type == 'Bedrock' || has(self.gcpProject)")
        .message("is for type Bedrock, or goes with gcpProject; remove it").field_path(".region"),
    validation = Rule::new("!has(self.signIn) || !has(self.credentialRef)")
        .message("set signIn or credentialRef, not both").field_path(".signIn")
)]
#[serde(rename_all = "camelCase")]
pub struct ProviderSpec {
    /// The Gateway that uses this Provider. Default: the one named penstock.
    pub gateway_ref: Option<GatewayRef>,
    /// The wire format. HTTP is any other API, reached at /gw/{host}/. Mock answers by itself.
    #[serde(rename = "type")]
    pub type_: ProviderType,
    /// The address. /v1 is added to a URL without a path; a path is used as written. Default: the
    /// vendor's own.
    #[schemars(length(min = 1, max = 2048))]
    pub base_url: Option<String>,
    /// A path that goes between baseUrl and the operation, such as /openai/deployments/gpt-4o.
    #[schemars(length(min = 1, max = 1024))]
    pub path_prefix: Option<String>,
    /// The gateway's credential for this Provider. The key defaults to `<NAME>_API_KEY`, after this
    /// Provider's name.
    pub credential_ref: Option<SecretRef>,
    /// Signs in to a cloud, in place of credentialRef.
    pub sign_in: Option<SignIn>,
    /// The region of Bedrock or Vertex AI, which gives the default address. Default for Vertex AI:
    /// global.
    #[schemars(length(max = 40), pattern("^[a-z]+(-[a-z0-9]+)*$"))]
    pub region: Option<String>,
    /// The Google Cloud project, for Gemini or Claude on Vertex AI.
    #[schemars(length(max = 100), pattern("^[a-z0-9][-.:a-z0-9]*$"))]
    pub gcp_project: Option<String>,
    /// PEM certificates of a private authority, trusted in place of the system's. The key defaults
    /// to ca.crt.
    pub ca_ref: Option<SecretRef>,
    /// For requests that no Route or Function takes: Passthrough forwards the caller's credential,
    /// and Managed uses credentialRef. Default: Passthrough.
    pub mode: Option<Mode>,
    /// Where the credential goes. Default: where the type expects it.
    pub auth: Option<ProviderAuth>,
    /// Headers for every request. They are stored in the clear, so keep credentials in
    /// credentialRef.
    #[serde(default)]
    #[schemars(extend("maxProperties" = 64))]
    pub headers: BTreeMap<String, String>,
    /// Query parameters for every request.
    #[serde(default)]
    #[schemars(extend("maxProperties" = 64))]
    pub query_params: BTreeMap<String, String>,
    /// Callers' headers to pass on, beside those that the format is known to use.
    #[serde(default)]
    #[schemars(length(max = 64), inner(length(min = 1, max = 128)))]
    pub forward_headers: Vec<String>,
    /// The anthropic-beta flags that this upstream accepts; others are removed. When omitted, all
    /// are passed on.
    #[schemars(length(max = 128), inner(length(min = 1, max = 128)))]
    pub anthropic_betas: Option<Vec<String>>,
    /// Also serve the provider's whole API under this path, such as /openai.
    #[schemars(length(min = 1, max = 256))]
    pub route_prefix: Option<String>,
    /// How long an attempt waits for the reply to start. Default: the Gateway's.
    pub timeout: Option<Duration>,
    /// Providers to try next, in order, for requests that no Route or Function takes.
    #[serde(default)]
    #[schemars(length(max = 16), inner(length(max = 253), pattern(NAME_PATTERN)))]
    pub fallback: Vec<String>,
    /// Send nothing to this Provider. Default: false.
    #[serde(default)]
    pub suspended: bool,
    /// For a provider that bills a whole stream even if the caller leaves, as Bedrock does: how
    /// long to read on in order to learn the usage. Default: cancel at once, and estimate it.
    pub read_after_cancel: Option<Duration>,
    /// The models that it takes directly; a target may name any model.
    /// When omitted, it takes any model on its own format's paths.
    #[serde(default)]
    #[schemars(length(max = 2048))]
    pub models: Vec<Model>,
    /// The model for a request that names none.
    pub default_model: Option<ModelName>,
    /// The upstream's names for models, by the name that a caller or target gives.
    #[serde(default)]
    #[schemars(extend("maxProperties" = 2048))]
    pub model_mapping: BTreeMap<String, ModelName>,
    /// For type OpenAI: whether it has /responses. If not, such calls are translated to chat.
    /// Default: true at OpenAI's and Azure's hosts, and wherever chatApi is false.
    pub responses_api: Option<bool>,
    /// For type OpenAI: whether it has /chat/completions. If not, chat calls are translated to
    /// Responses. Default: true.
    pub chat_api: Option<bool>,
    /// Whether calls that are translated to chat use max_completion_tokens in place of max_tokens.
    /// Default: true at OpenAI's and Azure's hosts, and for OpenAI's reasoning models.
    pub max_completion_tokens: Option<bool>,
    /// Whether calls that are translated to chat send earlier thinking back as reasoning_content.
    /// Default: all of it to DeepSeek and Kimi, and elsewhere what came from such a server.
    pub reasoning_content: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum ProviderType {
    OpenAI,
    Anthropic,
    Ollama,
    Gemini,
    Bedrock,
    #[serde(rename = "HTTP")]
    Http,
    Mock,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum Mode {
    #[default]
    Passthrough,
    Managed,
}

#[derive(Clone, Debug, Deserialize, Serialize, KubeSchema)]
#[x_kube(validation = Rule::new("!has(self.queryParam) || (!has(self.header) && !has(self.scheme))")
    .message("set queryParam, or header and scheme, not both"))]
#[serde(rename_all = "camelCase")]
pub struct ProviderAuth {
    /// The header that carries the credential. Default: the type's.
    #[schemars(length(min = 1, max = 128))]
    pub header: Option<String>,
    /// The word before the credential. Default: Bearer in the Authorization header, none in any
    /// other.
    #[schemars(length(max = 64))]
    pub scheme: Option<String>,
    /// The query parameter that carries the credential, in place of a header.
    #[schemars(length(min = 1, max = 128))]
    pub query_param: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, KubeSchema)]
#[x_kube(validation = Rule::new("has(self.secretName) != (has(self.workloadIdentity) && \
                                 self.workloadIdentity)")
    .message("set either secretName or workloadIdentity: true"))]
#[serde(rename_all = "camelCase")]
pub struct SignIn {
    /// Whose credentials these are.
    pub cloud: Cloud,
    /// A Secret with service credentials. AWS: AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and perhaps
    /// AWS_SESSION_TOKEN. Google: GOOGLE_CREDENTIALS, a key file's JSON. Azure: AZURE_TENANT_ID,
    /// AZURE_CLIENT_ID, AZURE_CLIENT_SECRET and perhaps AZURE_AUTHORITY_HOST.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub secret_name: Option<String>,
    /// Use the identity of the proxy's ServiceAccount. It goes only to that cloud's own AI hosts.
    pub workload_identity: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum Cloud {
    #[serde(rename = "AWS")]
    Aws,
    Google,
    Azure,
}

/// A model that the Provider takes directly.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Model {
    /// The name that callers send.
    pub name: ModelName,
    /// Its output limit. A translated call gets no more, and gets this where the format needs a
    /// limit and has none.
    #[schemars(range(min = 1, max = 100_000_000))]
    pub max_output_tokens: Option<u32>,
    /// What it costs, in US dollars for a million tokens. Default: the built-in table's price, if
    /// it has one.
    pub price: Option<Price>,
    /// Whether translated calls may carry reasoning settings to it. Default: judged by its name.
    pub reasoning: Option<bool>,
    /// How long an attempt waits for the reply to start. Default: the Provider's.
    pub timeout: Option<Duration>,
}
