//! What is kept of one request. A field may be added; none may change its name or its meaning.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The most characters in an id that a caller gives, and in a property's value.
pub const MAX_ID: usize = 256;
pub const MAX_PROPERTIES: usize = 32;
pub const MAX_PROPERTY_NAME: usize = 64;

const ID_PREFIX: &str = "req_";
const ID_DIGITS: usize = 32;
/// How many of an id's hex digits hold its time.
const TIME_DIGITS: usize = 12;
/// The latest time that an id can hold.
pub const MAX_TIME: i64 = (1 << (4 * TIME_DIGITS)) - 1;

const TYPICAL_RECORD_BYTES: usize = 1536;
const TYPICAL_PROPERTY_BYTES: usize = 256;

/// Removes personal data from a record. It runs off the request's path, before the record is
/// written or exported.
pub type Redact = Box<dyn FnOnce(&mut Record) + Send>;

/// One request. Text that is not known is empty.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Record {
    /// `req_` and 32 hex digits, of which the first 12 are `time`. So ids sort by time.
    pub id: String,
    /// When the request began, in milliseconds since 1970.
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
    /// The reply's HTTP status, or 499 if the caller left before any reply.
    pub status: u16,
    /// Whether the request was refused, or its reply broke.
    pub failed: bool,
    /// All input, cached or not.
    pub input_tokens: u64,
    /// The part of the input that was read from the provider's cache.
    pub cached_tokens: u64,
    pub output_tokens: u64,
    /// The cost in billionths of a dollar.
    pub cost: u64,
    /// What the request would have cost, had the gateway's cache not answered it.
    pub saved: u64,
    /// Whether tokens and cost are estimates.
    pub estimated: bool,
    /// The microseconds until the reply ended.
    pub latency: u64,
    /// The microseconds until the reply started, or 0 if it never did.
    pub ttft: u64,
    pub group: String,
    pub thread: String,
    pub run: String,
    /// The caller's trace and span, as `TRACE-SPAN` in hex.
    pub span: String,
    pub properties: BTreeMap<String, String>,
    pub detail: Detail,
    pub bodies: Option<Box<Bodies>>,
    /// How often the record has been amended.
    pub version: u32,
}

/// The part of a record that is stored as one JSON document, and has no index.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Detail {
    #[serde(skip_serializing_if = "is_default")]
    pub source: Source,
    /// The source that named the user, and the source that named the session.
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
    /// `hit` or `miss` if the cache was asked, and otherwise empty.
    #[serde(skip_serializing_if = "is_default")]
    pub cache: Cow<'static, str>,
    #[serde(skip_serializing_if = "is_default")]
    pub similarity: Option<f32>,
}

/// How the gateway heard of a call.
///
/// Where sources disagree about a user or a session, the later of these wins.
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

/// The captured headers and bodies of a request and its reply.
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
    /// Returns the id of a record of this time. `unique` tells it from others.
    pub fn id_at(time: i64, unique: [u8; 10]) -> String {
        let time = time.clamp(0, MAX_TIME);
        format!("{ID_PREFIX}{time:012x}{}", hex::encode(unique))
    }

    /// Returns the time in an id, or `None` for text that is not an id.
    pub fn time_of(id: &str) -> Option<i64> {
        if !Self::is_id(id) {
            return None;
        }
        let digits = id.strip_prefix(ID_PREFIX)?.get(..TIME_DIGITS)?;
        i64::from_str_radix(digits, 16).ok()
    }

    pub fn is_id(text: &str) -> bool {
        let Some(digits) = text.strip_prefix(ID_PREFIX) else {
            return false;
        };
        let is_hex = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
        digits.len() == ID_DIGITS && digits.bytes().all(is_hex)
    }

    /// Takes the user, the session and the properties from another report of the same call.
    ///
    /// Where both have a value, the one from the more trusted [`Source`] stays. Between equals, the
    /// other report wins.
    pub fn merge(&mut self, other: &Self) {
        let source = other.detail.source;
        let merge_id = |own: &mut String, named_by: &mut Source, reported: &String| {
            if !reported.is_empty() && (own.is_empty() || source >= *named_by) {
                own.clone_from(reported);
                *named_by = source;
            }
        };
        let [user_source, session_source] = &mut self.detail.named_by;
        merge_id(&mut self.user, user_source, &other.user);
        merge_id(&mut self.session, session_source, &other.session);

        for (name, value) in &other.properties {
            let is_taken = if self.properties.contains_key(name) {
                source >= self.detail.source
            } else {
                self.properties.len() < MAX_PROPERTIES
            };
            if is_taken {
                self.properties.insert(name.clone(), value.clone());
            }
        }
    }

    /// Estimates how many bytes of memory the record takes.
    pub fn size(&self) -> usize {
        let bodies = match &self.bodies {
            Some(bodies) => bodies.request.len() + bodies.response.len(),
            None => 0,
        };
        TYPICAL_RECORD_BYTES + TYPICAL_PROPERTY_BYTES * self.properties.len() + bodies
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(source: Source, user: &str) -> Record {
        let mut record = Record {
            user: user.into(),
            properties: [("plan".to_owned(), user.to_owned())].into(),
            ..Record::default()
        };
        record.detail.source = source;
        record.detail.named_by = [source; 2];
        record
    }

    #[test]
    fn ids_sort_by_time_and_give_it_back() {
        let earlier = Record::id_at(255, [0xff; 10]);
        let later = Record::id_at(256, [0; 10]);
        assert!(earlier < later);
        assert_eq!(Record::time_of(&later), Some(256));
        assert_eq!(Record::time_of(&later[..20]), None);
    }

    #[test]
    fn a_merge_keeps_what_the_more_trusted_source_said() {
        let mut record = report(Source::Proxy, "from a header");
        record.merge(&report(Source::Otlp, "from a span"));
        assert_eq!(record.user, "from a header");
        assert_eq!(record.properties["plan"], "from a header");

        record.merge(&report(Source::Ingest, "reported"));
        assert_eq!(record.user, "reported");
        assert_eq!(record.properties["plan"], "reported");
    }
}
