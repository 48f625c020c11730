//! Counts requests, attempts and tokens, and logs what failed.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::{PoisonError, RwLock};

use penstock_engine::{AttemptReport, Outcome, Report, RequestId};
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry,
};
use thread_local::ThreadLocal;

use super::register;

/// Callers choose model names, so beyond this many the rest are counted as `other`.
const MAX_MODELS: usize = 1000;
const BUCKETS_IN_SECONDS: [f64; 13] = [
    0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 180.0, 600.0,
];

pub(super) struct RequestMetrics {
    requests: IntCounterVec,
    tokens: IntCounterVec,
    failed_attempts: IntCounterVec,
    duration: HistogramVec,
    first_byte: HistogramVec,
    /// The models that have series of their own.
    models: RwLock<HashSet<String>>,
    /// Finding a series in a vector takes a lock that all requests share. So each thread keeps its
    /// own handles, by the hash of their labels.
    handles: ThreadLocal<RefCell<HashMap<u64, Series>>>,
    hasher: RandomState,
}

#[derive(Clone, Copy, Default, Hash)]
struct Labels<'a> {
    route: &'a str,
    provider: &'a str,
    model: &'a str,
    status: Option<u16>,
    outcome: &'a str,
    has_usage: bool,
}

/// The series that one set of labels counts in.
struct Series {
    requests: IntCounter,
    tokens: Option<TokenCounters>,
    timings: Option<Timings>,
}

struct TokenCounters {
    input: IntCounter,
    cache_read: IntCounter,
    cache_write: IntCounter,
    output: IntCounter,
}

struct Timings {
    duration: Histogram,
    first_byte: Histogram,
}

impl RequestMetrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let counter = |name, help, labels: &[&str]| {
            register(registry, IntCounterVec::new(Opts::new(name, help), labels))
        };
        let histogram = |name, help| {
            let options = HistogramOpts::new(name, help).buckets(BUCKETS_IN_SECONDS.into());
            register(registry, HistogramVec::new(options, &["route", "provider"]))
        };
        Ok(Self {
            requests: counter(
                "penstock_requests_total",
                "Requests that have ended.",
                &["route", "provider", "model", "status", "outcome"],
            )?,
            tokens: counter(
                "penstock_tokens_total",
                "Tokens that providers reported.",
                &["route", "provider", "model", "type"],
            )?,
            failed_attempts: counter(
                "penstock_failed_attempts_total",
                "Attempts that failed.",
                &["provider", "status", "code"],
            )?,
            duration: histogram(
                "penstock_request_duration_seconds",
                "The time until a reply ended.",
            )?,
            first_byte: histogram(
                "penstock_first_byte_seconds",
                "The time until a reply started.",
            )?,
            models: RwLock::default(),
            handles: ThreadLocal::new(),
            hasher: RandomState::new(),
        })
    }

    /// Counts a request that the proxy answered itself.
    pub fn count_without_target(&self, status: u16, outcome: &str) {
        let labels = Labels {
            status: Some(status),
            outcome,
            ..Labels::default()
        };
        self.with_series(labels, |series| series.requests.inc());
    }

    pub fn count_attempt(&self, request_id: RequestId, attempt: &AttemptReport) {
        let (Outcome::Failed(code), Some(status)) = (attempt.outcome, attempt.status) else {
            return;
        };
        let provider = &*attempt.provider;
        self.failed_attempts
            .with_label_values(&[provider, &status.to_string(), code])
            .inc();
        if status >= 500 || status == 429 {
            // A provider's own message may quote the prompt or the caller's key.
            let error = attempt
                .error
                .as_deref()
                .filter(|_| code != "upstream_error");
            tracing::warn!(%request_id, provider, status, code, error, "attempt failed");
        }
    }

    pub fn count_request(&self, report: &Report) {
        let last = report.attempts.last();
        // Only a model that a provider has accepted is worth a series.
        let accepted = last.filter(|attempt| attempt.outcome == Outcome::Ok);
        let model = accepted.and_then(|attempt| attempt.model.as_deref());
        let labels = Labels {
            route: report.pool.as_deref().unwrap_or_default(),
            provider: last.map_or("", |attempt| &attempt.provider),
            model: model.unwrap_or_default(),
            status: report.status,
            outcome: report.outcome.as_str(),
            has_usage: report.usage.is_some(),
        };
        tracing::debug!(
            request_id = %report.request_id,
            route = labels.route,
            provider = labels.provider,
            model = labels.model,
            status = labels.status,
            outcome = labels.outcome,
            seconds = report.latency.as_secs_f64(),
            "request ended"
        );
        self.with_series(labels, |series| series.count(report));
    }

    fn with_series(&self, mut labels: Labels<'_>, count: impl FnOnce(&Series)) {
        let mut handles = self.handles.get_or_default().borrow_mut();
        if let Some(series) = handles.get(&self.hasher.hash_one(labels)) {
            return count(series);
        }
        if !self.has_room_for(labels.model) {
            labels.model = "other";
        }
        let entry = handles.entry(self.hasher.hash_one(labels));
        count(entry.or_insert_with(|| self.find_series(labels)));
    }

    /// Whether a model has a series of its own. It gets one if there is still room.
    fn has_room_for(&self, model: &str) -> bool {
        let known = self.models.read().unwrap_or_else(PoisonError::into_inner);
        if model.is_empty() || known.contains(model) {
            return true;
        }
        if known.len() >= MAX_MODELS {
            return false;
        }
        drop(known);
        let mut known = self.models.write().unwrap_or_else(PoisonError::into_inner);
        known.insert(model.to_owned());
        true
    }

    fn find_series(&self, labels: Labels<'_>) -> Series {
        let Labels {
            route,
            provider,
            model,
            outcome,
            ..
        } = labels;
        let status = labels
            .status
            .map(|status| status.to_string())
            .unwrap_or_default();
        let tokens = |kind| {
            self.tokens
                .with_label_values(&[route, provider, model, kind])
        };
        Series {
            requests: self
                .requests
                .with_label_values(&[route, provider, model, &status, outcome]),
            tokens: labels.has_usage.then(|| TokenCounters {
                input: tokens("input"),
                cache_read: tokens("cache_read"),
                cache_write: tokens("cache_write"),
                output: tokens("output"),
            }),
            timings: (!provider.is_empty()).then(|| Timings {
                duration: self.duration.with_label_values(&[route, provider]),
                first_byte: self.first_byte.with_label_values(&[route, provider]),
            }),
        }
    }
}

impl Series {
    fn count(&self, report: &Report) {
        self.requests.inc();
        if let (Some(tokens), Some(usage)) = (&self.tokens, report.usage) {
            tokens.input.inc_by(usage.input);
            tokens.cache_read.inc_by(usage.cache_read);
            tokens.cache_write.inc_by(usage.cache_write);
            tokens.output.inc_by(usage.output);
        }
        if let Some(timings) = &self.timings {
            timings.duration.observe(report.latency.as_secs_f64());
            if let Some(first_byte) = report.first_byte {
                timings.first_byte.observe(first_byte.as_secs_f64());
            }
        }
    }
}
