//! The policy's guards: personal data and the firewall.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Duration, Fraction, NAME_PATTERN, SecretRef};

/// Personal data and secrets in what is sent and stored.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Pii {
    /// RedactStorage keeps it out of the request log and spans. RedactUpstream keeps it from
    /// providers too, and Block refuses the request. Default: RedactStorage if bodies are captured,
    /// and otherwise Disabled.
    pub mode: Option<PiiMode>,
    /// What to look for. Default: all of them.
    #[schemars(length(max = 6))]
    pub detectors: Option<Vec<Detector>>,
    /// More to look for.
    #[schemars(length(max = 64))]
    pub patterns: Vec<Pattern>,
    /// Fields of tool arguments, tool results and metadata that are redacted whatever they hold.
    /// Case and separators are ignored. Default: email, phone, password, token, secret, ssn,
    /// api_key and authorization.
    #[schemars(length(max = 256), inner(length(min = 1, max = 128)))]
    pub field_denylist: Option<Vec<String>>,
    /// Headers whose values are redacted in the log. Those that hold credentials are never stored
    /// at all.
    #[schemars(length(max = 256), inner(length(min = 1, max = 128)))]
    pub header_denylist: Vec<String>,
    /// Which parts are looked at. Default: all of them.
    #[schemars(length(max = 4))]
    pub stages: Option<Vec<PiiStage>>,
    /// What replaces a value; {type} and {hash} are filled in. Default: `[{type}_REDACTED:{hash}]`.
    #[schemars(length(max = 128))]
    pub placeholder: Option<String>,
    /// The salt of that hash. The key defaults to PII_SALT. Default: a new one for each proxy
    /// process.
    pub salt_ref: Option<SecretRef>,
    /// Other modes for some traffic. The one that matches in the most fields wins, and then the
    /// first.
    #[schemars(length(max = 256))]
    pub scopes: Vec<PiiScope>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
pub enum PiiMode {
    Disabled,
    RedactStorage,
    RedactUpstream,
    Block,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
pub enum Detector {
    Email,
    Phone,
    #[serde(rename = "SSN")]
    Ssn,
    Card,
    #[serde(rename = "IBAN")]
    Iban,
    Token,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
pub enum PiiStage {
    RequestHeaders,
    RequestBody,
    ResponseHeaders,
    ResponseBody,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Pattern {
    /// Its type in the placeholder, as in EMPLOYEE_ID.
    #[schemars(pattern("^[A-Za-z][A-Za-z0-9_]{0,31}$"))]
    pub name: String,
    /// A regular expression in RE2's syntax.
    #[schemars(length(min = 1, max = 2048))]
    pub regex: String,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct PiiScope {
    /// All the fields that are set must hold.
    #[serde(rename = "match")]
    pub match_: PiiMatch,
    /// The mode for that traffic.
    pub mode: PiiMode,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PiiMatch {
    /// An organisation.
    #[schemars(length(max = 63))]
    pub org: Option<String>,
    /// A Project.
    #[schemars(length(max = 253))]
    pub project: Option<String>,
    /// A GatewayKey.
    #[schemars(length(max = 320))]
    pub key: Option<String>,
    /// A Provider. A request that may reach several gets the strictest of their modes.
    #[schemars(length(max = 253))]
    pub provider: Option<String>,
    /// The start of the path, in whole segments, as in /v1/audio.
    #[schemars(length(max = 256), pattern("^/"))]
    pub route_prefix: Option<String>,
}

/// Requests that are refused for what they say.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Firewall {
    /// Terms that get 403 wherever they occur, whatever their case, spacing or Unicode form.
    #[schemars(length(max = 10_000), inner(length(min = 1, max = 256)))]
    pub blocklist: Vec<String>,
    /// A model that judges each chat request.
    pub classifier: Option<Classifier>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Classifier {
    /// The Function to ask.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub function: String,
    /// What it is to look for. Default: prompt injection and jailbreaks.
    #[schemars(length(min = 1, max = 8192))]
    pub instructions: Option<String>,
    /// The score from which it acts. Default: "0.8".
    pub threshold: Option<Fraction>,
    /// Flag only notes it in the request's record. Default: Block.
    pub action: Option<ClassifierAction>,
    /// How long to wait for a verdict. Default: 5s.
    pub timeout: Option<Duration>,
    /// Without a verdict, let the request through in place of answering 503. Default: false, or
    /// true under Flag.
    pub fail_open: Option<bool>,
    /// How long a proxy remembers a verdict. Default: 1h.
    pub verdict_ttl: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum ClassifierAction {
    Flag,
    Block,
}
