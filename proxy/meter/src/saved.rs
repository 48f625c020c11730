//! The use of budgets, for a gateway on one machine to keep across a restart.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use penstock_snapshot::{Limit, LimitSubject};
use serde::{Deserialize, Serialize};

use crate::account::BudgetAlert;
use crate::counter::Counter;
use crate::{LimitUsage, Meter};

/// One budget's use in its period. The names of these fields are stored in the data directory.
#[derive(Debug, PartialEq, Deserialize, Serialize)]
pub struct SavedBudget {
    subject: LimitSubject,
    limit: Limit,
    ends: Option<i64>,
    used: u64,
    closed: bool,
    alerted: BTreeSet<BudgetAlert>,
}

impl SavedBudget {
    /// Describes the same budget in the same period, with this much used.
    pub fn with_use(subject: LimitSubject, usage: &LimitUsage, used: u64) -> Self {
        Self {
            subject,
            limit: usage.limit,
            ends: usage.frees_at,
            used,
            closed: false,
            alerted: BTreeSet::new(),
        }
    }
}

impl Meter {
    /// Returns every budget's use, if any has changed since the last call.
    ///
    /// What open requests hold counts as used, since nothing else is left of them after a crash.
    /// With Redis it does not, since Redis counts the holds of a proxy that has died.
    pub fn save(&self) -> Option<Vec<SavedBudget>> {
        if !self.has_unsaved_changes.swap(false, Ordering::Relaxed) {
            return None;
        }
        let counts_holds = self.redis().is_none();
        let mut budgets = Vec::new();
        for (subject, account) in self.accounts().iter() {
            for (&limit, counter) in &account.lock(self.now()).counters {
                if !limit.is_budget() {
                    continue;
                }
                let held = if counts_holds { counter.held } else { 0 };
                budgets.push(SavedBudget {
                    subject: subject.clone(),
                    limit,
                    ends: counter.period_ends,
                    used: counter.used(limit) + held,
                    closed: counter.closed,
                    alerted: counter.alerted.clone(),
                });
            }
        }
        Some(budgets)
    }

    /// Takes up where [`Self::save`] left off. Call it before any request.
    pub fn restore(&self, budgets: Vec<SavedBudget>) {
        for saved in budgets {
            let mut counter = Counter::default();
            counter.period_ends = saved.ends;
            counter.shared_total = saved.used;
            counter.closed = saved.closed;
            counter.alerted = saved.alerted;
            counter.is_restored = true;
            let account = self.account(saved.subject);
            account
                .lock(self.now())
                .counters
                .insert(saved.limit, counter);
        }
    }
}
