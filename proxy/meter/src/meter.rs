//! The accounts of one proxy, and whether it shares them through Redis.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use arc_swap::ArcSwap;
use jiff::Timestamp;
use penstock_redis::RedisSettings;
use penstock_snapshot::{LimitAlert, LimitSubject, Limits, LimitsReport};
use tokio::sync::{mpsc, oneshot};

use crate::account::{Account, AccountState, BudgetAlert};
use crate::redis_sync::{self, Message};
use crate::{Allowance, LimitUsage};

pub struct Meter {
    /// No request takes this lock. Each has its own accounts in its allowances.
    accounts: Mutex<BTreeMap<LimitSubject, Arc<Account>>>,
    pub(crate) mode: ArcSwap<Mode>,
    /// How many proxies were last known to share the limits.
    pub(crate) proxies: AtomicU64,
    redis_sync: OnceLock<mpsc::UnboundedSender<Message>>,
    pub(crate) has_unsaved_changes: AtomicBool,
    pub(crate) on_alert: Box<dyn Fn(LimitAlert) + Send + Sync>,
    clock: Box<dyn Fn() -> i64 + Send + Sync>,
}

/// Says who decides whether a request is admitted.
#[derive(Debug, PartialEq)]
pub(crate) enum Mode {
    /// This process does, as there is no Redis.
    Local,
    /// Redis does.
    Shared,
    /// This process does, within its share, until the others have had time to report back too.
    Rejoining,
    /// This process does, within its share, unless the Gateway fails closed.
    Down { why: String, fail_closed: bool },
}

impl Meter {
    /// `on_alert` must not block. Of all the processes that share a Redis, one hears of each alert.
    pub fn new(on_alert: impl Fn(LimitAlert) + Send + Sync + 'static) -> Arc<Self> {
        Self::with_clock(on_alert, || Timestamp::now().as_millisecond())
    }

    /// Makes a meter with another clock, which gives milliseconds since 1970.
    pub fn with_clock(
        on_alert: impl Fn(LimitAlert) + Send + Sync + 'static,
        clock: impl Fn() -> i64 + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            accounts: Mutex::default(),
            mode: ArcSwap::from_pointee(Mode::Local),
            proxies: AtomicU64::new(1),
            redis_sync: OnceLock::new(),
            has_unsaved_changes: AtomicBool::new(false),
            on_alert: Box::new(on_alert),
            clock: Box::new(clock),
        })
    }

    pub fn now(&self) -> i64 {
        (self.clock)()
    }

    pub(crate) fn accounts(&self) -> MutexGuard<'_, BTreeMap<LimitSubject, Arc<Account>>> {
        self.accounts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Finds a subject's account, or opens it.
    pub(crate) fn account(&self, subject: LimitSubject) -> Arc<Account> {
        self.accounts()
            .entry(subject)
            .or_insert_with_key(|subject| Arc::new(Account::new(subject.clone())))
            .clone()
    }

    /// Gives a subject these limits. What it has used so far still counts.
    ///
    /// It returns `None` if they limit nothing.
    pub fn allow(&self, subject: LimitSubject, limits: Limits) -> Option<Arc<Allowance>> {
        let is_unlimited = limits.amounts.is_empty();
        if is_unlimited && !self.accounts().contains_key(&subject) {
            return None;
        }
        let account = self.account(subject);
        let mut state = account.lock(self.now());
        if state.limits != limits {
            state.limits.clone_from(&limits);
            self.note_change(&account, &mut state);
        }
        drop(state);
        (!is_unlimited).then(|| Arc::new(Allowance { account, limits }))
    }

    /// Forgets the accounts that no configuration or request has, unless they have used anything.
    pub fn forget_unused_accounts(&self) {
        self.accounts().retain(|_, account| {
            if Arc::strong_count(account) > 1 {
                return true;
            }
            let mut state = account.lock(self.now());
            state.limits = Limits::default();
            let mut counters = state.counters.iter();
            counters.any(|(limit, counter)| counter.used(*limit) > 0)
        });
    }

    /// Shares limits through this Redis from now on, or through none.
    pub fn connect(self: &Arc<Self>, redis: Option<RedisSettings>) {
        if redis.is_some() && self.redis_sync.get().is_none() {
            self.redis_sync
                .get_or_init(|| redis_sync::start(self.clone()));
            // Requests wait for the first attempt to connect.
            self.mode.store(Mode::Shared.into());
        }
        self.tell_redis_sync(Message::Configure(redis));
    }

    /// Resolves when Redis has all that was spent, or cannot be reached.
    pub async fn close(&self) {
        let (done, closed) = oneshot::channel();
        self.tell_redis_sync(Message::Close(done));
        let _dropped_when_done = closed.await;
    }

    /// A message that no job takes is dropped, which tells whoever waits for its answer.
    pub(crate) fn tell_redis_sync(&self, message: Message) {
        if let Some(queue) = self.redis_sync.get() {
            let _job_has_ended = queue.send(message);
        }
    }

    /// Has an account sent to Redis, which then decides on alerts. Without Redis they are raised
    /// here.
    pub(crate) fn note_change(&self, account: &Arc<Account>, state: &mut AccountState) {
        // Reading first keeps the flag's cache line shared between cores.
        if !self.has_unsaved_changes.load(Ordering::Relaxed) {
            self.has_unsaved_changes.store(true, Ordering::Relaxed);
        }
        if self.redis_sync.get().is_some() && **self.mode.load() != Mode::Local {
            if !state.is_queued {
                state.is_queued = true;
                self.tell_redis_sync(Message::Changed(account.clone()));
            }
            return;
        }
        for (&limit, counter) in &mut state.counters {
            for alert in BudgetAlert::all_of(&state.limits, limit) {
                if counter.used(limit) >= alert.threshold() && counter.alerted.insert(alert) {
                    (self.on_alert)(account.alert(limit, counter, alert));
                }
            }
        }
    }

    /// Lists the budgets that have been used, as far as this process knows.
    pub fn budgets(&self) -> Vec<(LimitSubject, LimitUsage)> {
        let mut budgets = Vec::new();
        for account in self.accounts().values() {
            let state = account.lock(self.now());
            for (&limit, counter) in &state.counters {
                if limit.is_budget()
                    && let Some(amount) = state.limits.amounts.get(&limit)
                {
                    let mut usage = LimitUsage::of(counter, limit, *amount);
                    usage.held += counter.held_by_others;
                    budgets.push((account.subject.clone(), usage));
                }
            }
        }
        budgets
    }

    /// Reports the alerts that stand, and the state of Redis.
    pub fn report(&self) -> LimitsReport {
        let mut crossings = BTreeSet::new();
        for account in self.accounts().values() {
            let state = account.lock(self.now());
            for (&limit, counter) in &state.counters {
                for alert in BudgetAlert::all_of(&state.limits, limit) {
                    if counter.alerted.contains(&alert) {
                        crossings.insert(account.alert(limit, counter, alert));
                    }
                }
            }
        }
        LimitsReport {
            crossings,
            redis_error: self.redis().and_then(Result::err),
            ..LimitsReport::default()
        }
    }

    /// Says whether Redis answers, or why not. It returns `None` if there is no Redis.
    pub fn redis(&self) -> Option<Result<(), String>> {
        match &**self.mode.load() {
            Mode::Local => None,
            Mode::Down { why, .. } => Some(Err(why.clone())),
            Mode::Shared | Mode::Rejoining => Some(Ok(())),
        }
    }
}
