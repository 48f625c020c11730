//! The one task that talks to Redis. It has one call under way at a time, with all that has queued up since the last.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout_at};

use crate::account::Account;
use crate::connection::{Connection, within};
use crate::meter::Mode;
use crate::script::Call;
use crate::{Allowance, Meter, RedisSettings, Refusal, Spend, Ticket};

const HEARTBEAT: Duration = Duration::from_secs(1);
const RECONNECT: Duration = Duration::from_millis(250);
/// Long enough for every other proxy to reconnect as well.
const REJOINING: Duration = Duration::from_secs(3);
/// The most requests, and the most accounts, in one call.
const BATCH: usize = 256;
/// How many accounts' budgets are read with each heartbeat. An outage then finds a proxy knowing what others have spent.
const FOLLOWED: usize = 64;

pub(crate) enum Message {
    Configure(Option<RedisSettings>),
    Admit(Admission),
    Changed(Arc<Account>),
    Leave(oneshot::Sender<()>),
}

pub(crate) struct Admission {
    pub allowances: Vec<Arc<Allowance>>,
    pub hold: Spend,
    pub verdict: oneshot::Sender<Result<Ticket, Refusal>>,
}

struct Link {
    meter: Arc<Meter>,
    /// New with each process, since its totals start from nothing.
    proxy: String,
    redis: Option<RedisSettings>,
    connection: Option<Connection>,
    reconnecting: Option<JoinHandle<Result<Connection, String>>>,
    in_touch_from: Instant,
    /// Whether Redis should know this proxy.
    joined: bool,
    admissions: VecDeque<Admission>,
    changed: VecDeque<Arc<Account>>,
    /// The accounts whose turn to be read is yet to come, and when the next are.
    unread: Vec<Weak<Account>>,
    read_at: Instant,
    leaving: Option<oneshot::Sender<()>>,
}

pub(crate) fn start(meter: Arc<Meter>) -> mpsc::UnboundedSender<Message> {
    let (sender, messages) = mpsc::unbounded_channel();
    let link = Link {
        meter,
        proxy: format!("{:016x}", fastrand::u64(..)),
        redis: None,
        connection: None,
        reconnecting: None,
        in_touch_from: Instant::now(),
        joined: false,
        admissions: VecDeque::new(),
        changed: VecDeque::new(),
        unread: Vec::new(),
        read_at: Instant::now(),
        leaving: None,
    };
    let started = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .and_then(|runtime| {
            std::thread::Builder::new()
                .name("redis".into())
                .spawn(move || runtime.block_on(link.run(messages)))
        });
    if let Err(error) = started {
        tracing::error!(%error, "cannot start the thread for Redis");
    }
    sender
}

impl Link {
    async fn run(mut self, mut messages: mpsc::UnboundedReceiver<Message>) {
        loop {
            let is_idle = self.admissions.is_empty()
                && (self.changed.is_empty() || self.connection.is_none());
            let pause = if self.reconnecting.is_some() {
                RECONNECT / 5
            } else {
                HEARTBEAT
            };
            let first = timeout_at(Instant::now() + pause * u32::from(is_idle), messages.recv())
                .await
                .ok()
                .flatten();
            let waiting = (0..messages.len())
                .filter_map(|_| messages.try_recv().ok())
                .collect::<Vec<_>>();
            for message in first.into_iter().chain(waiting) {
                match message {
                    Message::Configure(redis) => self.configure(redis).await,
                    Message::Admit(admission) => self.admissions.push_back(admission),
                    Message::Changed(account) => self.changed.push_back(account),
                    Message::Leave(done) => self.leaving = Some(done),
                }
            }
            if let Some(attempt) = self.reconnecting.take_if(|attempt| attempt.is_finished()) {
                self.connected(
                    attempt.await.unwrap_or_else(|error| Err(error.to_string())),
                    REJOINING,
                );
            }
            if **self.meter.mode.load() == Mode::Rejoining && self.in_touch_from <= Instant::now() {
                self.meter.mode.store(Mode::Shared.into());
                // For the alerts that have been put off.
                self.send_everything();
            }
            self.exchange().await;
            if self.leaving.is_some() && (self.changed.is_empty() || self.connection.is_none()) {
                return;
            }
        }
    }

    async fn configure(&mut self, redis: Option<RedisSettings>) {
        let plain =
            |secret: &Option<SecretString>| secret.as_ref().map(|it| it.expose_secret().to_owned());
        let [old, new] = [&self.redis, &redis].map(|it| {
            it.as_ref()
                .map(|it| (plain(&it.url), plain(&it.ca), it.settings.clone()))
        });
        if old == new {
            return;
        }
        self.reconnecting.take().inspect(JoinHandle::abort);
        (self.redis, self.connection, self.joined) = (redis.clone(), None, false);
        match redis {
            Some(redis) => self.connected(redis.connect().await, Duration::ZERO),
            None => {
                self.meter.mode.store(Mode::Alone.into());
                self.meter.proxies.store(1, Ordering::Relaxed);
            }
        }
    }

    fn connected(&mut self, result: Result<Connection, String>, apart_for: Duration) {
        match result {
            Ok(connection) => {
                self.connection = Some(connection);
                self.rejoin(apart_for);
            }
            Err(why) => self.lost(why),
        }
    }

    fn rejoin(&mut self, apart_for: Duration) {
        tracing::info!("sharing limits through Redis");
        self.in_touch_from = Instant::now() + apart_for;
        self.meter.mode.store(
            if apart_for.is_zero() {
                Mode::Shared
            } else {
                Mode::Rejoining
            }
            .into(),
        );
        self.send_everything();
    }

    fn send_everything(&mut self) {
        let (accounts, now) = (self.meter.accounts(), self.meter.now());
        self.changed = accounts.values().cloned().collect();
        self.changed.retain(|account| {
            let mut book = account.book(now);
            book.queued = !book.counters.is_empty();
            book.queued
        });
    }

    fn lost(&mut self, why: String) {
        let Some(redis) = self.redis.clone() else {
            return;
        };
        let down = Mode::Down {
            why: why.clone(),
            fail_closed: redis.settings.fail_closed,
        };
        if !matches!(*self.meter.mode.swap(down.into()), Mode::Down { .. }) {
            tracing::warn!(error = why, "cannot use Redis; trying again");
        }
        self.connection = None;
        self.reconnecting = Some(tokio::spawn(async move {
            sleep(RECONNECT).await;
            redis.connect().await
        }));
    }

    async fn exchange(&mut self) {
        let meter = self.meter.clone();
        let in_touch = **meter.mode.load() == Mode::Shared;
        let mut admissions: Vec<_> = self
            .admissions
            .drain(..self.admissions.len().min(BATCH))
            .collect();
        admissions.retain(|admission| !admission.verdict.is_closed());
        let decide_here = |admissions: Vec<Admission>| {
            admissions
                .into_iter()
                .for_each(|it| drop(it.verdict.send(meter.admit_here(it.allowances, it.hold))));
        };
        let (Some(connection), Some(redis)) = (&mut self.connection, &self.redis) else {
            return decide_here(admissions);
        };
        if !in_touch {
            decide_here(std::mem::take(&mut admissions));
        }
        let mut call = Call::new(&meter, &redis.settings.prefix);
        self.changed
            .drain(..self.changed.len().min(BATCH))
            .for_each(|account| call.report(&account));
        if self.read_at <= Instant::now() {
            if self.unread.is_empty() {
                self.unread = meter.accounts().values().map(Arc::downgrade).collect();
            }
            let turn = self
                .unread
                .drain(self.unread.len().saturating_sub(FOLLOWED)..);
            turn.filter_map(|account| account.upgrade())
                .for_each(|account| call.follow(&account));
            self.read_at = Instant::now() + HEARTBEAT;
        }
        admissions.iter().for_each(|admission| call.ask(admission));
        let leaving = self.leaving.is_some() && self.changed.is_empty();
        match within(call.send(connection, &self.proxy, in_touch, leaving)).await {
            Ok(answer) => {
                let forgotten = std::mem::replace(&mut self.joined, true) && answer.is_new;
                if in_touch && !forgotten {
                    meter.proxies.store(answer.proxies, Ordering::Relaxed);
                }
                call.apply(answer, admissions, in_touch && !forgotten);
                if forgotten {
                    self.rejoin(REJOINING);
                }
            }
            Err(why) => {
                self.lost(why);
                decide_here(admissions);
            }
        }
    }
}
