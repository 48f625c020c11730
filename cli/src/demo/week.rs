//! A week of traffic for the three projects of `gateway.yaml`: busy by day, quiet at the weekend,
//! and with one outage.

use std::f64::consts::TAU;

use fastrand::Rng;
use penstock_record::{DAY, Feedback, HOUR, Record};
use serde_json::{Value, json};

use super::call::{DemoCall, DemoReply, DemoTarget};
use super::scripts::*;

const EAST: DemoTarget = DemoTarget {
    provider: "east",
    model: "atlas-large",
    input_price: 5000,
    output_price: 20_000,
    micros_per_token: 7000,
};
const WEST: DemoTarget = DemoTarget {
    provider: "west",
    micros_per_token: 8500,
    ..EAST
};
const MINI: DemoTarget = DemoTarget {
    provider: "east",
    model: "atlas-mini",
    input_price: 800,
    output_price: 3200,
    micros_per_token: 2800,
};
const RESERVE: DemoTarget = DemoTarget {
    provider: "reserve",
    model: "borealis-2",
    input_price: 3000,
    output_price: 15_000,
    micros_per_token: 11_000,
};
const NAMES: [&str; 12] = [
    "ada", "ben", "chen", "dara", "eli", "femi", "gus", "hana", "ines", "jon", "kai", "lena",
];
const VISITS_IN_BUSIEST_HOUR: f64 = 60.0;

struct Week {
    rng: Rng,
    now: i64,
    records: Vec<Record>,
}

struct DemoUser {
    number: usize,
    id: String,
}

/// One arm of the experiment `summarize`.
#[derive(Clone, Copy)]
struct Variant {
    name: &'static str,
    target: DemoTarget,
    /// The share of ratings that are good.
    approval: f64,
}

/// Returns the records of the week up to now, the oldest first.
pub fn until(now: i64) -> Vec<Record> {
    let mut week = Week {
        rng: Rng::with_seed(7),
        now,
        records: Vec::new(),
    };
    for hour in (now / HOUR - 7 * 24..=now / HOUR).map(|hour| hour * HOUR) {
        let noise = 0.85 + 0.3 * week.rng.f64();
        for _ in 0..(usual_visits(hour) * noise) as usize {
            let time = hour + week.rng.i64(0..HOUR);
            match week.rng.u8(..100) {
                0..25 => week.add_conversation(time),
                25..75 => week.add_search(time),
                _ => week.add_summary(time),
            }
        }
    }
    week.records.retain(|record| record.time < now);
    week.records.sort_by_key(|record| record.time);
    week.records
}

/// Traffic is lowest at two in the morning, and lower at the weekend.
fn usual_visits(hour: i64) -> f64 {
    let part_of_day = (hour % DAY - 2 * HOUR) as f64 / DAY as f64;
    let by_hour = 0.6 - 0.4 * (part_of_day * TAU).cos();
    // 1970 began on a Thursday.
    let is_weekend = matches!(hour / DAY % 7, 2 | 3);
    VISITS_IN_BUSIEST_HOUR * by_hour * if is_weekend { 0.6 } else { 1.0 }
}

fn message(role: &str, text: &str) -> Value {
    json!({"role": role, "content": text})
}

impl Week {
    fn chance(&mut self, share: f64) -> bool {
        self.rng.f64() < share
    }

    /// A few people make most of the calls.
    fn user(&mut self) -> DemoUser {
        let number = (self.rng.f64().powi(2) * 96.0) as usize;
        let id = format!("{}-{}", NAMES[number % NAMES.len()], 100 + number * 7);
        DemoUser { number, id }
    }

    /// Returns how many of these targets fail before one answers.
    fn failures(&mut self, time: i64, targets: &[DemoTarget]) -> usize {
        let is_outage = (76 * HOUR..80 * HOUR).contains(&(self.now - time));
        let share = if is_outage { 0.62 } else { 0.03 };
        targets.iter().take_while(|_| self.chance(share)).count()
    }

    fn maybe_add_rating(&mut self, call: &mut DemoCall, approval: f64) {
        if call.record.failed || !self.chance(0.3) {
            return;
        }
        let is_good = self.chance(approval);
        call.record.detail.feedback.push(Feedback {
            name: "helpful".into(),
            score: if is_good { 1.0 } else { 0.0 },
            comment: if is_good { "" } else { "Missed the point" }.into(),
        });
    }

    fn add_conversation(&mut self, mut time: i64) {
        let (name, turns) = CONVERSATIONS[self.rng.usize(..CONVERSATIONS.len())];
        let user = self.user();
        let key = if self.chance(0.08) {
            "support-staging"
        } else {
            "support-prod"
        };
        let session = format!("chat-{:08x}", self.rng.u32(..));
        let mut messages = vec![message("system", SUPPORT)];

        for (turn, (question, answer)) in (0..).zip(turns) {
            let is_attack = self.chance(0.012);
            let has_address = self.chance(0.04);
            let question = format!("{question}{}", if has_address { WITH_ADDRESS } else { "" });
            messages.push(message("user", if is_attack { ATTACK } else { &question }));

            let mut call = DemoCall::new(&mut self.rng, time, key, "chat", &messages);
            call.record.user.clone_from(&user.id);
            call.record.session.clone_from(&session);
            call.record.detail.session_name = name.into();
            call.set_property("feature", "help-widget");
            call.set_property(
                "plan",
                ["free", "plus", "free", "business"][user.number % 4],
            );
            if is_attack {
                call.add_finding("blocklist", "blocked", "term 0");
                let why = "the request holds a term that this gateway's firewall blocks";
                call.refuse(403, "prompt_blocked", why);
                self.records.push(call.record);
                return;
            }
            if has_address {
                call.add_finding("pii", "redacted", "1 EMAIL");
            }

            let targets = if self.chance(0.7) {
                [EAST, WEST, RESERVE]
            } else {
                [WEST, EAST, RESERVE]
            };
            let reply = DemoReply {
                text: answer,
                input_tokens: 2400 + 350 * turn + self.rng.u64(..1200),
                output_tokens: 60 + self.rng.u64(..220),
            };
            let failures = self.failures(time, &targets);
            call.record.route = "chat".into();
            call.dispatch(&mut self.rng, &targets, failures, reply);
            self.maybe_add_rating(&mut call, 0.88);
            self.records.push(call.record);

            messages.push(message("assistant", answer));
            time += self.rng.i64(12_000..90_000);
        }
    }

    fn add_search(&mut self, time: i64) {
        let (query, keywords) = QUERIES[self.rng.usize(..QUERIES.len())];
        let messages = [message("system", SEARCH), message("user", query)];
        let mut call = DemoCall::new(&mut self.rng, time, "search-prod", "fast", &messages);
        call.set_property(
            "feature",
            if self.chance(0.7) {
                "search-box"
            } else {
                "suggestions"
            },
        );
        let reply = DemoReply {
            text: keywords,
            input_tokens: 3000 + self.rng.u64(..900),
            output_tokens: 12 + self.rng.u64(..30),
        };

        if self.chance(0.008) {
            call.refuse(
                429,
                "rate_limited",
                "key search-prod is at its concurrency of 32",
            );
        } else if self.chance(0.45) {
            call.record.route = "search".into();
            call.answer_from_cache(&MINI, reply);
        } else {
            let failures = self.failures(time, &[MINI, RESERVE]);
            call.record.route = "search".into();
            call.record.detail.cache = "miss".into();
            call.dispatch(&mut self.rng, &[MINI, RESERVE], failures, reply);
        }
        self.records.push(call.record);
    }

    fn add_summary(&mut self, time: i64) {
        let (tickets, summary) = TICKETS[self.rng.usize(..TICKETS.len())];
        let user = self.user();
        let messages = [message("system", REPORTS), message("user", tickets)];
        let mut call = DemoCall::new(&mut self.rng, time, "reports-prod", "summarize", &messages);
        call.set_property("feature", "account-summary");
        call.set_property("plan", "business");

        let control = Variant {
            name: "control",
            target: WEST,
            approval: 0.86,
        };
        let smaller = Variant {
            name: "smaller",
            target: MINI,
            approval: 0.78,
        };
        // Seven users in ten get the control, and each falls back to the other variant.
        let variants = if user.number % 10 < 7 {
            [control, smaller]
        } else {
            [smaller, control]
        };
        let targets = variants.map(|variant| variant.target);
        let failures = self.failures(time, &targets);
        let reply = DemoReply {
            text: summary,
            input_tokens: 4000 + self.rng.u64(..5000),
            output_tokens: 180 + self.rng.u64(..200),
        };

        let last_tried = variants[failures.min(1)];
        call.record.user = user.id;
        call.record.route = "function::summarize".into();
        call.record.variant = last_tried.name.into();
        call.dispatch(&mut self.rng, &targets, failures, reply);
        self.maybe_add_rating(&mut call, last_tried.approval);
        self.records.push(call.record);
    }
}
