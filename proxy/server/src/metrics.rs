//! Counts requests and tokens, and logs what failed.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::{PoisonError, RwLock};

use penstock_engine::{AttemptReport, Error, Hooks, Outcome, Report, RequestId};
use prometheus::{
    Counter, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, Opts,
    Registry,
};
use thread_local::ThreadLocal;

/// Callers choose model names, so beyond this many the rest are counted as `other`.
const MAX_MODELS: usize = 1000;
const SECONDS: [f64; 13] = [
    0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 180.0, 600.0,
];
const TOKEN_TYPES: [&str; 4] = ["input", "cache_read", "cache_write", "output"];

pub(crate) struct Metrics {
    pub registry: Registry,
    requests: IntCounterVec,
    tokens: IntCounterVec,
    failed_attempts: IntCounterVec,
    duration: HistogramVec,
    first_byte: HistogramVec,
    revision: IntGauge,
    pub open_requests: IntGauge,
    hits: IntCounter,
    misses: IntCounter,
    saved: Counter,
    models: RwLock<HashSet<String>>,
    /// Finding a series in a vector takes a lock that all requests share, so each thread keeps its own handles.
    handles: ThreadLocal<RefCell<HashMap<u64, Series>>>,
    hasher: RandomState,
}

#[derive(Clone, Copy, Hash)]
struct Labels<'a> {
    route: &'a str,
    provider: &'a str,
    model: &'a str,
    status: Option<u16>,
    outcome: &'a str,
    has_usage: bool,
}

struct Series {
    requests: IntCounter,
    tokens: Option<[IntCounter; 4]>,
    times: Option<(Histogram, Histogram)>,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let counter = |name, help, labels: &[&str]| {
            let counter = IntCounterVec::new(Opts::new(name, help), labels)?;
            registry
                .register(Box::new(counter.clone()))
                .map(|()| counter)
        };
        let histogram = |name, help| {
            let histogram = HistogramVec::new(
                HistogramOpts::new(name, help).buckets(SECONDS.into()),
                &["route", "provider"],
            )?;
            registry
                .register(Box::new(histogram.clone()))
                .map(|()| histogram)
        };
        let revision = IntGauge::new(
            "penstock_snapshot_revision",
            "The revision of the snapshot that is served.",
        )?;
        registry.register(Box::new(revision.clone()))?;
        let open_requests = IntGauge::new(
            "penstock_open_requests",
            "Requests whose reply has not ended.",
        )?;
        registry.register(Box::new(open_requests.clone()))?;
        let cache = counter(
            "penstock_cache_lookups_total",
            "Requests that the cache was asked about.",
            &["result"],
        )?;
        let saved = Counter::new(
            "penstock_cache_saved_usd_total",
            "What the answers from the cache would have cost.",
        )?;
        registry.register(Box::new(saved.clone()))?;
        Ok(Self {
            hits: cache.with_label_values(&["hit"]),
            misses: cache.with_label_values(&["miss"]),
            saved,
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
            revision,
            open_requests,
            registry,
            models: RwLock::default(),
            handles: ThreadLocal::new(),
            hasher: RandomState::new(),
        })
    }

    pub fn loaded(&self, revision: u64) {
        self.revision.set(revision.cast_signed());
    }

    /// Counts a request that was refused before it had any target.
    pub fn refused(&self, id: RequestId, error: &Error) {
        let (status, outcome) = (Some(error.status().as_u16()), error.code());
        tracing::debug!(request_id = %id, status, outcome, "request refused");
        let labels = Labels {
            route: "",
            provider: "",
            model: "",
            status,
            outcome,
            has_usage: false,
        };
        self.with_series(labels, |series| series.requests.inc());
    }

    /// Counts a request that the cache answered.
    pub fn hit(&self, entry: &penstock_cache::Entry) {
        self.hits.inc();
        self.saved.inc_by(entry.about.cost as f64 / 1e9);
        let labels = Labels {
            route: "",
            provider: "",
            model: "",
            status: Some(200),
            outcome: "cached",
            has_usage: false,
        };
        self.with_series(labels, |series| series.requests.inc());
    }

    pub fn miss(&self) {
        self.misses.inc();
    }

    fn with_series(&self, mut labels: Labels<'_>, count: impl FnOnce(&Series)) {
        let mut handles = self.handles.get_or_default().borrow_mut();
        if let Some(series) = handles.get(&self.hasher.hash_one(labels)) {
            return count(series);
        }
        if !self.admits(labels.model) {
            labels.model = "other";
        }
        count(
            handles
                .entry(self.hasher.hash_one(labels))
                .or_insert_with(|| self.series(labels)),
        );
    }

    fn admits(&self, model: &str) -> bool {
        let known = self.models.read().unwrap_or_else(PoisonError::into_inner);
        if model.is_empty() || known.contains(model) || known.len() >= MAX_MODELS {
            return model.is_empty() || known.contains(model);
        }
        drop(known);
        self.models
            .write()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(model.to_owned());
        true
    }

    fn series(
        &self,
        Labels {
            route,
            provider,
            model,
            status,
            outcome,
            has_usage,
        }: Labels<'_>,
    ) -> Series {
        let status = status.map(|status| status.to_string()).unwrap_or_default();
        let timed = |vector: &HistogramVec| vector.with_label_values(&[route, provider]);
        Series {
            requests: self
                .requests
                .with_label_values(&[route, provider, model, &status, outcome]),
            tokens: has_usage.then(|| {
                TOKEN_TYPES.map(|type_| {
                    self.tokens
                        .with_label_values(&[route, provider, model, type_])
                })
            }),
            times: (!provider.is_empty()).then(|| (timed(&self.duration), timed(&self.first_byte))),
        }
    }
}

impl Hooks for Metrics {
    fn attempt_finished(&self, request: &Report, attempt: &AttemptReport) {
        let (Outcome::Failed(code), Some(status)) = (attempt.outcome, attempt.status) else {
            return;
        };
        self.failed_attempts
            .with_label_values(&[&*attempt.provider, &status.to_string(), code])
            .inc();
        // A provider's own message may quote the prompt or the caller's key.
        let error = attempt
            .error
            .as_deref()
            .filter(|_| code != "upstream_error");
        if status >= 500 || status == 429 {
            tracing::warn!(request_id = %request.request_id, provider = &*attempt.provider, status, code, error, "attempt failed");
        }
    }

    fn request_finished(&self, report: &Report) {
        let last = report.attempts.last();
        // Only a model that a provider has accepted is worth a series.
        let model = last
            .filter(|last| last.outcome == Outcome::Ok)
            .and_then(|last| last.model.as_deref());
        let labels = Labels {
            route: report.pool.as_deref().unwrap_or_default(),
            provider: last.map_or("", |last| &last.provider),
            model: model.unwrap_or_default(),
            status: report.status,
            outcome: report.outcome.as_str(),
            has_usage: report.usage.is_some(),
        };
        let Labels {
            route,
            provider,
            model,
            status,
            outcome,
            ..
        } = labels;
        let seconds = report.latency.as_secs_f64();
        tracing::debug!(request_id = %report.request_id, route, provider, model, status, outcome, seconds, "request ended");

        self.with_series(labels, |series| {
            series.requests.inc();
            if let (Some(counters), Some(usage)) = (&series.tokens, report.usage) {
                let counts = [
                    usage.input,
                    usage.cache_read,
                    usage.cache_write,
                    usage.output,
                ];
                counters
                    .iter()
                    .zip(counts)
                    .for_each(|(counter, count)| counter.inc_by(count));
            }
            if let Some((duration, first_byte)) = &series.times {
                duration.observe(seconds);
                report
                    .first_byte
                    .inspect(|time| first_byte.observe(time.as_secs_f64()));
            }
        });
    }
}
