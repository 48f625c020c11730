// TRANSITIONAL: every name in this file.

use std::collections::BTreeMap;
use std::sync::Arc;

pub use penstock_record::{
    Attempt, Bodies, DAY, Detail, Feedback, Finding, HOUR, MAX_ID, MAX_PROPERTIES,
    MAX_PROPERTY_NAME, Record, Redact, Source, now, transcript,
};

pub use crate::{
    DatabaseAddress as Address, DetailCondition as Note, GuardOutcome as Verdict,
    LedgerSettings as Settings, LogStore as Store,
};
use crate::{Error, Filter, Ledger};

impl Ledger {
    pub fn trouble(&self) -> Option<Arc<String>> {
        self.write_error()
    }

    pub fn horizon(&self) -> i64 {
        self.retention_start()
    }
}

impl Store {
    pub fn stride(&self) -> u64 {
        self.scan_limit()
    }

    pub async fn reach(&self, filter: &Filter) -> Result<Option<i64>, Error> {
        self.scan_start(filter).await
    }

    pub async fn made_within(
        &self,
        filter: &Filter,
        spans: &[&str],
    ) -> Result<BTreeMap<String, String>, Error> {
        self.requests_by_span(filter, spans).await
    }
}
