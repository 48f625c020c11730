//! One call of `script.lua`: what is sent, and what its answer changes.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use penstock_snapshot::Limit;
use redis::aio::ConnectionLike;
use redis::{FromRedisValue, RedisResult, Script, Value};
use serde_json::json;

use crate::account::{Account, alerts};
use crate::connection::Connection;
use crate::counter::{Parting, SLOTS, window};
use crate::link::Admission;
use crate::{Meter, Refusal, Standing};

/// The version of what is stored in Redis. It is in every key.
const FORMAT: u32 = 1;
/// A proxy that has been silent for this many milliseconds is taken for dead.
const LEASE: u64 = 10_000;
/// How long a period's total outlives the period, in milliseconds.
const KEPT: i64 = 3_600_000;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("script.lua")));

/// It has a hash tag, so that a Cluster keeps all of a Gateway's keys on one node.
fn prefix(gateway: &str) -> String {
    format!("penstock:{FORMAT}:{{{gateway}}}")
}

/// Fails while Redis is loading its data, and on one that answers but is a replica, is full, or forbids scripts.
pub(crate) async fn probe(connection: &mut impl ConnectionLike, gateway: &str) -> RedisResult<()> {
    let script = Script::new("return redis.call('SET', KEYS[1], 1, 'PX', 1000)");
    script
        .key(format!("{}:probe", prefix(gateway)))
        .invoke_async(connection)
        .await
}

pub(crate) struct Call<'a> {
    meter: &'a Arc<Meter>,
    prefix: String,
    now: i64,
    keys: Vec<String>,
    counters: Vec<serde_json::Value>,
    sent: Vec<Sent>,
    places: HashMap<(usize, Limit), usize>,
    requests: Vec<Vec<(usize, u64, u64, u64)>>,
}

/// A counter as it was sent.
struct Sent {
    account: Arc<Account>,
    limit: Limit,
    ends: Option<i64>,
    mine: u64,
    held: u64,
    alerts: Vec<(u64, u8)>,
}

pub(crate) struct Answer {
    /// Whether Redis did not know this proxy, and so may lack any of its totals.
    pub is_new: bool,
    pub proxies: u64,
    /// For each counter: used, held by others, closed, the wait for room, and the state of each alert.
    totals: Vec<(u64, u64, bool, i64, Vec<u8>)>,
    /// For each request: whether it is admitted, and what each of its limits had used and held.
    verdicts: Vec<(bool, Vec<(u64, u64)>)>,
}

impl<'a> Call<'a> {
    pub fn new(meter: &'a Arc<Meter>, gateway: &str) -> Self {
        let prefix = prefix(gateway);
        let (keys, now) = (vec![format!("{prefix}:proxies")], meter.now());
        let (counters, sent, places, requests) = Default::default();
        Self {
            meter,
            prefix,
            now,
            keys,
            counters,
            sent,
            places,
            requests,
        }
    }

    pub fn report(&mut self, account: &Arc<Account>) {
        let mut book = account.book(self.now);
        book.queued = false;
        let limits: Vec<_> = book.counters.keys().copied().collect();
        drop(book);
        for limit in limits {
            self.place(account, limit);
        }
    }

    /// Reads an account's budgets, also those that this process has never used.
    pub fn follow(&mut self, account: &Arc<Account>) {
        let limits: Vec<_> = account
            .book(self.now)
            .limits
            .amounts
            .keys()
            .copied()
            .collect();
        for limit in limits.into_iter().filter(|limit| limit.is_budget()) {
            self.place(account, limit);
        }
    }

    pub fn ask(
        &mut self,
        Admission {
            allowances, hold, ..
        }: &Admission,
    ) {
        let limits = allowances.iter().flat_map(|it| {
            it.limits
                .amounts
                .iter()
                .map(move |limit| (&it.account, limit))
        });
        let checks = limits.map(|(account, (limit, amount))| {
            let (used, held) = hold.on_admission(*limit);
            (self.place(account, *limit) + 1, *amount, used, held)
        });
        let checks = checks.collect();
        self.requests.push(checks);
    }

    fn place(&mut self, account: &Arc<Account>, limit: Limit) -> usize {
        let next = self.sent.len();
        let place = *self
            .places
            .entry((Arc::as_ptr(account).addr(), limit))
            .or_insert(next);
        if place < next {
            return place;
        }
        let mut book = account.book(self.now);
        let cap = book
            .limits
            .amounts
            .get(&limit)
            .filter(|_| account.is_sticky(limit))
            .copied()
            .unwrap_or(0);
        let mut due: Vec<_> = alerts(&book.limits, limit).collect();
        let counter = book.counter(limit, self.now);
        due.retain(|(alert, _)| !counter.alerted.contains(alert));

        let (scope, name) = account.subject.parts();
        let key = format!("{}:{scope}:{name}:{}", self.prefix, limit.name());
        self.keys.extend([
            format!("{key}:{}", counter.ends.unwrap_or(0)),
            format!("{key}:held"),
            format!("{key}:slots"),
        ]);
        let (window, id) = (
            window(limit).unwrap_or(0),
            |(amount, percent): &(u64, u8)| format!("{amount}:{percent}"),
        );
        self.counters.push(json!({
            "budget": limit.is_budget(), "window": window, "slot": window / SLOTS, "cap": cap,
            "ttl": counter.ends.map_or(2 * window, |ends| ends - self.now + KEPT),
            "mine": counter.mine, "held": counter.held, "recent": counter.recent,
            "seen": counter.seen, "synced": counter.synced, "inherited": counter.inherited, "closed": counter.closed,
            "alerts": due.iter().map(|(alert, threshold)| (id(alert), threshold)).collect::<Vec<_>>(),
            "raised": counter.alerted.iter().map(id).collect::<Vec<_>>(),
        }));
        let (ends, mine, held, alerts) = (
            counter.ends,
            counter.mine,
            counter.held,
            due.iter().map(|it| it.0).collect(),
        );
        self.sent.push(Sent {
            account: account.clone(),
            limit,
            ends,
            mine,
            held,
            alerts,
        });
        place
    }

    /// `in_touch` says that the other proxies are taken to be reporting too, so that totals can be trusted.
    pub async fn send(
        &self,
        connection: &mut Connection,
        proxy: &str,
        in_touch: bool,
        leaving: bool,
    ) -> RedisResult<Answer> {
        let Self {
            counters, requests, ..
        } = self;
        let call = json!({"proxy": proxy, "lease": LEASE, "alerts": in_touch, "leaving": leaving, "counters": counters, "requests": requests});
        let mut invocation = SCRIPT.key(&self.keys);
        invocation.arg(call.to_string());
        let (is_new, proxies, totals, verdicts): (_, _, Vec<Value>, Vec<Value>) = match connection {
            Connection::Single(single) => invocation.invoke_async(single).await?,
            Connection::Cluster(cluster) => invocation.invoke_async(cluster).await?,
        };
        let verdict = |verdict| {
            let (admitted, found): (bool, Vec<Value>) = FromRedisValue::from_redis_value(verdict)?;
            Ok((admitted, each(found)?))
        };
        Ok(Answer {
            is_new,
            proxies,
            totals: each(totals)?,
            verdicts: verdicts
                .into_iter()
                .map(verdict)
                .collect::<RedisResult<_>>()?,
        })
    }

    /// Brings the counters up to date, and gives each request its verdict.
    pub fn apply(mut self, answer: Answer, admissions: Vec<Admission>, in_touch: bool) {
        let mut decided = Vec::new();
        for ((admission, checks), (admitted, found)) in admissions
            .into_iter()
            .zip(&self.requests)
            .zip(&answer.verdicts)
        {
            let mut standings = Vec::new();
            for ((place, amount, used, held), (was_used, was_held)) in checks.iter().zip(found) {
                let (sent, (_, _, closed, wait, _)) =
                    (&mut self.sent[place - 1], &answer.totals[place - 1]);
                let (used, held) = if *admitted { (*used, *held) } else { (0, 0) };
                (sent.mine, sent.held) = (sent.mine + used, sent.held + held);
                let mut book = sent.account.book(self.now);
                let counter = book.counter(sent.limit, self.now);
                counter.add(sent.limit, used, self.now);
                counter.held += held;
                let (limit, frees_at) = (
                    sent.limit,
                    sent.ends.or((*wait >= 0).then(|| self.now + wait)),
                );
                let (used, held) = (was_used + used, was_held + held);
                standings.push((
                    place - 1,
                    Standing {
                        limit,
                        amount: *amount,
                        used,
                        held,
                        frees_at,
                        closed: *closed,
                    },
                ));
            }
            decided.push((admission, *admitted, standings));
        }
        for (sent, (used, others_held, closed, _, alerts)) in self.sent.iter().zip(answer.totals) {
            let mut book = sent.account.book(self.now);
            let counter = book.counter(sent.limit, self.now);
            if counter.ends != sent.ends {
                continue;
            }
            (
                counter.seen,
                counter.synced,
                counter.others_held,
                counter.closed,
            ) = (used, sent.mine, others_held, closed);
            counter.inherited = false;
            if in_touch {
                counter.parting = Parting {
                    all: used + others_held + sent.held,
                    own: sent.mine + sent.held,
                };
            }
            for (alert, state) in sent
                .alerts
                .iter()
                .zip(alerts)
                .filter(|(_, state)| *state > 0)
            {
                if counter.alerted.insert(*alert) && state == 1 {
                    (self.meter.on_alert)(sent.account.crossing(sent.limit, counter, *alert));
                }
            }
        }
        for (
            Admission {
                allowances,
                hold,
                verdict,
            },
            admitted,
            standings,
        ) in decided
        {
            let standings = standings
                .into_iter()
                .map(|(place, it)| (&self.sent[place].account.subject, it));
            let result = match admitted {
                true => {
                    Ok(self
                        .meter
                        .ticket(allowances, hold, standings.map(|(_, it)| it).collect()))
                }
                false => Err(Refusal::gravest(
                    standings.filter(|(_, it)| it.closed || it.remaining() == 0),
                )
                .unwrap_or(Refusal::Unavailable)),
            };
            // If the caller has left, this gives its hold back.
            drop(verdict.send(result));
        }
    }
}

/// The crate would read a list of tuples as one flat list.
fn each<T: FromRedisValue>(values: Vec<Value>) -> RedisResult<Vec<T>> {
    values
        .into_iter()
        .map(|value| Ok(T::from_redis_value(value)?))
        .collect()
}
