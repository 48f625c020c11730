//! One call of `script.lua`: what is sent, and what its reply changes.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use penstock_redis::Connection;
use penstock_snapshot::Limit;
use redis::{FromRedisValue, RedisResult, Script, Value};
use serde_json::json;

use crate::account::{Account, BudgetAlert};
use crate::admission::Demand;
use crate::counter::{SLOTS_PER_WINDOW, TakenAtSync, window_length};
use crate::redis_sync::PendingAdmission;
use crate::{LimitUsage, Meter, Refusal, Ticket};

/// The version of what is stored in Redis. It is in every key.
const FORMAT: u32 = 1;
/// A proxy that has been silent for this many milliseconds is taken for dead.
const LEASE: u64 = 10_000;
/// A period's total outlives the period by this many milliseconds.
const KEPT_AFTER_PERIOD: i64 = 3_600_000;
/// The script's states of an alert. Any other says that another proxy has raised it.
const ALERT_NOT_DUE: u8 = 0;
const ALERT_CLAIMED: u8 = 1;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("script.lua")));

pub(crate) struct ScriptCall<'a> {
    meter: &'a Arc<Meter>,
    key_prefix: String,
    now: i64,
    keys: Vec<String>,
    /// The counters as the script gets them.
    counters_json: Vec<serde_json::Value>,
    /// The same counters, in the same order, as the reply is applied to them.
    counters: Vec<SentCounter>,
    /// The index of each counter, by its account's address and its limit.
    indexes: HashMap<(usize, Limit), usize>,
    /// The checks of each request that is to be admitted.
    requests: Vec<Vec<Check>>,
}

/// What a call says of the proxy that makes it.
pub(crate) struct Presence<'a> {
    pub proxy_id: &'a str,
    /// Whether the other proxies are taken to be reporting too, so that totals can be trusted.
    pub is_in_touch: bool,
    pub is_leaving: bool,
}

struct SentCounter {
    account: Arc<Account>,
    limit: Limit,
    period_ends: Option<i64>,
    own_total: u64,
    held: u64,
    alerts: Vec<BudgetAlert>,
}

/// Asks whether one counter has room for one request.
struct Check {
    counter: usize,
    amount: u64,
    demand: Demand,
}

pub(crate) struct ScriptReply {
    /// Whether Redis did not know this proxy, and so may lack any of its totals.
    pub is_new_proxy: bool,
    pub proxies: u64,
    totals: Vec<SharedTotal>,
    verdicts: Vec<Verdict>,
}

/// What all proxies have taken of one counter.
struct SharedTotal {
    used: u64,
    held_by_others: u64,
    closed: bool,
    /// The milliseconds until a rate has more room. It is negative if that is not known.
    wait: i64,
    alert_states: Vec<u8>,
}

struct Verdict {
    is_admitted: bool,
    /// What was taken before the request, for each of its checks.
    taken_before: Vec<Demand>,
}

impl<'a> ScriptCall<'a> {
    pub fn new(meter: &'a Arc<Meter>, gateway: &str) -> Self {
        // The braces are a hash tag, so that a Cluster keeps all of a Gateway's keys on one node.
        let key_prefix = format!("penstock:{FORMAT}:{{{gateway}}}");
        Self {
            meter,
            now: meter.now(),
            keys: vec![format!("{key_prefix}:proxies")],
            key_prefix,
            counters_json: Vec::new(),
            counters: Vec::new(),
            indexes: HashMap::new(),
            requests: Vec::new(),
        }
    }

    /// Sends every counter of an account that has changed.
    pub fn add_changes(&mut self, account: &Arc<Account>) {
        let mut state = account.lock(self.now);
        state.is_queued = false;
        let limits: Vec<_> = state.counters.keys().copied().collect();
        drop(state);
        for limit in limits {
            self.add_counter(account, limit);
        }
    }

    /// Reads an account's budgets, also those that this process has never used.
    pub fn add_budgets(&mut self, account: &Arc<Account>) {
        let limits: Vec<_> = account
            .lock(self.now)
            .limits
            .amounts
            .keys()
            .copied()
            .collect();
        for limit in limits.into_iter().filter(|limit| limit.is_budget()) {
            self.add_counter(account, limit);
        }
    }

    pub fn add_admission(&mut self, admission: &PendingAdmission) {
        let mut checks = Vec::new();
        for allowance in &admission.allowances {
            for (&limit, &amount) in &allowance.limits.amounts {
                checks.push(Check {
                    counter: self.add_counter(&allowance.account, limit),
                    amount,
                    demand: admission.hold.demand(limit),
                });
            }
        }
        self.requests.push(checks);
    }

    /// Adds a counter unless the call already has it, and returns its index.
    fn add_counter(&mut self, account: &Arc<Account>, limit: Limit) -> usize {
        let next = self.counters.len();
        let identity = (Arc::as_ptr(account).addr(), limit);
        let index = *self.indexes.entry(identity).or_insert(next);
        if index < next {
            return index;
        }

        let mut state = account.lock(self.now);
        let closing_cap = match state.limits.amounts.get(&limit) {
            Some(amount) if account.stays_closed(limit) => *amount,
            _ => 0,
        };
        let mut alerts: Vec<_> = BudgetAlert::all_of(&state.limits, limit).collect();
        let counter = state.counter(limit, self.now);
        alerts.retain(|alert| !counter.alerted.contains(alert));

        let (scope, name) = account.subject.parts();
        let key = format!("{}:{scope}:{name}:{}", self.key_prefix, limit.name());
        self.keys
            .push(format!("{key}:{}", counter.period_ends.unwrap_or(0)));
        self.keys.push(format!("{key}:held"));
        self.keys.push(format!("{key}:slots"));

        let window = window_length(limit).unwrap_or(0);
        let ttl = match counter.period_ends {
            Some(ends) => ends - self.now + KEPT_AFTER_PERIOD,
            None => 2 * window,
        };
        let id = |alert: &BudgetAlert| format!("{}:{}", alert.amount, alert.percent);
        let thresholds = alerts.iter().map(|alert| (id(alert), alert.threshold()));
        self.counters_json.push(json!({
            "budget": limit.is_budget(),
            "window": window,
            "slot": window / SLOTS_PER_WINDOW,
            "cap": closing_cap,
            "ttl": ttl,
            "mine": counter.own_total,
            "held": counter.held,
            "recent": counter.used_in_window,
            "seen": counter.shared_total,
            "synced": counter.own_synced,
            "inherited": counter.is_restored,
            "closed": counter.closed,
            "alerts": thresholds.collect::<Vec<_>>(),
            "raised": counter.alerted.iter().map(id).collect::<Vec<_>>(),
        }));
        self.counters.push(SentCounter {
            account: account.clone(),
            limit,
            period_ends: counter.period_ends,
            own_total: counter.own_total,
            held: counter.held,
            alerts,
        });
        index
    }

    pub async fn send(
        &self,
        connection: &mut Connection,
        presence: Presence<'_>,
    ) -> RedisResult<ScriptReply> {
        let requests: Vec<Vec<_>> = self
            .requests
            .iter()
            .map(|checks| checks.iter().map(Check::as_array).collect())
            .collect();
        let argument = json!({
            "proxy": presence.proxy_id,
            "lease": LEASE,
            "alerts": presence.is_in_touch,
            "leaving": presence.is_leaving,
            "counters": self.counters_json,
            "requests": requests,
        });
        let mut invocation = SCRIPT.key(&self.keys);
        invocation.arg(argument.to_string());

        let (is_new_proxy, proxies, totals, verdicts) = match connection {
            Connection::Single(single) => invocation.invoke_async(single).await?,
            Connection::Cluster(cluster) => invocation.invoke_async(cluster).await?,
        };
        Ok(ScriptReply {
            is_new_proxy,
            proxies,
            totals: read_each(totals, SharedTotal::read)?,
            verdicts: read_each(verdicts, Verdict::read)?,
        })
    }

    /// Brings the counters up to date, and then gives each request its verdict.
    pub fn apply(
        mut self,
        reply: ScriptReply,
        admissions: Vec<PendingAdmission>,
        has_everyones_totals: bool,
    ) {
        let requests = std::mem::take(&mut self.requests);
        let mut usages = Vec::new();
        for (checks, verdict) in requests.iter().zip(&reply.verdicts) {
            usages.push(self.count_request(checks, verdict, &reply.totals));
        }
        for (sent, total) in self.counters.iter().zip(&reply.totals) {
            self.update_counter(sent, total, has_everyones_totals);
        }

        for (index, (admission, usage)) in admissions.into_iter().zip(usages).enumerate() {
            let result = if reply.verdicts[index].is_admitted {
                let meter = self.meter.clone();
                Ok(Ticket::new(
                    meter,
                    admission.allowances,
                    admission.hold,
                    usage,
                ))
            } else {
                Err(self.refusal(&requests[index], usage))
            };
            // If the caller has left, the ticket is dropped here, which gives its hold back.
            let _caller_has_left = admission.verdict.send(result);
        }
    }

    /// Counts in this process what Redis has counted for a request, and returns how its limits
    /// stand.
    fn count_request(
        &mut self,
        checks: &[Check],
        verdict: &Verdict,
        totals: &[SharedTotal],
    ) -> Vec<LimitUsage> {
        let mut usage = Vec::new();
        for (check, before) in checks.iter().zip(&verdict.taken_before) {
            let taken = if verdict.is_admitted {
                check.demand
            } else {
                Demand::default()
            };
            let sent = &mut self.counters[check.counter];
            sent.own_total += taken.used;
            sent.held += taken.held;
            let mut state = sent.account.lock(self.now);
            let counter = state.counter(sent.limit, self.now);
            counter.add(sent.limit, taken.used, self.now);
            counter.held += taken.held;

            let total = &totals[check.counter];
            let rate_frees_at = (total.wait >= 0).then(|| self.now + total.wait);
            usage.push(LimitUsage {
                limit: sent.limit,
                amount: check.amount,
                used: before.used + taken.used,
                held: before.held + taken.held,
                frees_at: sent.period_ends.or(rate_frees_at),
                closed: total.closed,
            });
        }
        usage
    }

    fn update_counter(&self, sent: &SentCounter, total: &SharedTotal, has_everyones_totals: bool) {
        let mut state = sent.account.lock(self.now);
        let counter = state.counter(sent.limit, self.now);
        // A new period has begun since the call was made.
        if counter.period_ends != sent.period_ends {
            return;
        }
        counter.shared_total = total.used;
        counter.own_synced = sent.own_total;
        counter.held_by_others = total.held_by_others;
        counter.closed = total.closed;
        counter.is_restored = false;
        if has_everyones_totals {
            counter.last_in_touch = TakenAtSync {
                by_all: total.used + total.held_by_others + sent.held,
                by_this_proxy: sent.own_total + sent.held,
            };
        }

        for (&alert, &alert_state) in sent.alerts.iter().zip(&total.alert_states) {
            let is_new = alert_state != ALERT_NOT_DUE && counter.alerted.insert(alert);
            if is_new && alert_state == ALERT_CLAIMED {
                (self.meter.on_alert)(sent.account.alert(sent.limit, counter, alert));
            }
        }
    }

    fn refusal(&self, checks: &[Check], usage: Vec<LimitUsage>) -> Refusal {
        let exceeded = checks
            .iter()
            .map(|check| &self.counters[check.counter].account.subject)
            .zip(usage)
            .filter(|(_, usage)| usage.closed || usage.remaining() == 0);
        Refusal::most_serious(exceeded).unwrap_or(Refusal::Unavailable)
    }
}

impl Check {
    /// Lua counts from 1.
    fn as_array(&self) -> [u64; 4] {
        let counter = self.counter as u64 + 1;
        [counter, self.amount, self.demand.used, self.demand.held]
    }
}

impl SharedTotal {
    fn read(value: Value) -> RedisResult<Self> {
        let (used, held_by_others, closed, wait, alert_states) =
            FromRedisValue::from_redis_value(value)?;
        Ok(Self {
            used,
            held_by_others,
            closed,
            wait,
            alert_states,
        })
    }
}

impl Verdict {
    fn read(value: Value) -> RedisResult<Self> {
        let (is_admitted, taken_before) = FromRedisValue::from_redis_value(value)?;
        let read_taken = |value| {
            let (used, held) = FromRedisValue::from_redis_value(value)?;
            Ok(Demand { used, held })
        };
        Ok(Self {
            is_admitted,
            taken_before: read_each(taken_before, read_taken)?,
        })
    }
}

/// The crate would read a list of tuples as one flat list, so each is read on its own.
fn read_each<T>(values: Vec<Value>, read: fn(Value) -> RedisResult<T>) -> RedisResult<Vec<T>> {
    values.into_iter().map(read).collect()
}
