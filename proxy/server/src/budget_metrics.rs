//! Budgets, alerts and Redis, for Prometheus.

use penstock_meter::Meter;
use penstock_snapshot::Crossing;
use prometheus::{GaugeVec, IntCounterVec, IntGaugeVec, Opts, Registry};

#[derive(Clone)]
pub(crate) struct BudgetMetrics {
    budgets: GaugeVec,
    redis_up: IntGaugeVec,
    alerts: IntCounterVec,
    pub deliveries: IntCounterVec,
}

impl BudgetMetrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let budgets = Opts::new(
            "penstock_budget",
            "A budget's limit, use and holds, in dollars, tokens or requests.",
        );
        let alerts = Opts::new(
            "penstock_budget_alerts_total",
            "Alerts that this proxy has raised.",
        );
        let deliveries = Opts::new(
            "penstock_webhook_deliveries_total",
            "Alerts that were posted to the webhook.",
        );
        let metrics = Self {
            budgets: GaugeVec::new(budgets, &["scope", "name", "limit", "part"])?,
            redis_up: IntGaugeVec::new(
                Opts::new("penstock_redis_up", "1 while Redis answers."),
                &[],
            )?,
            alerts: IntCounterVec::new(alerts, &["scope", "name", "limit", "percent"])?,
            deliveries: IntCounterVec::new(deliveries, &["result"])?,
        };
        registry.register(Box::new(metrics.budgets.clone()))?;
        registry.register(Box::new(metrics.redis_up.clone()))?;
        registry.register(Box::new(metrics.alerts.clone()))?;
        registry
            .register(Box::new(metrics.deliveries.clone()))
            .map(|()| metrics)
    }

    pub fn raised(
        &self,
        Crossing {
            subject,
            limit,
            percent,
            ..
        }: &Crossing,
    ) {
        let (scope, name) = subject.parts();
        self.alerts
            .with_label_values(&[scope, name, limit.name(), &percent.to_string()])
            .inc();
    }

    /// Brings the gauges up to date, for a scrape.
    pub fn read(&self, meter: &Meter) {
        self.budgets.reset();
        for (subject, it) in meter.budgets() {
            let ((scope, name), unit) = (
                subject.parts(),
                if it.limit.counts_usd() { 1e9 } else { 1.0 },
            );
            for (part, amount) in [("limit", it.amount), ("used", it.used), ("held", it.held)] {
                self.budgets
                    .with_label_values(&[scope, name, it.limit.name(), part])
                    .set(amount as f64 / unit);
            }
        }
        self.redis_up.reset();
        meter.redis().inspect(|state| {
            self.redis_up
                .with_label_values::<&str>(&[])
                .set(state.is_ok().into())
        });
    }
}
