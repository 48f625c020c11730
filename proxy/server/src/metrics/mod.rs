//! What a proxy tells Prometheus.

mod budgets;
mod requests;

use penstock_cache::CachedReply;
use penstock_engine::{AttemptReport, Error, Hooks, Report, RequestId};
use penstock_meter::Meter;
use prometheus::core::Collector;
use prometheus::{Counter, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};

use self::budgets::BudgetMetrics;
use self::requests::RequestMetrics;

/// Costs are kept in billionths of a dollar.
const NANOS_PER_DOLLAR: f64 = 1e9;

pub(crate) struct Metrics {
    pub registry: Registry,
    pub open_requests: IntGauge,
    pub budgets: BudgetMetrics,
    requests: RequestMetrics,
    revision: IntGauge,
    cache_hits: IntCounter,
    cache_misses: IntCounter,
    cache_savings: Counter,
    failed_jobs: IntGaugeVec,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let open_requests = IntGauge::new(
            "penstock_open_requests",
            "Requests whose reply has not ended.",
        );
        let revision = IntGauge::new(
            "penstock_snapshot_revision",
            "The revision of the snapshot that is served.",
        );
        let cache_lookups = Opts::new(
            "penstock_cache_lookups_total",
            "Requests that the cache was asked about.",
        );
        let cache_lookups = register(&registry, IntCounterVec::new(cache_lookups, &["result"]))?;
        let cache_savings = Counter::new(
            "penstock_cache_saved_usd_total",
            "What the answers from the cache would have cost.",
        );
        let failed_jobs = Opts::new(
            "penstock_background_job_failed",
            "1 once a background job has failed.",
        );
        Ok(Self {
            open_requests: register(&registry, open_requests)?,
            budgets: BudgetMetrics::new(&registry)?,
            requests: RequestMetrics::new(&registry)?,
            revision: register(&registry, revision)?,
            cache_hits: cache_lookups.with_label_values(&["hit"]),
            cache_misses: cache_lookups.with_label_values(&["miss"]),
            cache_savings: register(&registry, cache_savings)?,
            failed_jobs: register(&registry, IntGaugeVec::new(failed_jobs, &["name"]))?,
            registry,
        })
    }

    pub fn set_revision(&self, revision: u64) {
        self.revision.set(revision.cast_signed());
    }

    /// Counts a request that was refused before the engine had it.
    pub fn count_refusal(&self, id: RequestId, error: &Error) {
        let status = error.status().as_u16();
        let outcome = error.code();
        tracing::debug!(request_id = %id, status, outcome, "request refused");
        self.requests.count_without_target(status, outcome);
    }

    pub fn count_cache_hit(&self, reply: &CachedReply) {
        self.cache_hits.inc();
        self.cache_savings
            .inc_by(reply.metadata.cost as f64 / NANOS_PER_DOLLAR);
        self.requests.count_without_target(200, "cached");
    }

    pub fn count_cache_miss(&self) {
        self.cache_misses.inc();
    }

    /// Brings the gauges that no request touches up to date, for a scrape.
    pub fn refresh(&self, meter: &Meter) {
        self.budgets.refresh(meter);
        for job in penstock_jobs::statuses() {
            let gauge = self.failed_jobs.with_label_values(&[job.name]);
            gauge.set(job.failure.is_some().into());
        }
    }
}

impl Hooks for Metrics {
    fn attempt_finished(&self, request: &Report, attempt: &AttemptReport) {
        self.requests.count_attempt(request.request_id, attempt);
    }

    fn request_finished(&self, report: &Report) {
        self.requests.count_request(report);
    }
}

fn register<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> prometheus::Result<M> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}
