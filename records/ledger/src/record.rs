//! What is kept of one request. A field may be added; none may change its name or its meaning.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The most characters in an id that a caller gives, and in a property's value.
pub const MAX_ID: usize = 256;
pub const MAX_PROPERTIES: usize = 32;
pub const MAX_PROPERTY_NAME: usize = 64;

/// Text that is not known is empty.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Record {
    /// `req_` and 32 hex digits, of which the first 12 are `time`. So ids sort by time.
    pub id: String,
    /// When it began.
    pub time: i64,
    pub org: String,
    pub project: String,
    pub environment: String,
    pub key: String,
    pub user: String,
    pub session: String,
    pub provider: String,
    pub model: String,
    pub route: String,
    pub variant: String,
    pub release: String,
    /// 499 if the caller left before any reply.
    pub status: u16,
    /// Whether it was refused, or its reply broke.
    pub failed: bool,
    /// All input, and the part of it that was read from the provider's cache.
    pub input_tokens: u64,
    pub cached_tokens: u64,
    pub output_tokens: u64,
    /// In billionths of a dollar.
    pub cost: u64,
    /// What it would have cost, had the gateway's cache not answered it.
    pub saved: u64,
    /// Whether tokens and cost are estimates.
    pub estimated: bool,
    /// In microseconds: until the reply ended, and until it started, or 0 if it never did.
    pub latency: u64,
    pub ttft: u64,
    pub group: String,
    pub thread: String,
    pub run: String,
    /// The caller's trace and span, as `TRACE-SPAN` in hex.
    pub span: String,
    pub properties: BTreeMap<String, String>,
    pub detail: Detail,
    pub bodies: Option<Box<Bodies>>,
    /// How often it has been amended.
    pub version: u32,
}

/// What no query filters by.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Detail {
    #[serde(skip_serializing_if = "is_default")]
    pub source: Source,
    /// Who said what the user and the session are.
    #[serde(skip_serializing_if = "is_default")]
    pub named_by: [Source; 2],
    pub method: Cow<'static, str>,
    pub path: String,
    /// `ok`, `cancelled` or an error's code.
    pub outcome: Cow<'static, str>,
    #[serde(skip_serializing_if = "is_default")]
    pub error: String,
    /// The model that the caller named, if that is not the one that was sent.
    #[serde(skip_serializing_if = "is_default")]
    pub requested_model: String,
    #[serde(skip_serializing_if = "is_default")]
    pub streamed: bool,
    /// Whether tokens were used that have no price.
    #[serde(skip_serializing_if = "is_default")]
    pub unpriced: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub cache_write_tokens: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub reasoning_tokens: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub session_name: String,
    #[serde(skip_serializing_if = "is_default")]
    pub session_path: String,
    #[serde(skip_serializing_if = "is_default")]
    pub parent_checkpoint: String,
    #[serde(skip_serializing_if = "is_default")]
    pub checkpoint_seq: u64,
    /// Each stage with its length in microseconds, in order.
    pub stages: Vec<(Cow<'static, str>, u64)>,
    pub attempts: Vec<Attempt>,
    #[serde(skip_serializing_if = "is_default")]
    pub feedback: Vec<Feedback>,
    #[serde(skip_serializing_if = "is_default")]
    pub findings: Vec<Finding>,
    /// `hit` or `miss`, where the cache was asked.
    #[serde(skip_serializing_if = "is_default")]
    pub cache: Cow<'static, str>,
    #[serde(skip_serializing_if = "is_default")]
    pub similarity: Option<f32>,
}

/// How the gateway heard of a call. Where they disagree about a user or a session, the later of these wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Otlp,
    #[default]
    Proxy,
    Ingest,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, ToSchema)]
#[serde(default)]
pub struct Attempt {
    pub provider: String,
    pub model: String,
    /// 0 if it was cancelled.
    pub status: u16,
    pub outcome: Cow<'static, str>,
    /// From the start of the request.
    pub start_us: u64,
    /// Until it failed, or its reply started.
    pub latency_us: u64,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, ToSchema)]
pub struct Feedback {
    pub name: String,
    /// From 0 to 1.
    pub score: f64,
    pub comment: String,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Bodies {
    pub request_headers: BTreeMap<String, String>,
    pub request: String,
    pub response_headers: BTreeMap<String, String>,
    pub response: String,
    /// Whether either body was cut at the limit.
    pub truncated: bool,
}

/// What a guard did. It never holds what was found.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, ToSchema)]
pub struct Finding {
    /// `pii`, `blocklist` or `classifier`.
    pub guard: String,
    pub action: String,
    /// The types and their counts, the term's place in the list, or the score.
    pub note: String,
}

impl Finding {
    pub fn new(guard: &str, action: &str, note: String) -> Self {
        Self {
            guard: guard.into(),
            action: action.into(),
            note,
        }
    }
}

impl Record {
    /// The id of a record of this time. `rest` tells it from others.
    pub fn id_at(time: i64, rest: [u8; 10]) -> String {
        format!(
            "req_{:012x}{}",
            time.clamp(0, (1 << 48) - 1),
            hex::encode(rest)
        )
    }

    /// `None` for what is not an id.
    pub fn time_of(id: &str) -> Option<i64> {
        i64::from_str_radix(id.get(4..16).filter(|_| Self::is_id(id))?, 16).ok()
    }

    pub fn is_id(text: &str) -> bool {
        let is_hex = |rest: &str| {
            rest.bytes()
                .all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        };
        text.strip_prefix("req_")
            .is_some_and(|rest| rest.len() == 32 && is_hex(rest))
    }

    /// Takes another account of the same call into this one.
    pub fn merge(&mut self, other: &Self) {
        let names = [
            (&mut self.user, &other.user),
            (&mut self.session, &other.session),
        ];
        for ((own, theirs), named_by) in names.into_iter().zip(&mut self.detail.named_by) {
            if !theirs.is_empty() && (own.is_empty() || other.detail.source >= *named_by) {
                (*own, *named_by) = (theirs.clone(), other.detail.source);
            }
        }
        for (name, value) in &other.properties {
            let fits = match self.properties.contains_key(name) {
                true => other.detail.source >= self.detail.source,
                false => self.properties.len() < MAX_PROPERTIES,
            };
            self.properties
                .extend(fits.then(|| (name.clone(), value.clone())));
        }
    }

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        1536 + 256 * self.properties.len()
            + self
                .bodies
                .as_ref()
                .map_or(0, |it| it.request.len() + it.response.len())
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
