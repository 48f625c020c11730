//! Makes up the record of one call, as the proxy would have written it.

use fastrand::Rng;
use penstock_record::{Attempt, Bodies, Finding, Record};
use serde_json::{Value, json};

/// A model at a Provider of `gateway.yaml`.
#[derive(Clone, Copy)]
pub struct Target {
    pub provider: &'static str,
    pub model: &'static str,
    /// Billionths of a dollar for a token of input, and for one of output.
    pub price: (u64, u64),
    pub micros_per_token: u64,
}

pub struct Call {
    pub record: Record,
    asked_for: &'static str,
}

impl Call {
    pub fn new(
        rng: &mut Rng,
        time: i64,
        key: &str,
        asked_for: &'static str,
        messages: &[Value],
    ) -> Self {
        let (project, stage) = key.split_once('-').unwrap_or_default();
        let mut record = Record {
            id: Record::id_at(time, std::array::from_fn(|_| rng.u8(..))),
            time,
            org: penstock_snapshot::DEFAULT_NAME.into(),
            project: project.into(),
            environment: if stage == "prod" { "production" } else { stage }.into(),
            key: key.into(),
            model: asked_for.into(),
            release: "r1".into(),
            properties: [("generated".into(), "true".into())].into(),
            ..Record::default()
        };
        let request = json!({"model": asked_for, "messages": messages}).to_string();
        record.bodies = Some(Box::new(Bodies {
            request,
            ..Bodies::default()
        }));
        (record.detail.method, record.detail.path) = ("POST".into(), "/v1/chat/completions".into());
        let mut call = Self { record, asked_for };
        for (name, usual) in [
            ("authenticate", 8),
            ("read", 25),
            ("route", 6),
            ("guard", 60),
            ("admit", 12),
        ] {
            call.stage(name, usual + rng.u64(..usual));
        }
        call
    }

    pub fn property(&mut self, name: &str, value: &str) {
        self.record.properties.insert(name.into(), value.into());
    }

    pub fn finding(&mut self, guard: &str, action: &str, note: &str) {
        self.record
            .detail
            .findings
            .push(Finding::new(guard, action, note.into()));
    }

    pub fn refuse(&mut self, status: u16, code: &'static str, message: &str) {
        (self.record.status, self.record.failed) = (status, true);
        (self.record.detail.outcome, self.record.detail.error) = (code.into(), message.into());
    }

    /// Tries the targets in order, of which so many fail first. Tokens are of input and of output.
    pub fn dispatch(
        &mut self,
        rng: &mut Rng,
        targets: &[Target],
        failures: usize,
        tokens: (u64, u64),
        answer: &str,
    ) {
        let (start, mut waited) = (self.record.latency, 0);
        for (at, target) in targets.iter().enumerate().take(failures + 1) {
            let (status, outcome) = if at < failures {
                (503, "upstream_error")
            } else {
                (200, "ok")
            };
            let latency_us =
                (target.micros_per_token as f64 * 35.0 / (rng.f64() + 0.08).sqrt()) as u64;
            let (provider, model) = (target.provider.into(), target.model.into());
            let attempt = Attempt {
                provider,
                model,
                status,
                outcome: outcome.into(),
                start_us: start + waited,
                latency_us,
            };
            self.record.detail.attempts.push(attempt);
            self.sent_to(target);
            waited += latency_us;
        }
        self.stage("dispatch", waited);
        let Some(target) = targets.get(failures) else {
            return self.refuse(503, "upstream_error", "the provider is overloaded");
        };
        self.answer(answer);
        self.stage("stream", tokens.1 * target.micros_per_token);
        let record = &mut self.record;
        (record.input_tokens, record.output_tokens, record.cost) =
            (tokens.0, tokens.1, target.cost(tokens));
        record.detail.streamed = true;
    }

    pub fn answer_from_cache(&mut self, target: &Target, tokens: (u64, u64), answer: &str) {
        self.stage("cache", 90);
        self.sent_to(target);
        self.answer(answer);
        (self.record.saved, self.record.detail.cache) = (target.cost(tokens), "hit".into());
    }

    fn stage(&mut self, name: &'static str, micros: u64) {
        self.record.detail.stages.push((name.into(), micros));
        self.record.latency += micros;
    }

    fn sent_to(&mut self, target: &Target) {
        (self.record.provider, self.record.model) = (target.provider.into(), target.model.into());
        self.record.detail.requested_model = self.asked_for.into();
    }

    fn answer(&mut self, text: &str) {
        let record = &mut self.record;
        (record.status, record.ttft, record.detail.outcome) = (200, record.latency, "ok".into());
        let reply = json!({"choices": [{"message": {"role": "assistant", "content": text}, "finish_reason": "stop"}]});
        record.bodies.get_or_insert_default().response = reply.to_string();
    }
}

impl Target {
    fn cost(&self, (input, output): (u64, u64)) -> u64 {
        input * self.price.0 + output * self.price.1
    }
}
