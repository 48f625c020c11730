//! Admits a request, and settles it when it ends.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use penstock_snapshot::{Limit, LimitSubject, Usd};
use tokio::sync::oneshot;

use crate::meter::Mode;
use crate::redis_sync::{Message, PendingAdmission};
use crate::{Allowance, LimitUsage, Meter};

/// This is more than any request uses, and so little that no provider's figure overflows a total.
const MAX_SPEND: u64 = 1 << 44;

/// What a request uses, or is expected to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Spend {
    pub tokens: u64,
    pub cost: Usd,
}

/// What admitting a request takes of one limit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Demand {
    /// This is used at once, like one request of a rate.
    pub used: u64,
    /// This is held until the request is settled.
    pub held: u64,
}

/// Why a request is not admitted.
#[derive(Debug, PartialEq)]
pub enum Refusal {
    Exceeded(LimitSubject, LimitUsage),
    /// Redis is down, and the Gateway fails closed.
    Unavailable,
}

/// An admitted request. Dropping it gives back what it holds, and spends nothing more.
pub struct Ticket {
    meter: Arc<Meter>,
    allowances: Vec<Arc<Allowance>>,
    hold: Spend,
    spent: Spend,
    /// How each of the request's limits stood just after it was admitted.
    pub usage: Vec<LimitUsage>,
}

impl Spend {
    /// Returns what this amounts to under a limit that is settled at the request's end.
    fn amount_under(self, limit: Limit) -> u64 {
        if limit.counts_usd() {
            self.cost.0.min(MAX_SPEND)
        } else if limit.counts_tokens() {
            self.tokens.min(MAX_SPEND)
        } else {
            0
        }
    }

    /// Returns what a request with this estimate takes of a limit.
    pub(crate) fn demand(self, limit: Limit) -> Demand {
        match limit {
            Limit::RequestsPerSecond | Limit::RequestsPerMinute | Limit::TotalRequests => {
                Demand { used: 1, held: 0 }
            }
            Limit::Concurrency => Demand { used: 0, held: 1 },
            Limit::CostPerMonth
            | Limit::CostPerDay
            | Limit::TokensPerDay
            | Limit::TokensPerMinute => Demand {
                used: 0,
                held: self.amount_under(limit),
            },
        }
    }
}

impl Meter {
    /// Admits a request if each of its limits has any room, and holds the estimate.
    ///
    /// So a limit is overshot by one request at most, as long as none uses more than it held.
    /// The allowances must be in the order of their [`LimitSubject`]s.
    pub async fn admit(
        self: &Arc<Self>,
        allowances: Vec<Arc<Allowance>>,
        hold: Spend,
    ) -> Result<Ticket, Refusal> {
        if **self.mode.load() != Mode::Shared {
            return self.admit_locally(allowances, hold);
        }
        let (verdict, decided) = oneshot::channel();
        self.tell_redis_sync(Message::Admit(PendingAdmission {
            allowances,
            hold,
            verdict,
        }));
        decided.await.unwrap_or(Err(Refusal::Unavailable))
    }

    pub(crate) fn admit_locally(
        self: &Arc<Self>,
        allowances: Vec<Arc<Allowance>>,
        hold: Spend,
    ) -> Result<Ticket, Refusal> {
        if let Mode::Down {
            fail_closed: true, ..
        } = **self.mode.load()
        {
            return Err(Refusal::Unavailable);
        }
        let now = self.now();
        let proxies = self.proxies.load(Ordering::Relaxed);
        let accounts = allowances.iter().map(|allowance| &allowance.account);
        let mut states: Vec<_> = accounts.map(|account| account.lock(now)).collect();

        let mut exceeded = Vec::new();
        for (allowance, state) in allowances.iter().zip(&mut states) {
            for (&limit, &amount) in &allowance.limits.amounts {
                let counter = state.counter(limit, now);
                let demand = hold.demand(limit);
                let needed = demand.used + demand.held;
                if counter.closed || !counter.has_room(limit, amount, needed, proxies) {
                    exceeded.push((allowance.subject(), LimitUsage::of(counter, limit, amount)));
                }
            }
        }
        if let Some(refusal) = Refusal::most_serious(exceeded) {
            return Err(refusal);
        }

        let mut usage = Vec::new();
        for (allowance, state) in allowances.iter().zip(&mut states) {
            for (&limit, &amount) in &allowance.limits.amounts {
                let counter = state.counter(limit, now);
                let demand = hold.demand(limit);
                counter.add(limit, demand.used, now);
                counter.held += demand.held;
                usage.push(LimitUsage::of(counter, limit, amount));
            }
            self.note_change(&allowance.account, state);
        }
        drop(states);
        Ok(Ticket::new(self.clone(), allowances, hold, usage))
    }
}

impl Refusal {
    /// Picks a spent budget before a rate, and a rate before a budget that is only reserved.
    /// Within each group it picks the limit with the longest wait.
    pub(crate) fn most_serious<'a>(
        exceeded: impl IntoIterator<Item = (&'a LimitSubject, LimitUsage)>,
    ) -> Option<Self> {
        let rank = |usage: &LimitUsage| match usage.limit.is_budget() {
            true if usage.is_spent() => 0,
            false => 1,
            true => 2,
        };
        let (subject, usage) = exceeded
            .into_iter()
            .min_by_key(|(_, usage)| (rank(usage), usage.limit))?;
        Some(Self::Exceeded(subject.clone(), usage))
    }
}

impl Ticket {
    pub(crate) fn new(
        meter: Arc<Meter>,
        allowances: Vec<Arc<Allowance>>,
        hold: Spend,
        usage: Vec<LimitUsage>,
    ) -> Self {
        Self {
            meter,
            allowances,
            hold,
            spent: Spend::default(),
            usage,
        }
    }

    /// Replaces what the request holds by what it used.
    pub fn settle(mut self, spent: Spend) {
        self.spent = spent;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let now = self.meter.now();
        for allowance in &self.allowances {
            // An account that only counts requests was settled at admission, and needs no lock.
            if allowance
                .limits()
                .all(|limit| self.hold.demand(limit).used > 0)
            {
                continue;
            }
            let mut state = allowance.account.lock(now);
            for limit in allowance.limits() {
                let counter = state.counter(limit, now);
                counter.held -= self.hold.demand(limit).held;
                counter.add(limit, self.spent.amount_under(limit), now);
            }
            self.meter.note_change(&allowance.account, &mut state);
        }
    }
}
