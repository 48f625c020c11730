//! Limits within one process. `e2e/tests` has them across several, with Redis.

use std::pin::pin;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use jiff::Timestamp;
use penstock_meter::{Allowance, LimitUsage, Meter, Refusal, Spend, Ticket};
use penstock_snapshot::{Limit, LimitSubject, Limits, Usd};
use proptest::prelude::*;
use proptest::sample::Index;

/// A meter with a clock that the test sets, and the alerts that it has raised.
struct TestMeter {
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

impl TestMeter {
    fn new() -> Self {
        let now = Arc::new(AtomicI64::new(time("2028-02-28T23:00:00Z")));
        let alerts = Arc::new(Mutex::new(Vec::new()));
        let clock = now.clone();
        let raised = alerts.clone();
        let meter = Meter::with_clock(
            move |alert| raised.lock().unwrap().push(alert.to_string()),
            move || clock.load(Ordering::Relaxed),
        );
        Self { meter, now, alerts }
    }

    fn allow(&self, subject: LimitSubject, limit: Limit, amount: u64) -> Arc<Allowance> {
        let limits = Limits {
            amounts: [(limit, amount)].into(),
            alert_at: [50, 100].into(),
        };
        self.meter.allow(subject, limits).unwrap()
    }

    fn admit(&self, allowances: &[&Arc<Allowance>], hold: u64) -> Result<Ticket, LimitUsage> {
        let allowances = allowances.iter().copied().cloned().collect();
        let admitting = pin!(self.meter.admit(allowances, costing(hold)));
        match admitting.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(ticket)) => Ok(ticket),
            Poll::Ready(Err(Refusal::Exceeded(_, limit_usage))) => Err(limit_usage),
            _ => panic!("without Redis nothing is waited for"),
        }
    }

    fn spend(&self, allowance: &Arc<Allowance>, cost: u64) -> Result<(), LimitUsage> {
        self.admit(&[allowance], 0)?.settle(costing(cost));
        Ok(())
    }
}

/// One thing that happens under a budget.
#[derive(Clone, Debug)]
enum Event {
    Start {
        hold: u64,
    },
    /// One of the open requests ends, having used this share of what was held for it.
    End {
        which: Index,
        percent: u64,
    },
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        (1..=100u64).prop_map(|hold| Event::Start { hold }),
        (any::<Index>(), 0..=100u64).prop_map(|(which, percent)| Event::End { which, percent }),
    ]
}

proptest! {
    #[test]
    fn no_window_has_more_than_the_rate(
        limit in 1..20usize,
        gaps in prop::collection::vec(0..300i64, 1..200),
    ) {
        let fixture = TestMeter::new();
        let allowance = fixture.allow(key(), Limit::RequestsPerSecond, limit as u64);
        let mut admitted_at: Vec<i64> = Vec::new();
        for gap in gaps {
            let now = fixture.now.fetch_add(gap, Ordering::Relaxed) + gap;
            let admitted_within = |window: i64| {
                admitted_at.iter().filter(|at| now - **at < window).count()
            };
            match fixture.admit(&[&allowance], 0) {
                Ok(_) => {
                    prop_assert!(admitted_within(1000) < limit);
                    admitted_at.push(now);
                }
                // The meter may count a request for up to a hundredth of the window too long.
                Err(limit_usage) => {
                    prop_assert!(admitted_within(1010) >= limit);
                    prop_assert!(limit_usage.frees_at.unwrap() > now);
                }
            }
        }
    }

    #[test]
    fn a_budget_ends_within_one_request(events in prop::collection::vec(event(), 1..300)) {
        let fixture = TestMeter::new();
        let allowance = fixture.allow(key(), Limit::CostPerDay, 1000);
        let mut open = Vec::new();
        let mut spent = 0;
        for event in events {
            match event {
                Event::Start { hold } => {
                    if let Ok(ticket) = fixture.admit(&[&allowance], hold) {
                        open.push((ticket, hold));
                    }
                }
                Event::End { .. } if open.is_empty() => {}
                Event::End { which, percent } => {
                    let (ticket, held) = open.swap_remove(which.index(open.len()));
                    let cost = held * percent / 100;
                    ticket.settle(costing(cost));
                    spent += cost;
                }
            }
        }
        for (ticket, held) in open {
            ticket.settle(costing(held));
            spent += held;
        }

        prop_assert!(spent < 1100);
        prop_assert_eq!(fixture.admit(&[&allowance], 0).is_err(), spent >= 1000);
        let (_, budget) = &fixture.meter.budgets()[0];
        prop_assert_eq!(budget.used, spent);
        prop_assert_eq!(budget.held, 0);
    }
}

#[test]
fn what_is_held_is_not_spent() {
    let fixture = TestMeter::new();
    let allowance = fixture.allow(key(), Limit::CostPerDay, 10);
    let ticket = fixture.admit(&[&allowance], 50).unwrap();
    let limit_usage = fixture.admit(&[&allowance], 1).err().unwrap();
    assert_eq!(
        (limit_usage.used, limit_usage.held, limit_usage.is_spent()),
        (0, 50, false)
    );
    drop(ticket);
    assert!(fixture.admit(&[&allowance], 1).is_ok());
}

#[test]
fn a_refusal_uses_nothing_of_the_other_limits() {
    let fixture = TestMeter::new();
    let total = fixture.allow(key(), Limit::TotalRequests, 2);
    let open = fixture.allow(LimitSubject::Project("p".into()), Limit::Concurrency, 1);
    let first = fixture.admit(&[&total, &open], 0).unwrap();
    assert_eq!(
        fixture.admit(&[&total, &open], 0).err().unwrap().limit,
        Limit::Concurrency
    );
    drop(first);
    let _second = fixture.admit(&[&total, &open], 0).unwrap();
    assert_eq!(
        fixture.admit(&[&total, &open], 0).err().unwrap().limit,
        Limit::TotalRequests
    );
}

#[test]
fn budgets_start_again_with_the_day_and_the_month() {
    for (limit, resets) in [
        (Limit::CostPerDay, "2028-02-29T00:00:00Z"),
        (Limit::CostPerMonth, "2028-03-01T00:00:00Z"),
    ] {
        let fixture = TestMeter::new();
        let allowance = fixture.allow(key(), limit, 10);
        fixture.spend(&allowance, 10).unwrap();
        fixture.now.store(time(resets) - 1, Ordering::Relaxed);
        assert_eq!(
            fixture.spend(&allowance, 1).unwrap_err().frees_at,
            Some(time(resets))
        );
        fixture.now.store(time(resets), Ordering::Relaxed);
        fixture.spend(&allowance, 10).unwrap();
        assert_eq!(fixture.alerts.lock().unwrap().len(), 4);
    }
}

#[test]
fn an_environments_cap_reopens_below_95_percent() {
    for (subject, at_105) in [
        (LimitSubject::Environment("e".into()), false),
        (key(), true),
    ] {
        let fixture = TestMeter::new();
        fixture
            .spend(
                &fixture.allow(subject.clone(), Limit::CostPerMonth, 100),
                100,
            )
            .unwrap();
        let is_open = |cap| {
            fixture
                .spend(&fixture.allow(subject.clone(), Limit::CostPerMonth, cap), 0)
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
    let before = TestMeter::new();
    before
        .spend(
            &before.allow(key(), Limit::CostPerDay, 1_000_000_000),
            600_000_000,
        )
        .unwrap();
    let stored = concat!(
        r#"[{"subject":{"scope":"key","name":"k"},"limit":"costPerDay","ends":1835395200000,"#,
        r#""used":600000000,"closed":false,"alerted":[[1000000000,50]]}]"#
    );
    assert_eq!(
        serde_json::to_string(&before.meter.save().unwrap()).unwrap(),
        stored
    );
    assert_eq!(before.meter.save(), None);

    let after = TestMeter::new();
    after.meter.restore(serde_json::from_str(stored).unwrap());
    let allowance = after.allow(key(), Limit::CostPerDay, 1_000_000_000);
    after.spend(&allowance, 400_000_000).unwrap();
    assert!(after.spend(&allowance, 0).unwrap_err().is_spent());
    assert_eq!(
        *after.alerts.lock().unwrap(),
        ["key k has used 100% of its costPerDay of $1"]
    );
}
