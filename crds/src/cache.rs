//! The response cache's settings, for a Gateway and for one Route or Function.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Duration, Fraction, NAME_PATTERN, Quantity, SecretRef};

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cache {
    /// Auto takes embeddings, calls with temperature 0, calls that send x-penstock-cache-ttl, and
    /// those to a Route or Function with a semanticCache. Always takes every chat and embeddings
    /// call. Default: Auto.
    pub mode: Option<CacheMode>,
    /// How long an answer is kept. Default: 168h.
    pub ttl: Option<Duration>,
    /// The most that a caller can ask for. Default: the ttl.
    pub max_ttl: Option<Duration>,
    /// The largest answer that is kept; at most 64Mi. Default: 1Mi.
    pub max_entry_size: Option<Quantity>,
    /// How much each proxy keeps, when the cache is not in Redis. Default: 32Mi.
    pub memory: Option<Quantity>,
    /// A secret of at least 32 characters. With it the cache is kept, encrypted, in the Gateway's
    /// redis. The key defaults to CACHE_KEY.
    pub encryption_key_ref: Option<SecretRef>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum CacheMode {
    Auto,
    Always,
    Never,
}

/// Answers a question with the cached answer to a similar one. It needs the Gateway's policy.cache.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SemanticCache {
    /// A Route with the endpoint Embeddings. It is called with the first of its models.
    #[schemars(length(max = 253), pattern(NAME_PATTERN))]
    pub embedding_route: String,
    /// The least cosine similarity. Default: "0.99".
    pub threshold: Option<Fraction>,
}
