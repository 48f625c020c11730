//! Limits within one process. `e2e/tests` has them across several, with Redis.

use std::pin::pin;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use jiff::Timestamp;
use penstock_meter::{Allowance, LimitUsage, Meter, Refusal, Spend, Ticket};
use penstock_snapshot::{Limit, LimitSubject, Limits, Usd};
use proptest::prelude::*;

struct Bench {
    meter: Arc<Meter>,
    now: Arc<AtomicI64>,
    alerts: Arc<Mutex<Vec<String>>>,
}

fn time(text: &str) -> i64 {
    text.parse::<Timestamp>().unwrap().as_millisecond()
}

fn costing(cost: u64) -> Spend {
    Spend {
        tokens: 0,
        cost: Usd(cost),
    }
}

fn key() -> LimitSubject {
    LimitSubject::Key("k".into())
}

impl Bench {
    fn new() -> Self {
        let (now, alerts) = (
            Arc::new(AtomicI64::new(time("2028-02-28T23:00:00Z"))),
            Arc::new(Mutex::new(Vec::new())),
        );
        let (clock, heard) = (now.clone(), alerts.clone());
        let meter = Meter::with_clock(
            move |it| heard.lock().unwrap().push(it.to_string()),
            move || clock.load(Ordering::Relaxed),
        );
        Self { meter, now, alerts }
    }

    fn allow(&self, subject: LimitSubject, limit: Limit, amount: u64) -> Arc<Allowance> {
        self.meter
            .allow(
                subject,
                Limits {
                    amounts: [(limit, amount)].into(),
                    alert_at: [50, 100].into(),
                },
            )
            .unwrap()
    }

    fn admit(&self, allowances: &[&Arc<Allowance>], hold: u64) -> Result<Ticket, LimitUsage> {
        let admitting = pin!(
            self.meter
                .admit(allowances.iter().copied().cloned().collect(), costing(hold))
        );
        match admitting.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(ticket)) => Ok(ticket),
            Poll::Ready(Err(Refusal::Exceeded(_, limit_usage))) => Err(limit_usage),
            _ => panic!("without Redis nothing is waited for"),
        }
    }

    fn spend(&self, allowance: &Arc<Allowance>, cost: u64) -> Result<(), LimitUsage> {
        self.admit(&[allowance], 0)
            .map(|ticket| ticket.settle(costing(cost)))
    }
}

proptest! {
    #[test]
    fn no_window_has_more_than_the_rate(limit in 1..20u64, gaps in prop::collection::vec(0..300i64, 1..200)) {
        let bench = Bench::new();
        let (allowance, mut admitted) = (bench.allow(key(), Limit::RequestsPerSecond, limit), Vec::new());
        for gap in gaps {
            let now = bench.now.fetch_add(gap, Ordering::Relaxed) + gap;
            let within = |window: i64| admitted.iter().filter(|at| now - **at < window).count() as u64;
            let (strictly, loosely) = (within(1000), within(1010));
            match bench.admit(&[&allowance], 0) {
                Ok(_) => prop_assert!(strictly < limit),
                Err(limit_usage) => {
                    prop_assert!(loosely >= limit && limit_usage.frees_at.unwrap() > now);
                    continue;
                }
            }
            admitted.push(now);
        }
    }

    #[test]
    fn a_budget_ends_within_one_request(steps in prop::collection::vec((any::<bool>(), 1..=100u64, 0..=100u64), 1..300)) {
        let bench = Bench::new();
        let (allowance, mut open, mut spent) = (bench.allow(key(), Limit::CostPerDay, 1000), Vec::new(), 0);
        let closing = std::iter::repeat_n((false, 1, 100), steps.len());
        for (starts, hold, percent) in steps.into_iter().chain(closing) {
            if starts {
                open.extend(bench.admit(&[&allowance], hold).ok().map(|ticket| (ticket, hold)));
            } else if !open.is_empty() {
                let (ticket, held) = open.swap_remove(hold as usize % open.len());
                ticket.settle(costing(held * percent / 100));
                spent += held * percent / 100;
            }
        }
        prop_assert!(spent < 1100);
        prop_assert_eq!(bench.admit(&[&allowance], 0).is_err(), spent >= 1000);
        prop_assert_eq!(bench.meter.budgets().iter().map(|(_, it)| (it.used, it.held)).next(), Some((spent, 0)));
    }
}

#[test]
fn what_is_held_is_not_spent() {
    let bench = Bench::new();
    let allowance = bench.allow(key(), Limit::CostPerDay, 10);
    let ticket = bench.admit(&[&allowance], 50).unwrap();
    let limit_usage = bench.admit(&[&allowance], 1).err().unwrap();
    assert_eq!(
        (limit_usage.used, limit_usage.held, limit_usage.is_spent()),
        (0, 50, false)
    );
    drop(ticket);
    assert!(bench.admit(&[&allowance], 1).is_ok());
}

#[test]
fn a_refusal_uses_nothing_of_the_other_limits() {
    let bench = Bench::new();
    let total = bench.allow(key(), Limit::TotalRequests, 2);
    let open = bench.allow(LimitSubject::Project("p".into()), Limit::Concurrency, 1);
    let first = bench.admit(&[&total, &open], 0).unwrap();
    assert_eq!(
        bench.admit(&[&total, &open], 0).err().unwrap().limit,
        Limit::Concurrency
    );
    drop(first);
    let _second = bench.admit(&[&total, &open], 0).unwrap();
    assert_eq!(
        bench.admit(&[&total, &open], 0).err().unwrap().limit,
        Limit::TotalRequests
    );
}

#[test]
fn budgets_start_again_with_the_day_and_the_month() {
    for (limit, resets) in [
        (Limit::CostPerDay, "2028-02-29T00:00:00Z"),
        (Limit::CostPerMonth, "2028-03-01T00:00:00Z"),
    ] {
        let bench = Bench::new();
        let allowance = bench.allow(key(), limit, 10);
        bench.spend(&allowance, 10).unwrap();
        bench.now.store(time(resets) - 1, Ordering::Relaxed);
        assert_eq!(
            bench.spend(&allowance, 1).unwrap_err().frees_at,
            Some(time(resets))
        );
        bench.now.store(time(resets), Ordering::Relaxed);
        bench.spend(&allowance, 10).unwrap();
        assert_eq!(bench.alerts.lock().unwrap().len(), 4);
    }
}

#[test]
fn an_environments_cap_reopens_below_95_percent() {
    for (subject, at_105) in [
        (LimitSubject::Environment("e".into()), false),
        (key(), true),
    ] {
        let bench = Bench::new();
        bench
            .spend(&bench.allow(subject.clone(), Limit::CostPerMonth, 100), 100)
            .unwrap();
        let is_open = |cap| {
            bench
                .spend(&bench.allow(subject.clone(), Limit::CostPerMonth, cap), 0)
                .is_ok()
        };
        assert_eq!(
            [is_open(105), is_open(106), is_open(105)],
            [at_105, true, true]
        );
    }
}

#[test]
fn spend_and_alerts_outlive_a_restart() {
    let (before, after) = (Bench::new(), Bench::new());
    before
        .spend(
            &before.allow(key(), Limit::CostPerDay, 1_000_000_000),
            600_000_000,
        )
        .unwrap();
    let stored = r#"[{"subject":{"scope":"key","name":"k"},"limit":"costPerDay","ends":1835395200000,"used":600000000,"closed":false,"alerted":[[1000000000,50]]}]"#;
    assert_eq!(
        serde_json::to_string(&before.meter.save().unwrap()).unwrap(),
        stored
    );
    assert_eq!(before.meter.save(), None);

    after.meter.restore(serde_json::from_str(stored).unwrap());
    let allowance = after.allow(key(), Limit::CostPerDay, 1_000_000_000);
    after.spend(&allowance, 400_000_000).unwrap();
    assert!(after.spend(&allowance, 0).unwrap_err().is_spent());
    assert_eq!(
        *after.alerts.lock().unwrap(),
        ["key k has used 100% of its costPerDay of $1"]
    );
}
