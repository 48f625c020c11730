//! What this process knows of one limit's use. `script.lua` makes the same decisions for all
//! proxies together.

use std::collections::{BTreeSet, VecDeque};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use penstock_snapshot::Limit;

use crate::account::BudgetAlert;

const MILLISECONDS_PER_DAY: i64 = 86_400_000;
/// A window is kept in this many slots. Use is dated by its slot's end, so a limit is never
/// exceeded.
pub(crate) const SLOTS_PER_WINDOW: i64 = 100;
/// A cap that stays closed opens again below this percentage of it.
const REOPENS_BELOW_PERCENT: u128 = 95;

#[derive(Debug, Default)]
pub(crate) struct Counter {
    /// When the budget starts again, in milliseconds since 1970. Rates and totals have no period.
    pub period_ends: Option<i64>,
    /// All that this process has used in the period.
    pub own_total: u64,
    /// What this process's open requests hold.
    pub held: u64,
    /// What all proxies had used when Redis last said.
    pub shared_total: u64,
    /// The part of `own_total` that is included in `shared_total`.
    pub own_synced: u64,
    /// Whether `shared_total` is what an earlier process saved, and Redis has yet to say.
    pub is_restored: bool,
    pub held_by_others: u64,
    pub last_in_touch: TakenAtSync,
    /// A rate has this process's use in slots, the oldest first.
    slots: VecDeque<Slot>,
    /// The sum of those slots.
    pub used_in_window: u64,
    /// Whether a cap that stays closed has been reached.
    pub closed: bool,
    /// The alerts that some proxy has raised.
    pub alerted: BTreeSet<BudgetAlert>,
}

/// What was used and held when all proxies were last in touch. Shares in an outage start from it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TakenAtSync {
    pub by_all: u64,
    pub by_this_proxy: u64,
}

#[derive(Debug)]
struct Slot {
    ends: i64,
    used: u64,
}

/// Returns the length of a rate's window, in milliseconds.
pub(crate) fn window_length(limit: Limit) -> Option<i64> {
    match limit {
        Limit::RequestsPerSecond => Some(1000),
        Limit::RequestsPerMinute | Limit::TokensPerMinute => Some(60_000),
        Limit::CostPerMonth
        | Limit::CostPerDay
        | Limit::TokensPerDay
        | Limit::TotalRequests
        | Limit::Concurrency => None,
    }
}

fn end_of_period(limit: Limit, now: i64) -> Option<i64> {
    let tomorrow = (now.div_euclid(MILLISECONDS_PER_DAY) + 1) * MILLISECONDS_PER_DAY;
    match limit {
        Limit::CostPerDay | Limit::TokensPerDay => Some(tomorrow),
        Limit::CostPerMonth => {
            let now = Timestamp::from_millisecond(now).ok()?;
            let today = TimeZone::UTC.to_datetime(now).date();
            let days_left = i64::from(today.days_in_month() - today.day());
            Some(tomorrow + days_left * MILLISECONDS_PER_DAY)
        }
        Limit::TotalRequests
        | Limit::TokensPerMinute
        | Limit::RequestsPerMinute
        | Limit::RequestsPerSecond
        | Limit::Concurrency => None,
    }
}

impl Counter {
    /// Forgets what has left the window or the period. What open requests hold carries over.
    pub fn advance(&mut self, limit: Limit, now: i64) {
        if let Some(window) = window_length(limit) {
            while let Some(slot) = self.slots.pop_front_if(|slot| slot.ends + window <= now) {
                self.used_in_window -= slot.used;
            }
        } else if self.period_ends.is_none_or(|ends| ends <= now)
            && let Some(ends) = end_of_period(limit, now)
        {
            *self = Self {
                period_ends: Some(ends),
                held: self.held,
                ..Self::default()
            };
        }
    }

    pub fn add(&mut self, limit: Limit, amount: u64, now: i64) {
        self.own_total += amount;
        let Some(window) = window_length(limit).filter(|_| amount > 0) else {
            return;
        };
        self.used_in_window += amount;
        match self.slots.back_mut() {
            Some(slot) if slot.ends > now => slot.used += amount,
            _ => {
                let slot_length = window / SLOTS_PER_WINDOW;
                self.slots.push_back(Slot {
                    ends: (now / slot_length + 1) * slot_length,
                    used: amount,
                });
            }
        }
    }

    /// Returns a budget's use by all proxies as far as is known, or a rate's use by this one.
    pub fn used(&self, limit: Limit) -> u64 {
        if limit.is_budget() {
            self.shared_total + (self.own_total - self.own_synced)
        } else {
            self.used_in_window
        }
    }

    /// Returns when the period ends, or when the oldest use leaves the window.
    pub fn frees_at(&self, limit: Limit) -> Option<i64> {
        let oldest_leaves = || Some(self.slots.front()?.ends + window_length(limit)?);
        self.period_ends.or_else(oldest_leaves)
    }

    pub fn update_closed(&mut self, limit: Limit, amount: u64) {
        let percent = if self.closed {
            REOPENS_BELOW_PERCENT
        } else {
            100
        };
        self.closed = u128::from(self.used(limit)) * 100 >= u128::from(amount) * percent;
    }

    /// Whether there is room, when this many proxies each decide alone.
    ///
    /// Each takes an equal share of what was left. What a request needs must then fit in its
    /// proxy's share of a budget, or every proxy would overshoot that by a request.
    pub fn has_room(&self, limit: Limit, amount: u64, needed: u64, proxies: u64) -> bool {
        let taken = self.used(limit) + self.held;
        if !limit.is_budget() {
            return taken < amount.div_ceil(proxies);
        }
        if proxies <= 1 {
            return taken < amount;
        }
        let share = amount.saturating_sub(self.last_in_touch.by_all) / proxies;
        let own = self.own_total + self.held + needed;
        taken < amount && own <= self.last_in_touch.by_this_proxy + share
    }
}
