//! What this process knows of one limit's use. `script.lua` makes the same decisions for all proxies together.

use std::collections::{BTreeSet, VecDeque};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use penstock_snapshot::Limit;

const DAY: i64 = 86_400_000;
/// A window is kept in this many slots. Use is dated by its slot's end, so a limit is never exceeded.
pub(crate) const SLOTS: i64 = 100;
/// A sticky cap that was reached opens again below this share of it.
const REOPENS_BELOW: u128 = 95;

#[derive(Debug, Default)]
pub(crate) struct Counter {
    /// When the period ends, in milliseconds since 1970; `None` if there are no periods.
    pub ends: Option<i64>,
    /// All that this process has used in the period.
    pub mine: u64,
    /// What its open requests hold.
    pub held: u64,
    /// What all proxies had used when Redis last said, and how much of `mine` was in that.
    pub seen: u64,
    pub synced: u64,
    /// Whether `seen` is what an earlier process saved, and Redis has yet to say.
    pub inherited: bool,
    pub others_held: u64,
    /// How things stood when all proxies were last in touch.
    pub parting: Parting,
    /// For a rate: this process's use by the end of each slot, and the sum of it.
    slots: VecDeque<(i64, u64)>,
    pub recent: u64,
    /// Whether a sticky cap has been reached.
    pub closed: bool,
    /// The alerts that some proxy has raised, each a budget's amount and a percentage of it.
    pub alerted: BTreeSet<(u64, u8)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Parting {
    /// Used and held, by all proxies and by this one.
    pub all: u64,
    pub own: u64,
}

/// The length of a rate's window, in milliseconds.
pub(crate) fn window(limit: Limit) -> Option<i64> {
    match limit {
        Limit::RequestsPerSecond => Some(1000),
        Limit::RequestsPerMinute | Limit::TokensPerMinute => Some(60_000),
        _ => None,
    }
}

fn period_end(limit: Limit, now: i64) -> Option<i64> {
    let tomorrow = (now.div_euclid(DAY) + 1) * DAY;
    match limit {
        Limit::CostPerDay | Limit::TokensPerDay => Some(tomorrow),
        Limit::CostPerMonth => {
            let today = TimeZone::UTC
                .to_datetime(Timestamp::from_millisecond(now).ok()?)
                .date();
            Some(tomorrow + i64::from(today.days_in_month() - today.day()) * DAY)
        }
        _ => None,
    }
}

impl Counter {
    /// Forgets what has left the window or the period. What open requests hold carries over.
    pub fn advance(&mut self, limit: Limit, now: i64) {
        if let Some(window) = window(limit) {
            while let Some((_, amount)) = self.slots.pop_front_if(|(end, _)| *end + window <= now) {
                self.recent -= amount;
            }
        } else if self.ends.is_none_or(|ends| ends <= now)
            && let Some(ends) = period_end(limit, now)
        {
            *self = Self {
                ends: Some(ends),
                held: self.held,
                ..Self::default()
            };
        }
    }

    pub fn add(&mut self, limit: Limit, amount: u64, now: i64) {
        self.mine += amount;
        let Some(slot) = window(limit)
            .filter(|_| amount > 0)
            .map(|window| window / SLOTS)
        else {
            return;
        };
        self.recent += amount;
        match self.slots.back_mut() {
            Some((end, sum)) if *end > now => *sum += amount,
            _ => self.slots.push_back(((now / slot + 1) * slot, amount)),
        }
    }

    /// Of a budget, by all proxies as far as is known; of a rate, by this one.
    pub fn used(&self, limit: Limit) -> u64 {
        if limit.is_budget() {
            self.seen + (self.mine - self.synced)
        } else {
            self.recent
        }
    }

    /// When the oldest use leaves the window, or the period ends.
    pub fn frees_at(&self, limit: Limit) -> Option<i64> {
        self.ends
            .or_else(|| Some(self.slots.front()?.0 + window(limit)?))
    }

    pub fn latch(&mut self, limit: Limit, amount: u64) {
        let used = u128::from(self.used(limit));
        self.closed =
            used * 100 >= u128::from(amount) * if self.closed { REOPENS_BELOW } else { 100 };
    }

    /// Whether there is room, when this many proxies each decide alone and take an equal share of what was left.
    /// What a request `needs` must fit in a share of a budget, or each proxy would overshoot it by a request.
    pub fn has_room(&self, limit: Limit, amount: u64, needs: u64, proxies: u64) -> bool {
        let taken = self.used(limit) + self.held;
        match limit.is_budget() {
            true if proxies > 1 => {
                let share = amount.saturating_sub(self.parting.all) / proxies;
                taken < amount && self.mine + self.held + needs <= self.parting.own + share
            }
            true => taken < amount,
            false => taken < amount.div_ceil(proxies),
        }
    }
}
