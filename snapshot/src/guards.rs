//! What is looked for in requests, and which answers are kept.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::SecretKey;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Pii {
    /// `None` redacts storage wherever content is captured.
    pub mode: Option<PiiMode>,
    pub detectors: BTreeSet<Detector>,
    /// Each a name and a regular expression.
    pub patterns: Vec<(String, String)>,
    pub fields: Vec<String>,
    /// The names, in lower case.
    pub headers: BTreeSet<String>,
    pub stages: BTreeSet<PiiStage>,
    pub placeholder: String,
    pub salt: Option<SecretKey>,
    pub scopes: Vec<PiiScope>,
}

/// What is done about personal data, from the most lenient to the strictest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub enum PiiMode {
    Disabled,
    RedactStorage,
    RedactUpstream,
    Block,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub enum Detector {
    Email,
    Phone,
    Ssn,
    Card,
    Iban,
    Token,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub enum PiiStage {
    RequestHeaders,
    RequestBody,
    ResponseHeaders,
    ResponseBody,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PiiScope {
    pub org: Option<String>,
    pub project: Option<String>,
    pub key: Option<String>,
    pub provider: Option<String>,
    pub path: Option<String>,
    pub mode: PiiMode,
}

impl Default for Pii {
    fn default() -> Self {
        use Detector::*;
        use PiiStage::*;
        Self {
            mode: None,
            detectors: [Email, Phone, Ssn, Card, Iban, Token].into(),
            patterns: Vec::new(),
            fields: [
                "email",
                "phone",
                "password",
                "token",
                "secret",
                "ssn",
                "api_key",
                "authorization",
            ]
            .map(Into::into)
            .into(),
            headers: BTreeSet::new(),
            stages: [RequestHeaders, RequestBody, ResponseHeaders, ResponseBody].into(),
            placeholder: "[{type}_REDACTED:{hash}]".into(),
            salt: None,
            scopes: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Firewall {
    pub blocklist: Vec<String>,
    pub classifier: Option<Classifier>,
}

/// Fractions are in millionths.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Classifier {
    pub function: String,
    pub instructions: Option<String>,
    pub threshold: u32,
    pub blocks: bool,
    pub timeout: Duration,
    pub fail_open: bool,
    pub verdict_ttl: Duration,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Cache {
    /// Whether it also takes calls that are not expected to give the same answer twice.
    pub always: bool,
    pub ttl: Duration,
    pub max_ttl: Duration,
    pub max_entry_size: usize,
    pub memory: u64,
    pub encryption_key: Option<SecretKey>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct SemanticCache {
    /// The Route that gives embeddings.
    pub route: String,
    /// A fraction, in millionths.
    pub threshold: u32,
}
