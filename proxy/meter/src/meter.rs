//! Admits requests and settles them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use arc_swap::ArcSwap;
use jiff::Timestamp;
use penstock_snapshot::{Crossing, Limit, Limits, LimitsReport, Subject, Usd};
use secrecy::SecretString;
use tokio::sync::{mpsc, oneshot};

use crate::account::{Account, Book, alerts};
use crate::link::{self, Message};
use crate::{Allowance, Standing};

/// More than any request uses, and little enough that a provider's wild figure cannot overflow a total.
const MOST_IN_A_REQUEST: u64 = 1 << 44;

/// The accounts of one proxy.
pub struct Meter {
    accounts: Mutex<BTreeMap<Subject, Arc<Account>>>,
    pub(crate) mode: ArcSwap<Mode>,
    /// How many proxies were last known to share the limits.
    pub(crate) proxies: AtomicU64,
    link: OnceLock<mpsc::UnboundedSender<Message>>,
    pub(crate) unsaved: AtomicBool,
    pub(crate) on_alert: Box<dyn Fn(Crossing) + Send + Sync>,
    clock: Box<dyn Fn() -> i64 + Send + Sync>,
}

/// Who decides.
#[derive(Debug, PartialEq)]
pub(crate) enum Mode {
    /// This process, as there is no Redis.
    Alone,
    Shared,
    /// This process, within its share, until the others have had time to report back to Redis too.
    Rejoining,
    Down {
        why: String,
        fail_closed: bool,
    },
}

/// How to reach Redis.
#[derive(Clone, Debug)]
pub struct RedisSettings {
    /// `None` while its Secret is missing.
    pub url: Option<SecretString>,
    pub ca: Option<SecretString>,
    pub settings: penstock_snapshot::Redis,
}

/// What a request uses, or is expected to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Spend {
    pub tokens: u64,
    pub cost: Usd,
}

/// Why a request is not admitted.
#[derive(Debug, PartialEq)]
pub enum Refusal {
    Exceeded(Subject, Standing),
    /// Redis is down, and the Gateway fails closed.
    Unavailable,
}

/// An admitted request. Dropping it gives back what it holds, and spends nothing more.
pub struct Ticket {
    meter: Arc<Meter>,
    allowances: Vec<Arc<Allowance>>,
    hold: Spend,
    spent: Spend,
    /// Each of its limits just after it was admitted.
    pub standings: Vec<Standing>,
}

impl Spend {
    /// What this amounts to under a limit that is settled at the end.
    fn under(self, limit: Limit) -> u64 {
        let amount = if limit.counts_usd() {
            self.cost.0
        } else {
            self.tokens * u64::from(limit.counts_tokens())
        };
        amount.min(MOST_IN_A_REQUEST)
    }

    /// What admitting a request with this estimate uses at once, and what it holds.
    pub(crate) fn on_admission(self, limit: Limit) -> (u64, u64) {
        match limit {
            Limit::RequestsPerSecond | Limit::RequestsPerMinute | Limit::TotalRequests => (1, 0),
            Limit::Concurrency => (0, 1),
            _ => (0, self.under(limit)),
        }
    }
}

impl Meter {
    /// `on_alert` hears of each alert that this process, of all that share a Redis, is to send. It must not block.
    pub fn new(on_alert: impl Fn(Crossing) + Send + Sync + 'static) -> Arc<Self> {
        Self::with_clock(on_alert, || Timestamp::now().as_millisecond())
    }

    /// The same with another clock, which gives milliseconds since 1970.
    pub fn with_clock(
        on_alert: impl Fn(Crossing) + Send + Sync + 'static,
        clock: impl Fn() -> i64 + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            accounts: Mutex::default(),
            mode: ArcSwap::from_pointee(Mode::Alone),
            proxies: 1.into(),
            link: OnceLock::new(),
            unsaved: false.into(),
            on_alert: Box::new(on_alert),
            clock: Box::new(clock),
        })
    }

    pub fn now(&self) -> i64 {
        (self.clock)()
    }

    pub(crate) fn accounts(&self) -> MutexGuard<'_, BTreeMap<Subject, Arc<Account>>> {
        self.accounts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn account(&self, subject: Subject) -> Arc<Account> {
        self.accounts()
            .entry(subject)
            .or_insert_with_key(|subject| Arc::new(Account::new(subject.clone())))
            .clone()
    }

    /// Gives a subject these limits; `None` if they limit nothing. What it has used so far still counts.
    pub fn allow(&self, subject: Subject, limits: Limits) -> Option<Arc<Allowance>> {
        if limits.amounts.is_empty() && !self.accounts().contains_key(&subject) {
            return None;
        }
        let account = self.account(subject);
        let mut book = account.book(self.now());
        if book.limits != limits {
            book.limits.clone_from(&limits);
            self.changed(&account, &mut book);
        }
        drop(book);
        (!limits.amounts.is_empty()).then(|| Arc::new(Allowance { account, limits }))
    }

    /// Forgets the accounts that no configuration or request has, unless they have used some of a budget.
    pub fn tidy(&self) {
        self.accounts().retain(|_, account| {
            let is_used = Arc::strong_count(account) > 1;
            let mut book = account.book(self.now());
            if !is_used {
                book.limits = Limits::default();
            }
            is_used
                || book
                    .counters
                    .iter()
                    .any(|(limit, counter)| counter.used(*limit) > 0)
        });
    }

    /// Shares limits through this Redis from now on, or through none.
    pub fn connect(self: &Arc<Self>, redis: Option<RedisSettings>) {
        if redis.is_some() || self.link.get().is_some() {
            let link = self.link.get_or_init(|| {
                // Requests wait for the first attempt to connect.
                self.mode.store(Mode::Shared.into());
                link::start(self.clone())
            });
            drop(link.send(Message::Configure(redis)));
        }
    }

    /// Resolves when Redis has all that was spent, or cannot be reached.
    pub async fn leave(&self) {
        let (done, sent) = oneshot::channel();
        let Some(link) = self.link.get() else { return };
        drop(link.send(Message::Leave(done)));
        let _closed_when_done = sent.await;
    }

    /// Admits a request if each of its limits has any room, and holds the estimate. So a limit is overshot by one
    /// request at most, as long as no request uses more than it held. The allowances are in the order of [`Subject`].
    pub async fn admit(
        self: &Arc<Self>,
        allowances: Vec<Arc<Allowance>>,
        hold: Spend,
    ) -> Result<Ticket, Refusal> {
        let is_shared = **self.mode.load() == Mode::Shared;
        let Some(link) = self.link.get().filter(|_| is_shared) else {
            return self.admit_here(allowances, hold);
        };
        let (verdict, decided) = oneshot::channel();
        drop(link.send(Message::Admit(link::Admission {
            allowances,
            hold,
            verdict,
        })));
        decided.await.unwrap_or(Err(Refusal::Unavailable))
    }

    pub(crate) fn admit_here(
        self: &Arc<Self>,
        allowances: Vec<Arc<Allowance>>,
        hold: Spend,
    ) -> Result<Ticket, Refusal> {
        if matches!(
            **self.mode.load(),
            Mode::Down {
                fail_closed: true,
                ..
            }
        ) {
            return Err(Refusal::Unavailable);
        }
        let (now, proxies) = (self.now(), self.proxies.load(Ordering::Relaxed));
        let mut books: Vec<_> = allowances
            .iter()
            .map(|allowance| allowance.account.book(now))
            .collect();
        let mut refusals = Vec::new();
        for (allowance, book) in allowances.iter().zip(&mut books) {
            for (limit, amount) in &allowance.limits.amounts {
                let (counter, (used, held)) =
                    (book.counter(*limit, now), hold.on_admission(*limit));
                if counter.closed || !counter.has_room(*limit, *amount, used + held, proxies) {
                    refusals.push((
                        &allowance.account.subject,
                        Standing::of(counter, *limit, *amount),
                    ));
                }
            }
        }
        if let Some(refusal) = Refusal::gravest(refusals) {
            return Err(refusal);
        }
        let mut standings = Vec::new();
        for (allowance, book) in allowances.iter().zip(&mut books) {
            for (limit, amount) in &allowance.limits.amounts {
                let (counter, (used, held)) =
                    (book.counter(*limit, now), hold.on_admission(*limit));
                counter.add(*limit, used, now);
                counter.held += held;
                standings.push(Standing::of(counter, *limit, *amount));
            }
            self.changed(&allowance.account, book);
        }
        drop(books);
        Ok(self.ticket(allowances, hold, standings))
    }

    pub(crate) fn ticket(
        self: &Arc<Self>,
        allowances: Vec<Arc<Allowance>>,
        hold: Spend,
        standings: Vec<Standing>,
    ) -> Ticket {
        Ticket {
            meter: self.clone(),
            allowances,
            hold,
            spent: Spend::default(),
            standings,
        }
    }

    /// Has the book sent to Redis, which then decides on alerts. Without Redis they are raised here.
    pub(crate) fn changed(&self, account: &Arc<Account>, book: &mut Book) {
        if !self.unsaved.load(Ordering::Relaxed) {
            self.unsaved.store(true, Ordering::Relaxed);
        }
        if let Some(link) = self
            .link
            .get()
            .filter(|_| **self.mode.load() != Mode::Alone)
        {
            if !std::mem::replace(&mut book.queued, true) {
                drop(link.send(Message::Changed(account.clone())));
            }
            return;
        }
        for (limit, counter) in &mut book.counters {
            for (alert, threshold) in alerts(&book.limits, *limit) {
                if counter.used(*limit) >= threshold && counter.alerted.insert(alert) {
                    (self.on_alert)(account.crossing(*limit, counter, alert));
                }
            }
        }
    }

    /// The budgets that have been used, as far as this process knows.
    pub fn budgets(&self) -> Vec<(Subject, Standing)> {
        let mut all = Vec::new();
        for account in self.accounts().values() {
            let book = account.book(self.now());
            for (limit, counter) in book.counters.iter().filter(|(limit, _)| limit.is_budget()) {
                let standing = book
                    .limits
                    .amounts
                    .get(limit)
                    .map(|amount| Standing::of(counter, *limit, *amount));
                let standing = standing.map(|own| Standing {
                    held: own.held + counter.others_held,
                    ..own
                });
                all.extend(standing.map(|standing| (account.subject.clone(), standing)));
            }
        }
        all
    }

    /// The alerts that stand, and the state of Redis.
    pub fn report(&self) -> LimitsReport {
        let mut crossings = BTreeSet::new();
        for account in self.accounts().values() {
            let book = account.book(self.now());
            for (limit, counter) in &book.counters {
                let raised = alerts(&book.limits, *limit)
                    .filter(|(alert, _)| counter.alerted.contains(alert));
                crossings.extend(raised.map(|(alert, _)| account.crossing(*limit, counter, alert)));
            }
        }
        LimitsReport {
            crossings,
            redis_error: self.redis().and_then(Result::err),
            ..LimitsReport::default()
        }
    }

    /// Whether Redis answers, or why not; `None` if there is none.
    pub fn redis(&self) -> Option<Result<(), String>> {
        match &**self.mode.load() {
            Mode::Alone => None,
            Mode::Down { why, .. } => Some(Err(why.clone())),
            Mode::Shared | Mode::Rejoining => Some(Ok(())),
        }
    }
}

impl Refusal {
    /// A spent budget says more than a rate, and the longest wait more than a shorter one.
    pub(crate) fn gravest<'a>(
        refusals: impl IntoIterator<Item = (&'a Subject, Standing)>,
    ) -> Option<Self> {
        let gravest = refusals.into_iter().min_by_key(|(_, it)| {
            (
                !it.is_spent(),
                it.limit.is_budget() != it.is_spent(),
                it.limit,
            )
        });
        gravest.map(|(subject, standing)| Self::Exceeded(subject.clone(), standing))
    }
}

impl Ticket {
    /// Replaces what the request holds by what it used.
    pub fn settle(mut self, spent: Spend) {
        self.spent = spent;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let now = self.meter.now();
        let is_open = |limit: Limit| self.hold.on_admission(limit).0 == 0;
        for allowance in self
            .allowances
            .iter()
            .filter(|allowance| allowance.limits().any(is_open))
        {
            let mut book = allowance.account.book(now);
            for limit in allowance.limits() {
                let counter = book.counter(limit, now);
                counter.held -= self.hold.on_admission(limit).1;
                counter.add(limit, self.spent.under(limit), now);
            }
            self.meter.changed(&allowance.account, &mut book);
        }
    }
}
