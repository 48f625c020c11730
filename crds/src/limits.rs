//! Rate limits and budgets, as keys, projects and the policy set them.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Money;

const MOST: i64 = 1_000_000_000_000_000;

/// Rates, which answer 429 when they are exceeded, and budgets, which answer 402. Days and months
/// are UTC's.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Limits {
    /// Requests in any one second.
    #[schemars(range(min = 1, max = MOST))]
    pub requests_per_second: Option<i64>,
    /// Requests in any one minute.
    #[schemars(range(min = 1, max = MOST))]
    pub requests_per_minute: Option<i64>,
    /// Requests that are open at once.
    #[schemars(range(min = 1, max = MOST))]
    pub concurrency: Option<i64>,
    /// Tokens of all kinds in any one minute.
    #[schemars(range(min = 1, max = MOST))]
    pub tokens_per_minute: Option<i64>,
    /// A budget of requests that never starts again.
    #[schemars(range(min = 1, max = MOST))]
    pub total_requests: Option<i64>,
    /// A budget of tokens of all kinds.
    #[schemars(range(min = 1, max = MOST))]
    pub tokens_per_day: Option<i64>,
    /// A budget in US dollars. A model without a price is refused under it.
    pub cost_per_day: Option<Money>,
    /// A budget in US dollars. A model without a price is refused under it.
    pub cost_per_month: Option<Money>,
    /// The percentages of each budget that raise an alert, as in [80, 100].
    #[schemars(length(max = 10), inner(range(min = 1, max = 100)))]
    pub alert_at: Vec<u8>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct PolicyLimits {
    /// For each key, where its own limits set nothing. A key from another namespace can only lower
    /// them.
    pub per_key: Option<Limits>,
    /// For each project, where its own limits set nothing.
    pub per_project: Option<Limits>,
    /// For all the keys of an environment together, by its name.
    #[schemars(extend("maxProperties" = 64))]
    pub environments: BTreeMap<String, Limits>,
    /// The most output tokens that an open request holds, unless its key's recent answers were
    /// longer. Default: 4096.
    #[schemars(range(min = 1, max = 100_000_000))]
    pub hold_output_tokens: Option<u32>,
}

/// US dollars for a million tokens. It replaces the built-in table's price for the model.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Price {
    #[serde(flatten)]
    pub rates: Rates,
    /// US dollars for each request that is answered, or for each image that it makes. Default: "0".
    pub per_request: Option<Money>,
    /// US dollars for each search of the web by the provider's own tool. Default: "0".
    pub per_web_search: Option<Money>,
    /// US dollars for each search of stored files by the provider's own tool. Default: "0".
    pub per_file_search: Option<Money>,
    /// Other rates for all the tokens of a request with a long input. A rate that a tier omits is
    /// as before it.
    #[schemars(length(max = 8))]
    pub tiers: Vec<Tier>,
}

/// The rates for a long input.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Tier {
    /// It applies to a request with more input tokens than this, cached ones included.
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub above: u32,
    #[serde(flatten)]
    pub rates: Rates,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Rates {
    /// Input that is not cached.
    pub input: Option<Money>,
    /// Output.
    pub output: Option<Money>,
    /// Input that is read from a cache. Default: as input.
    pub cache_read: Option<Money>,
    /// Input that is written to a cache. Default: as input.
    pub cache_write: Option<Money>,
    /// Input that is written to a cache for an hour. Default: as cacheWrite.
    pub cache_write_1h: Option<Money>,
    /// Output that is reasoning. Default: as output.
    pub reasoning: Option<Money>,
    /// Input that is audio. Default: as input.
    pub audio_input: Option<Money>,
    /// Input that is an image. Default: as input.
    pub image_input: Option<Money>,
    /// Output that is audio. Default: as output.
    pub audio_output: Option<Money>,
    /// Output that is an image. Default: as output.
    pub image_output: Option<Money>,
}
