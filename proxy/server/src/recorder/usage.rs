//! Writes into a record where a call went, and what it used.

use penstock_cache::ReplyMetadata;
use penstock_engine::{Outcome, Report, Usage};
use penstock_record::{Attempt, Record};
use penstock_snapshot::Usd;

use super::micros;

/// Notes a call's tokens. `cost` is `None` for a model without a price.
pub fn record_usage(record: &mut Record, usage: &Usage, cost: Option<Usd>) {
    record.input_tokens = usage.prompt();
    record.cached_tokens = usage.cache_read;
    record.output_tokens = usage.output;
    record.detail.cache_write_tokens = usage.cache_write;
    record.detail.reasoning_tokens = usage.reasoning;
    record.cost = cost.unwrap_or_default().0;
    record.detail.unpriced = cost.is_none() && usage.total() > 0;
}

/// `dispatch_started` is in microseconds from the start of the request.
pub(super) fn record_report(record: &mut Record, report: &Report, dispatch_started: u64) {
    record.failed |= matches!(report.outcome, Outcome::Failed(_));
    record.detail.outcome = report.outcome.as_str().into();
    record.route = report.pool.as_deref().unwrap_or_default().into();
    let attempts = report.attempts.iter().map(|attempt| Attempt {
        provider: attempt.provider.to_string(),
        model: attempt.model.clone().unwrap_or_default(),
        status: attempt.status.unwrap_or(0),
        outcome: attempt.outcome.as_str().into(),
        start_us: dispatch_started + micros(attempt.started),
        latency_us: micros(attempt.latency),
    });
    record.detail.attempts = attempts.collect();

    let Some(last) = report.attempts.last() else {
        return;
    };
    record.provider = last.provider.to_string();
    record.variant = last.variant.as_deref().unwrap_or_default().into();
    if let Some(sent) = &last.model
        && *sent != record.model
    {
        record.detail.requested_model = std::mem::replace(&mut record.model, sent.clone());
    }
}

pub(super) fn record_cache_hit(
    record: &mut Record,
    reply: &ReplyMetadata,
    similarity: Option<f32>,
) {
    let mut headers = reply.headers.iter();
    if let Some((_, route)) = headers.find(|(name, _)| name == "x-penstock-route") {
        record.route.clone_from(route);
    }
    record.provider.clone_from(&reply.provider);
    record.variant.clone_from(&reply.variant);
    record.saved = reply.cost;
    record.detail.requested_model = std::mem::replace(&mut record.model, reply.model.clone());
    record.detail.cache = "hit".into();
    record.detail.similarity = similarity;
}
