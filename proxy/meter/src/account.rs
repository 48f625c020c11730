//! The counters of one key, project or environment.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use penstock_snapshot::{Crossing, Limit, Limits, Subject};

use crate::counter::Counter;

#[derive(Debug)]
pub(crate) struct Account {
    pub subject: Subject,
    book: Mutex<Book>,
}

#[derive(Debug, Default)]
pub(crate) struct Book {
    /// Those that alerts go by. During a canary, a request may bring others.
    pub limits: Limits,
    pub counters: BTreeMap<Limit, Counter>,
    /// Whether it is already waiting to be sent to Redis.
    pub queued: bool,
}

/// An account with the limits that one configuration gives it.
#[derive(Debug)]
pub struct Allowance {
    pub(crate) account: Arc<Account>,
    pub(crate) limits: Limits,
}

/// How much of one limit is taken.
#[derive(Clone, Debug, PartialEq)]
pub struct Standing {
    pub limit: Limit,
    pub amount: u64,
    pub used: u64,
    /// What open requests have reserved.
    pub held: u64,
    /// When there is more room, in milliseconds since 1970, if time alone will bring that.
    pub frees_at: Option<i64>,
    /// Whether a cap stays shut until its use is well below it.
    pub closed: bool,
}

impl Standing {
    pub fn remaining(&self) -> u64 {
        self.amount.saturating_sub(self.used + self.held)
    }

    /// Whether a budget is used up, and not merely reserved.
    pub fn is_spent(&self) -> bool {
        self.limit.is_budget() && (self.closed || self.used >= self.amount)
    }

    pub(crate) fn of(counter: &Counter, limit: Limit, amount: u64) -> Self {
        let (used, frees_at) = (counter.used(limit), counter.frees_at(limit));
        Self {
            limit,
            amount,
            used,
            held: counter.held,
            frees_at,
            closed: counter.closed,
        }
    }
}

impl Allowance {
    pub fn limits(&self) -> impl Iterator<Item = Limit> {
        self.limits.amounts.keys().copied()
    }

    pub fn subject(&self) -> &Subject {
        &self.account.subject
    }

    /// How each of its limits stands, as far as this process knows.
    pub fn standings(&self, now: i64) -> Vec<Standing> {
        let mut book = self.account.book(now);
        self.limits
            .amounts
            .iter()
            .map(|(limit, amount)| Standing::of(book.counter(*limit, now), *limit, *amount))
            .collect()
    }
}

impl Account {
    pub fn new(subject: Subject) -> Self {
        Self {
            subject,
            book: Mutex::default(),
        }
    }

    /// Its book, brought up to this time. Two are only ever locked in the order of their subjects.
    pub fn book(&self, now: i64) -> MutexGuard<'_, Book> {
        let mut book = self.book.lock().unwrap_or_else(PoisonError::into_inner);
        let Book {
            limits, counters, ..
        } = &mut *book;
        for (limit, counter) in counters {
            counter.advance(*limit, now);
            match limits.amounts.get(limit).filter(|_| self.is_sticky(*limit)) {
                Some(amount) => counter.latch(*limit, *amount),
                None => counter.closed = false,
            }
        }
        book
    }

    pub fn is_sticky(&self, limit: Limit) -> bool {
        matches!(self.subject, Subject::Environment(_)) && limit.counts_usd()
    }

    pub fn crossing(
        &self,
        limit: Limit,
        counter: &Counter,
        (amount, percent): (u64, u8),
    ) -> Crossing {
        Crossing {
            subject: self.subject.clone(),
            limit,
            amount,
            percent,
            resets: counter.ends,
        }
    }
}

impl Book {
    pub fn counter(&mut self, limit: Limit, now: i64) -> &mut Counter {
        self.counters.entry(limit).or_insert_with(|| {
            let mut counter = Counter::default();
            counter.advance(limit, now);
            counter
        })
    }
}

/// Each alert of a budget, as its amount and percentage, with the use that raises it.
pub(crate) fn alerts(limits: &Limits, limit: Limit) -> impl Iterator<Item = ((u64, u8), u64)> {
    let amount = limits
        .amounts
        .get(&limit)
        .copied()
        .filter(|_| limit.is_budget());
    limits.alert_at.iter().filter_map(move |percent| {
        let threshold = (u128::from(amount?) * u128::from(*percent)).div_ceil(100) as u64;
        Some(((amount?, *percent), threshold))
    })
}
