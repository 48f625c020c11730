//! The counters of one key, project or environment.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use penstock_snapshot::{Limit, LimitAlert, LimitSubject, Limits};
use serde::{Deserialize, Serialize};

use crate::counter::Counter;

#[derive(Debug)]
pub(crate) struct Account {
    pub subject: LimitSubject,
    state: Mutex<AccountState>,
}

#[derive(Debug, Default)]
pub(crate) struct AccountState {
    /// The limits that alerts go by. During a canary, a request may bring others.
    pub limits: Limits,
    pub counters: BTreeMap<Limit, Counter>,
    /// Whether the account is already waiting to be sent to Redis.
    pub is_queued: bool,
}

/// An account with the limits that one configuration gives it.
#[derive(Debug)]
pub struct Allowance {
    pub(crate) account: Arc<Account>,
    pub(crate) limits: Limits,
}

/// How much of one limit is taken.
#[derive(Clone, Debug, PartialEq)]
pub struct LimitUsage {
    pub limit: Limit,
    pub amount: u64,
    pub used: u64,
    /// What open requests have reserved.
    pub held: u64,
    /// When there is more room, in milliseconds since 1970, if time alone will bring that.
    pub frees_at: Option<i64>,
    /// Whether a cap has been reached, and stays shut until its use is well below it.
    pub closed: bool,
}

/// An alert at a percentage of a budget. Changing the budget's amount makes it another alert.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(from = "(u64, u8)", into = "(u64, u8)")]
pub(crate) struct BudgetAlert {
    pub amount: u64,
    pub percent: u8,
}

impl LimitUsage {
    pub fn remaining(&self) -> u64 {
        self.amount.saturating_sub(self.used + self.held)
    }

    /// Whether a budget is used up, and not merely reserved.
    pub fn is_spent(&self) -> bool {
        self.limit.is_budget() && (self.closed || self.used >= self.amount)
    }

    pub(crate) fn of(counter: &Counter, limit: Limit, amount: u64) -> Self {
        Self {
            limit,
            amount,
            used: counter.used(limit),
            held: counter.held,
            frees_at: counter.frees_at(limit),
            closed: counter.closed,
        }
    }
}

impl Allowance {
    pub fn limits(&self) -> impl Iterator<Item = Limit> {
        self.limits.amounts.keys().copied()
    }

    pub fn subject(&self) -> &LimitSubject {
        &self.account.subject
    }

    /// Returns how each of the limits stands, as far as this process knows.
    pub fn usage(&self, now: i64) -> Vec<LimitUsage> {
        let mut state = self.account.lock(now);
        let amounts = self.limits.amounts.iter();
        amounts
            .map(|(limit, amount)| LimitUsage::of(state.counter(*limit, now), *limit, *amount))
            .collect()
    }
}

impl Account {
    pub fn new(subject: LimitSubject) -> Self {
        Self {
            subject,
            state: Mutex::default(),
        }
    }

    /// Locks the state, and brings it up to this time.
    ///
    /// Two accounts are only ever locked in the order of their subjects.
    pub fn lock(&self, now: i64) -> MutexGuard<'_, AccountState> {
        let mut guard = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let state = &mut *guard;
        for (limit, counter) in &mut state.counters {
            counter.advance(*limit, now);
            match state.limits.amounts.get(limit) {
                Some(amount) if self.stays_closed(*limit) => counter.update_closed(*limit, *amount),
                _ => counter.closed = false,
            }
        }
        guard
    }

    /// Whether this limit, once it is reached, stays shut until its use is well below it.
    pub fn stays_closed(&self, limit: Limit) -> bool {
        matches!(self.subject, LimitSubject::Environment(_)) && limit.counts_usd()
    }

    pub fn alert(&self, limit: Limit, counter: &Counter, alert: BudgetAlert) -> LimitAlert {
        LimitAlert {
            subject: self.subject.clone(),
            limit,
            amount: alert.amount,
            percent: alert.percent,
            resets: counter.period_ends,
        }
    }
}

impl AccountState {
    pub fn counter(&mut self, limit: Limit, now: i64) -> &mut Counter {
        self.counters.entry(limit).or_insert_with(|| {
            let mut counter = Counter::default();
            counter.advance(limit, now);
            counter
        })
    }
}

impl BudgetAlert {
    /// Lists the alerts of one limit. Only a budget has any.
    pub fn all_of(limits: &Limits, limit: Limit) -> impl Iterator<Item = Self> {
        let amount = limits.amounts.get(&limit).filter(|_| limit.is_budget());
        limits.alert_at.iter().filter_map(move |percent| {
            Some(Self {
                amount: *amount?,
                percent: *percent,
            })
        })
    }

    /// Returns the use that raises the alert.
    pub fn threshold(self) -> u64 {
        (u128::from(self.amount) * u128::from(self.percent)).div_ceil(100) as u64
    }
}

impl From<(u64, u8)> for BudgetAlert {
    fn from((amount, percent): (u64, u8)) -> Self {
        Self { amount, percent }
    }
}

impl From<BudgetAlert> for (u64, u8) {
    fn from(alert: BudgetAlert) -> Self {
        (alert.amount, alert.percent)
    }
}
