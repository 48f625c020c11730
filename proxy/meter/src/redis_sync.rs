//! The one job that talks to Redis. It has one call under way at a time, which carries all that has
//! queued up since the last.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use penstock_jobs::Job;
use penstock_redis::{Connection, RedisSettings, with_timeout};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout_at};

use crate::account::Account;
use crate::meter::Mode;
use crate::script::{Presence, ScriptCall};
use crate::{Allowance, Meter, Refusal, Spend, Ticket};

const HEARTBEAT: Duration = Duration::from_secs(1);
const RECONNECT_DELAY: Duration = Duration::from_millis(250);
/// How often an attempt to reconnect is looked at while it is under way.
const RECONNECT_POLL_INTERVAL: Duration = Duration::from_millis(50);
/// This is long enough for every other proxy to reconnect as well.
const REJOIN_DELAY: Duration = Duration::from_secs(3);
/// The most requests, and the most accounts, in one call.
const MAX_BATCH: usize = 256;
/// This many accounts' budgets are read with each heartbeat. An outage then finds a proxy knowing
/// what others have spent.
const READ_PER_HEARTBEAT: usize = 64;

pub(crate) enum Message {
    Configure(Option<RedisSettings>),
    Admit(PendingAdmission),
    Changed(Arc<Account>),
    /// The sender is dropped once everything has been sent.
    Close(oneshot::Sender<()>),
}

/// A request that waits for Redis to decide.
pub(crate) struct PendingAdmission {
    pub allowances: Vec<Arc<Allowance>>,
    pub hold: Spend,
    pub verdict: oneshot::Sender<Result<Ticket, Refusal>>,
}

struct RedisSync {
    meter: Arc<Meter>,
    /// Each process has a new id, since its totals start from nothing.
    proxy_id: String,
    settings: Option<RedisSettings>,
    connection: Option<Connection>,
    reconnecting: Option<JoinHandle<Result<Connection, String>>>,
    /// When [`Mode::Rejoining`] ends.
    rejoins_at: Instant,
    /// Whether Redis should know this proxy by now.
    has_joined: bool,
    admissions: VecDeque<PendingAdmission>,
    changed: VecDeque<Arc<Account>>,
    /// The accounts whose turn to be read is yet to come.
    unread: Vec<Weak<Account>>,
    next_read: Instant,
    closing: Option<oneshot::Sender<()>>,
}

pub(crate) fn start(meter: Arc<Meter>) -> mpsc::UnboundedSender<Message> {
    let (sender, messages) = mpsc::unbounded_channel();
    let sync = RedisSync {
        meter,
        proxy_id: format!("{:016x}", fastrand::u64(..)),
        settings: None,
        connection: None,
        reconnecting: None,
        rejoins_at: Instant::now(),
        has_joined: false,
        admissions: VecDeque::new(),
        changed: VecDeque::new(),
        unread: Vec::new(),
        next_read: Instant::now(),
        closing: None,
    };
    Job::essential("redis").spawn(async move || {
        sync.run(messages).await;
        Ok(())
    });
    sender
}

impl RedisSync {
    async fn run(mut self, mut messages: mpsc::UnboundedReceiver<Message>) {
        loop {
            self.receive(&mut messages).await;
            if let Some(attempt) = self.reconnecting.take_if(|attempt| attempt.is_finished()) {
                let result = attempt.await.unwrap_or_else(|error| Err(error.to_string()));
                self.finish_connecting(result, REJOIN_DELAY);
            }
            if **self.meter.mode.load() == Mode::Rejoining && self.rejoins_at <= Instant::now() {
                self.meter.mode.store(Mode::Shared.into());
                // This raises the alerts that have been put off.
                self.queue_every_account();
            }
            self.exchange().await;
            if self.closing.is_some() && !self.has_changes_to_send() {
                return;
            }
        }
    }

    fn has_changes_to_send(&self) -> bool {
        !self.changed.is_empty() && self.connection.is_some()
    }

    /// Takes the messages that have come. With nothing else to do, it waits for the first.
    async fn receive(&mut self, messages: &mut mpsc::UnboundedReceiver<Message>) {
        let wait = if !self.admissions.is_empty() || self.has_changes_to_send() {
            Duration::ZERO
        } else if self.reconnecting.is_some() {
            RECONNECT_POLL_INTERVAL
        } else {
            HEARTBEAT
        };
        if let Ok(Some(message)) = timeout_at(Instant::now() + wait, messages.recv()).await {
            self.handle(message).await;
        }
        // Later ones are left for the next round, so that a flood cannot put off the call.
        for _ in 0..messages.len() {
            if let Ok(message) = messages.try_recv() {
                self.handle(message).await;
            }
        }
    }

    async fn handle(&mut self, message: Message) {
        match message {
            Message::Configure(settings) => self.configure(settings).await,
            Message::Admit(admission) => self.admissions.push_back(admission),
            Message::Changed(account) => self.changed.push_back(account),
            Message::Close(done) => self.closing = Some(done),
        }
    }

    async fn configure(&mut self, settings: Option<RedisSettings>) {
        if self.settings == settings {
            return;
        }
        if let Some(attempt) = self.reconnecting.take() {
            attempt.abort();
        }
        self.settings.clone_from(&settings);
        self.connection = None;
        self.has_joined = false;
        match settings {
            Some(settings) => self.finish_connecting(settings.connect().await, Duration::ZERO),
            None => {
                self.meter.mode.store(Mode::Local.into());
                self.meter.proxies.store(1, Ordering::Relaxed);
            }
        }
    }

    fn finish_connecting(&mut self, result: Result<Connection, String>, rejoin_delay: Duration) {
        match result {
            Ok(connection) => {
                self.connection = Some(connection);
                self.rejoin(rejoin_delay);
            }
            Err(why) => self.reconnect(why),
        }
    }

    fn rejoin(&mut self, delay: Duration) {
        tracing::info!("sharing limits through Redis");
        self.rejoins_at = Instant::now() + delay;
        let mode = if delay.is_zero() {
            Mode::Shared
        } else {
            Mode::Rejoining
        };
        self.meter.mode.store(mode.into());
        self.queue_every_account();
    }

    fn queue_every_account(&mut self) {
        let now = self.meter.now();
        self.changed.clear();
        for account in self.meter.accounts().values() {
            let mut state = account.lock(now);
            state.is_queued = !state.counters.is_empty();
            if state.is_queued {
                self.changed.push_back(account.clone());
            }
        }
    }

    fn reconnect(&mut self, why: String) {
        let Some(settings) = self.settings.clone() else {
            return;
        };
        let down = Mode::Down {
            why: why.clone(),
            fail_closed: settings.settings.fail_closed,
        };
        let before = self.meter.mode.swap(down.into());
        if !matches!(*before, Mode::Down { .. }) {
            tracing::warn!(error = why, "cannot use Redis; trying again");
        }
        self.connection = None;
        self.reconnecting = Some(tokio::spawn(async move {
            sleep(RECONNECT_DELAY).await;
            settings.connect().await
        }));
    }

    /// Makes one call to Redis. Requests that it cannot decide are decided in this process.
    async fn exchange(&mut self) {
        let meter = self.meter.clone();
        let batch = self.admissions.len().min(MAX_BATCH);
        let mut admissions: Vec<_> = self.admissions.drain(..batch).collect();
        admissions.retain(|admission| !admission.verdict.is_closed());
        let is_in_touch = **meter.mode.load() == Mode::Shared;
        if !is_in_touch {
            decide_locally(&meter, std::mem::take(&mut admissions));
        }
        let (Some(mut connection), Some(settings)) = (self.connection.clone(), &self.settings)
        else {
            return decide_locally(&meter, admissions);
        };

        let mut call = ScriptCall::new(&meter, &settings.settings.prefix);
        self.add_accounts(&mut call);
        for admission in &admissions {
            call.add_admission(admission);
        }
        let presence = Presence {
            proxy_id: &self.proxy_id,
            is_in_touch,
            is_leaving: self.closing.is_some() && self.changed.is_empty(),
        };
        let reply = match with_timeout(call.send(&mut connection, presence)).await {
            Ok(reply) => reply,
            Err(why) => {
                self.reconnect(why);
                return decide_locally(&meter, admissions);
            }
        };

        // A Redis that has restarted or failed over has forgotten this proxy, and so the others.
        let was_forgotten = self.has_joined && reply.is_new_proxy;
        self.has_joined = true;
        let has_everyones_totals = is_in_touch && !was_forgotten;
        if has_everyones_totals {
            meter.proxies.store(reply.proxies, Ordering::Relaxed);
        }
        call.apply(reply, admissions, has_everyones_totals);
        if was_forgotten {
            self.rejoin(REJOIN_DELAY);
        }
    }

    /// Adds the accounts that have changed, and those whose turn it is to be read.
    fn add_accounts(&mut self, call: &mut ScriptCall<'_>) {
        let batch = self.changed.len().min(MAX_BATCH);
        for account in self.changed.drain(..batch) {
            call.add_changes(&account);
        }
        if Instant::now() < self.next_read {
            return;
        }
        if self.unread.is_empty() {
            self.unread = self.meter.accounts().values().map(Arc::downgrade).collect();
        }
        let first = self.unread.len().saturating_sub(READ_PER_HEARTBEAT);
        for account in self
            .unread
            .drain(first..)
            .filter_map(|account| account.upgrade())
        {
            call.add_budgets(&account);
        }
        self.next_read = Instant::now() + HEARTBEAT;
    }
}

fn decide_locally(meter: &Arc<Meter>, admissions: Vec<PendingAdmission>) {
    for admission in admissions {
        let verdict = meter.admit_locally(admission.allowances, admission.hold);
        let _caller_has_left = admission.verdict.send(verdict);
    }
}
