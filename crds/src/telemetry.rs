//! Where a Gateway exports its traces and metrics.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Fraction, SecretRef};

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Telemetry {
    /// For a span of each request, and of its stages. The proxy's OTEL_* variables override it.
    pub otlp: Option<Sink>,
    /// For a span of each call to a provider, and metrics, in the GenAI conventions.
    pub genai: Option<GenAiSink>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Sink {
    /// The collector's URL, as in http://otel:4317. Over HTTP, /v1/traces and /v1/metrics are
    /// added, in place of either if the URL already ends in it.
    #[schemars(length(min = 1, max = 2048))]
    pub endpoint: String,
    /// Default: Http on port 4318 or if the endpoint ends in /v1/traces or /v1/metrics, and
    /// otherwise Grpc.
    pub protocol: Option<OtlpProtocol>,
    /// The share of traces that are sent, where the caller has not decided. Default: "0.1" for
    /// otlp, and "1" for genai.
    pub sample_ratio: Option<Fraction>,
    /// Default: penstock for otlp, and penstock-genai for genai.
    #[schemars(length(min = 1, max = 256))]
    pub service_name: Option<String>,
    /// The value of deployment.environment.name.
    #[schemars(length(min = 1, max = 256))]
    pub environment: Option<String>,
    /// A token for the collector. The key defaults to OTLP_TOKEN.
    pub bearer_token_ref: Option<SecretRef>,
    /// Headers for the collector, written as in OTEL_EXPORTER_OTLP_HEADERS: name=value,name=value.
    /// The key defaults to OTLP_HEADERS.
    pub headers_ref: Option<SecretRef>,
    /// PEM certificates to trust in place of the public ones. The key defaults to ca.crt.
    pub ca_ref: Option<SecretRef>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum OtlpProtocol {
    Grpc,
    Http,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GenAiSink {
    #[serde(flatten)]
    pub sink: Sink,
    /// Whether spans have the text of prompts and answers, redacted like the log. Default: false.
    pub capture_content: Option<bool>,
    /// Whether histograms of tokens and durations are sent, every 30 s. Default: true.
    pub metrics: Option<bool>,
    /// For a collector that takes short-lived tokens from a platform.
    pub token_exchange: Option<TokenExchange>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TokenExchange {
    /// Where a platform's credential is traded for the collector's token.
    #[schemars(length(min = 1, max = 2048))]
    pub url: String,
    /// The credential for requests that send none in x-penstock-authorization. The key defaults to
    /// PLATFORM_TOKEN.
    pub token_ref: Option<SecretRef>,
    /// The platform's project. Default: the name of the request's.
    #[schemars(length(min = 1, max = 256))]
    pub project_id: Option<String>,
}
