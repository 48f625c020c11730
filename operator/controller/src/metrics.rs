//! The operator's metrics. No label names a Gateway or a namespace, so no series outlives one.

use prometheus::{Histogram, HistogramOpts, IntCounterVec, IntGauge, Opts, Registry};

pub(crate) struct OperatorMetrics {
    pub registry: Registry,
    pub reconcile_seconds: Histogram,
    pub leading: IntGauge,
    reconciles: IntCounterVec,
}

impl OperatorMetrics {
    pub fn new() -> prometheus::Result<Self> {
        let reconciles = Opts::new(
            "penstock_operator_reconciles_total",
            "Reconciles of a Gateway.",
        );
        let reconciles = IntCounterVec::new(reconciles, &["result"])?;
        let reconcile_seconds = Histogram::with_opts(HistogramOpts::new(
            "penstock_operator_reconcile_seconds",
            "The time that a reconcile takes.",
        ))?;
        let leading = IntGauge::new(
            "penstock_operator_leading",
            "1 on the operator that does the work.",
        )?;

        let registry = Registry::new();
        registry.register(Box::new(reconciles.clone()))?;
        registry.register(Box::new(reconcile_seconds.clone()))?;
        registry.register(Box::new(leading.clone()))?;
        Ok(Self {
            registry,
            reconcile_seconds,
            leading,
            reconciles,
        })
    }

    pub fn count_reconcile(&self, succeeded: bool) {
        let result = if succeeded { "ok" } else { "error" };
        self.reconciles.with_label_values(&[result]).inc();
    }
}
