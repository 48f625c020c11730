//! Makes up the record of one call, as the proxy would have written it.

use fastrand::Rng;
use penstock_record::{Attempt, Bodies, Finding, Record};
use serde_json::{Value, json};

/// The stages before a call is dispatched, each with the least microseconds that it takes.
const EARLY_STAGES: [(&str, u64); 5] = [
    ("authenticate", 8),
    ("read", 25),
    ("route", 6),
    ("admit", 12),
    ("guard", 60),
];

/// A model at a Provider of `gateway.yaml`.
#[derive(Clone, Copy)]
pub struct DemoTarget {
    pub provider: &'static str,
    pub model: &'static str,
    /// The prices of one token, in billionths of a dollar.
    pub input_price: u64,
    pub output_price: u64,
    pub micros_per_token: u64,
}

/// What a model says, and the tokens that the call uses.
#[derive(Clone, Copy)]
pub struct DemoReply<'a> {
    pub text: &'a str,
    pub input_tokens: u64,
    pub output_tokens: u64,
}

pub struct DemoCall {
    pub record: Record,
    requested_model: &'static str,
}

impl DemoCall {
    /// A key's name is its project and its environment, as in `support-prod`.
    pub fn new(
        rng: &mut Rng,
        time: i64,
        key: &str,
        model: &'static str,
        messages: &[Value],
    ) -> Self {
        let (project, environment) = key.split_once('-').unwrap_or_default();
        let environment = if environment == "prod" {
            "production"
        } else {
            environment
        };
        let mut record = Record {
            id: Record::id_at(time, std::array::from_fn(|_| rng.u8(..))),
            time,
            org: penstock_snapshot::DEFAULT_NAME.into(),
            project: project.into(),
            environment: environment.into(),
            key: key.into(),
            model: model.into(),
            release: "r1".into(),
            properties: [("generated".into(), "true".into())].into(),
            ..Record::default()
        };
        record.detail.method = "POST".into();
        record.detail.path = "/v1/chat/completions".into();
        record.bodies = Some(Box::new(Bodies {
            request: json!({"model": model, "messages": messages}).to_string(),
            ..Bodies::default()
        }));

        let mut call = Self {
            record,
            requested_model: model,
        };
        for (name, micros) in EARLY_STAGES {
            call.add_stage(name, micros + rng.u64(..micros));
        }
        call
    }

    pub fn set_property(&mut self, name: &str, value: &str) {
        self.record.properties.insert(name.into(), value.into());
    }

    pub fn add_finding(&mut self, guard: &str, action: &str, note: &str) {
        self.record
            .detail
            .findings
            .push(Finding::new(guard, action, note.into()));
    }

    pub fn refuse(&mut self, status: u16, code: &'static str, message: &str) {
        self.record.status = status;
        self.record.failed = true;
        self.record.detail.outcome = code.into();
        self.record.detail.error = message.into();
    }

    /// Tries the targets in order. This many of them fail before one answers.
    pub fn dispatch(
        &mut self,
        rng: &mut Rng,
        targets: &[DemoTarget],
        failures: usize,
        reply: DemoReply<'_>,
    ) {
        let mut waited = 0;
        for (index, target) in targets.iter().enumerate().take(failures + 1) {
            let has_failed = index < failures;
            // Most calls take about as long as 50 tokens, and a few take much longer.
            let tokens_of_waiting = 35.0 / (rng.f64() + 0.08).sqrt();
            let latency_us = (target.micros_per_token as f64 * tokens_of_waiting) as u64;
            self.record.detail.attempts.push(Attempt {
                provider: target.provider.into(),
                model: target.model.into(),
                status: if has_failed { 503 } else { 200 },
                outcome: if has_failed { "upstream_error" } else { "ok" }.into(),
                start_us: self.record.latency + waited,
                latency_us,
            });
            self.set_target(target);
            waited += latency_us;
        }
        self.add_stage("dispatch", waited);
        let Some(target) = targets.get(failures) else {
            return self.refuse(503, "upstream_error", "the provider is overloaded");
        };

        self.set_answer(reply.text);
        self.add_stage("stream", reply.output_tokens * target.micros_per_token);
        self.record.input_tokens = reply.input_tokens;
        self.record.output_tokens = reply.output_tokens;
        self.record.cost = target.cost(reply);
        self.record.detail.streamed = true;
    }

    pub fn answer_from_cache(&mut self, target: &DemoTarget, reply: DemoReply<'_>) {
        self.add_stage("cache", 90);
        self.set_target(target);
        self.set_answer(reply.text);
        self.record.saved = target.cost(reply);
        self.record.detail.cache = "hit".into();
    }

    fn add_stage(&mut self, name: &'static str, micros: u64) {
        self.record.detail.stages.push((name.into(), micros));
        self.record.latency += micros;
    }

    fn set_target(&mut self, target: &DemoTarget) {
        self.record.provider = target.provider.into();
        self.record.model = target.model.into();
        self.record.detail.requested_model = self.requested_model.into();
    }

    fn set_answer(&mut self, text: &str) {
        self.record.status = 200;
        self.record.ttft = self.record.latency;
        self.record.detail.outcome = "ok".into();
        let message = json!({"role": "assistant", "content": text});
        let reply = json!({"choices": [{"message": message, "finish_reason": "stop"}]});
        self.record.bodies.get_or_insert_default().response = reply.to_string();
    }
}

impl DemoTarget {
    fn cost(&self, reply: DemoReply<'_>) -> u64 {
        reply.input_tokens * self.input_price + reply.output_tokens * self.output_price
    }
}
