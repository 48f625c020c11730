//! Budgets, their alerts, and the Redis that they are shared through.

use penstock_meter::Meter;
use penstock_snapshot::LimitAlert;
use prometheus::{GaugeVec, IntCounterVec, IntGaugeVec, Opts, Registry};

use super::{NANOS_PER_DOLLAR, register};

pub(crate) struct BudgetMetrics {
    budgets: GaugeVec,
    alerts: IntCounterVec,
    /// It is a vector without labels, so that it can be absent where there is no Redis.
    redis_up: IntGaugeVec,
}

impl BudgetMetrics {
    pub(super) fn new(registry: &Registry) -> prometheus::Result<Self> {
        let budgets = Opts::new(
            "penstock_budget",
            "A budget's limit, use and holds, in dollars, tokens or requests.",
        );
        let budgets = GaugeVec::new(budgets, &["scope", "name", "limit", "part"]);
        let alerts = Opts::new(
            "penstock_budget_alerts_total",
            "Alerts that this proxy has raised.",
        );
        let alerts = IntCounterVec::new(alerts, &["scope", "name", "limit", "percent"]);
        let redis_up = Opts::new("penstock_redis_up", "1 while Redis answers.");
        Ok(Self {
            budgets: register(registry, budgets)?,
            alerts: register(registry, alerts)?,
            redis_up: register(registry, IntGaugeVec::new(redis_up, &[]))?,
        })
    }

    pub fn count_alert(&self, crossing: &LimitAlert) {
        let (scope, name) = crossing.subject.parts();
        let percent = crossing.percent.to_string();
        self.alerts
            .with_label_values(&[scope, name, crossing.limit.name(), &percent])
            .inc();
    }

    pub(super) fn refresh(&self, meter: &Meter) {
        self.budgets.reset();
        for (subject, usage) in meter.budgets() {
            let (scope, name) = subject.parts();
            let unit = if usage.limit.counts_usd() {
                NANOS_PER_DOLLAR
            } else {
                1.0
            };
            let set = |part, amount: u64| {
                let labels = [scope, name, usage.limit.name(), part];
                self.budgets
                    .with_label_values(&labels)
                    .set(amount as f64 / unit);
            };
            set("limit", usage.amount);
            set("used", usage.used);
            set("held", usage.held);
        }

        self.redis_up.reset();
        if let Some(state) = meter.redis() {
            let gauge = self.redis_up.with_label_values::<&str>(&[]);
            gauge.set(state.is_ok().into());
        }
    }
}
