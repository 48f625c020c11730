//! The log's Prometheus metrics.

use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry};

/// Why a record was lost.
#[derive(Clone, Copy)]
pub(crate) enum DropReason {
    QueueFull,
    SpoolFull,
    SpoolFailed,
    /// The store refuses the record.
    Rejected,
}

impl DropReason {
    const ALL: [Self; 4] = [
        Self::QueueFull,
        Self::SpoolFull,
        Self::SpoolFailed,
        Self::Rejected,
    ];

    fn label(self) -> &'static str {
        match self {
            Self::QueueFull => "queue_full",
            Self::SpoolFull => "spool_full",
            Self::SpoolFailed => "spool_failed",
            Self::Rejected => "rejected",
        }
    }
}

pub(crate) struct LedgerMetrics {
    pub written: IntCounter,
    dropped: IntCounterVec,
    pub bodies_dropped: IntCounter,
    pub spool_bytes: IntGauge,
}

impl LedgerMetrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        let metrics = Self {
            written: IntCounter::new(
                "penstock_log_records_total",
                "Records that were written to the store.",
            )?,
            dropped: IntCounterVec::new(
                Opts::new("penstock_log_dropped_total", "Records that were lost."),
                &["reason"],
            )?,
            bodies_dropped: IntCounter::new(
                "penstock_log_bodies_dropped_total",
                "Records that were kept without their bodies, for lack of room.",
            )?,
            spool_bytes: IntGauge::new(
                "penstock_log_spool_bytes",
                "What waits on disk for the store.",
            )?,
        };
        registry.register(Box::new(metrics.written.clone()))?;
        registry.register(Box::new(metrics.dropped.clone()))?;
        registry.register(Box::new(metrics.bodies_dropped.clone()))?;
        registry.register(Box::new(metrics.spool_bytes.clone()))?;

        // Each series starts at 0, so that the first loss shows as a rise.
        for reason in DropReason::ALL {
            metrics.count_dropped(reason, 0);
        }
        Ok(metrics)
    }

    pub fn count_dropped(&self, reason: DropReason, records: u64) {
        self.dropped
            .with_label_values(&[reason.label()])
            .inc_by(records);
    }

    pub fn total_dropped(&self) -> u64 {
        let count = |reason: DropReason| self.dropped.with_label_values(&[reason.label()]).get();
        DropReason::ALL.into_iter().map(count).sum()
    }
}
