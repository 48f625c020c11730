//! A week of traffic for the three projects of `gateway.yaml`: busy by day, quiet at the weekend, with one outage.

use std::f64::consts::TAU;

use fastrand::Rng;
use penstock_record::{DAY, Feedback, HOUR, Record};
use serde_json::{Value, json};

use super::call::{Call, Target};
use super::scripts::*;

const EAST: Target = Target {
    provider: "east",
    model: "atlas-large",
    price: (5000, 20_000),
    micros_per_token: 7000,
};
const WEST: Target = Target {
    provider: "west",
    micros_per_token: 8500,
    ..EAST
};
const MINI: Target = Target {
    provider: "east",
    model: "atlas-mini",
    price: (800, 3200),
    micros_per_token: 2800,
};
const RESERVE: Target = Target {
    provider: "reserve",
    model: "borealis-2",
    price: (3000, 15_000),
    micros_per_token: 11_000,
};
const NAMES: [&str; 12] = [
    "ada", "ben", "chen", "dara", "eli", "femi", "gus", "hana", "ines", "jon", "kai", "lena",
];
/// Visits in the busiest hour.
const PEAK: f64 = 60.0;

struct Week {
    rng: Rng,
    now: i64,
    records: Vec<Record>,
}

/// The oldest first.
pub fn until(now: i64) -> Vec<Record> {
    let mut week = Week {
        rng: Rng::with_seed(7),
        now,
        records: Vec::new(),
    };
    for hour in (now / HOUR - 7 * 24..=now / HOUR).map(|hour| hour * HOUR) {
        let of_day = 0.6 - 0.4 * ((hour % DAY - 2 * HOUR) as f64 / DAY as f64 * TAU).cos();
        // 1970 began on a Thursday.
        let of_week = if matches!(hour / DAY % 7, 2 | 3) {
            0.6
        } else {
            1.0
        };
        for _ in 0..(PEAK * of_day * of_week * (0.85 + 0.3 * week.rng.f64())) as usize {
            let time = hour + week.rng.i64(0..HOUR);
            match week.rng.u8(..100) {
                0..25 => week.conversation(time),
                25..75 => week.search(time),
                _ => week.summary(time),
            }
        }
    }
    week.records.retain(|record| record.time < now);
    week.records.sort_by_key(|record| record.time);
    week.records
}

fn said(role: &str, text: &str) -> Value {
    json!({"role": role, "content": text})
}

impl Week {
    fn chance(&mut self, share: f64) -> bool {
        self.rng.f64() < share
    }

    /// A few people make most of the calls.
    fn user(&mut self) -> (usize, String) {
        let number = (self.rng.f64().powi(2) * 96.0) as usize;
        (
            number,
            format!("{}-{}", NAMES[number % NAMES.len()], 100 + number * 7),
        )
    }

    /// How many of these targets fail before one answers.
    fn failures(&mut self, time: i64, targets: &[Target]) -> usize {
        let is_outage = (76 * HOUR..80 * HOUR).contains(&(self.now - time));
        let share = if is_outage { 0.62 } else { 0.03 };
        targets.iter().take_while(|_| self.chance(share)).count()
    }

    fn rate(&mut self, call: &mut Call, pleased: f64) {
        if !call.record.failed && self.chance(0.3) {
            let (score, comment) = if self.chance(pleased) {
                (1.0, "")
            } else {
                (0.0, "Missed the point")
            };
            call.record.detail.feedback.push(Feedback {
                name: "helpful".into(),
                score,
                comment: comment.into(),
            });
        }
    }

    fn conversation(&mut self, mut time: i64) {
        let ((name, turns), (number, user)) = (
            CONVERSATIONS[self.rng.usize(..CONVERSATIONS.len())],
            self.user(),
        );
        let key = if self.chance(0.08) {
            "support-staging"
        } else {
            "support-prod"
        };
        let (session, mut messages) = (
            format!("chat-{:08x}", self.rng.u32(..)),
            vec![said("system", SUPPORT)],
        );
        for (at, (question, answer)) in (0..).zip(turns) {
            let (is_attack, has_address) = (self.chance(0.012), self.chance(0.04));
            let question = format!("{question}{}", if has_address { WITH_ADDRESS } else { "" });
            messages.push(said("user", if is_attack { ATTACK } else { &question }));
            let mut call = Call::new(&mut self.rng, time, key, "chat", &messages);
            (call.record.user, call.record.session) = (user.clone(), session.clone());
            call.record.detail.session_name = name.into();
            call.property("feature", "help-widget");
            call.property("plan", ["free", "plus", "free", "business"][number % 4]);
            if is_attack {
                call.finding("blocklist", "blocked", "term 0");
                call.refuse(
                    403,
                    "prompt_blocked",
                    "the request holds a term that this gateway's firewall blocks",
                );
                return self.records.push(call.record);
            }
            if has_address {
                call.finding("pii", "redacted", "1 EMAIL");
            }
            let targets = if self.chance(0.7) {
                [EAST, WEST, RESERVE]
            } else {
                [WEST, EAST, RESERVE]
            };
            let tokens = (
                2400 + 350 * at + self.rng.u64(..1200),
                60 + self.rng.u64(..220),
            );
            let failures = self.failures(time, &targets);
            call.record.route = "chat".into();
            call.dispatch(&mut self.rng, &targets, failures, tokens, answer);
            self.rate(&mut call, 0.88);
            messages.push(said("assistant", answer));
            self.records.push(call.record);
            time += self.rng.i64(12_000..90_000);
        }
    }

    fn search(&mut self, time: i64) {
        let (query, keywords) = QUERIES[self.rng.usize(..QUERIES.len())];
        let mut call = Call::new(
            &mut self.rng,
            time,
            "search-prod",
            "fast",
            &[said("system", SEARCH), said("user", query)],
        );
        call.property(
            "feature",
            if self.chance(0.7) {
                "search-box"
            } else {
                "suggestions"
            },
        );
        let tokens = (3000 + self.rng.u64(..900), 12 + self.rng.u64(..30));
        if self.chance(0.008) {
            call.refuse(
                429,
                "rate_limited",
                "key search-prod is at its concurrency of 32",
            );
        } else if self.chance(0.45) {
            call.record.route = "search".into();
            call.answer_from_cache(&MINI, tokens, keywords);
        } else {
            let failures = self.failures(time, &[MINI, RESERVE]);
            (call.record.route, call.record.detail.cache) = ("search".into(), "miss".into());
            call.dispatch(&mut self.rng, &[MINI, RESERVE], failures, tokens, keywords);
        }
        self.records.push(call.record);
    }

    fn summary(&mut self, time: i64) {
        let ((tickets, summary), (number, user)) =
            (TICKETS[self.rng.usize(..TICKETS.len())], self.user());
        let messages = [said("system", REPORTS), said("user", tickets)];
        let mut call = Call::new(&mut self.rng, time, "reports-prod", "summarize", &messages);
        call.property("feature", "account-summary");
        call.property("plan", "business");
        let mut variants = [("control", WEST, 0.86), ("smaller", MINI, 0.78)];
        variants.rotate_left(usize::from(number % 10 >= 7));
        let targets = variants.map(|(_, target, _)| target);
        let (failures, tokens) = (
            self.failures(time, &targets),
            (4000 + self.rng.u64(..5000), 180 + self.rng.u64(..200)),
        );
        let (variant, _, pleased) = variants[failures.min(1)];
        (call.record.user, call.record.route, call.record.variant) =
            (user, "function::summarize".into(), variant.into());
        call.dispatch(&mut self.rng, &targets, failures, tokens, summary);
        self.rate(&mut call, pleased);
        self.records.push(call.record);
    }
}
