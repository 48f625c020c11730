//! Tells a caller how its limits stand: in an error if one is reached, and in OpenAI's headers.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use penstock_engine::Error;
use penstock_meter::LimitUsage;
use penstock_snapshot::LimitSubject;

/// The headers that describe one kind of rate limit.
struct RateHeaders {
    counts_tokens: bool,
    limit: HeaderName,
    remaining: HeaderName,
    reset: HeaderName,
}

const REQUEST_HEADERS: RateHeaders = RateHeaders {
    counts_tokens: false,
    limit: HeaderName::from_static("x-ratelimit-limit-requests"),
    remaining: HeaderName::from_static("x-ratelimit-remaining-requests"),
    reset: HeaderName::from_static("x-ratelimit-reset-requests"),
};
const TOKEN_HEADERS: RateHeaders = RateHeaders {
    counts_tokens: true,
    limit: HeaderName::from_static("x-ratelimit-limit-tokens"),
    remaining: HeaderName::from_static("x-ratelimit-remaining-tokens"),
    reset: HeaderName::from_static("x-ratelimit-reset-tokens"),
};

/// Returns the error for a limit that has no room.
pub(super) fn exceeded(subject: &LimitSubject, usage: &LimitUsage, now: i64) -> Error {
    let name = usage.limit.name();
    let amount = usage.limit.show(usage.amount);
    let used = usage.limit.show(usage.used);

    if !usage.limit.is_budget() {
        // If open requests hold the rest, there may be room at any moment.
        let wait = time_until_room(usage, now).filter(|_| usage.used >= usage.amount);
        let message = format!("{subject} is at its {name} of {amount}");
        return Error::new(429, "rate_limited", message).with_retry_after(wait);
    }

    if usage.is_spent() {
        let reopens = if usage.used < usage.amount {
            ", and reopens below 95%"
        } else {
            ""
        };
        let resets = match usage.frees_at.map(Timestamp::from_millisecond) {
            Some(Ok(time)) => format!("it resets at {time}"),
            _ => "it does not reset".to_owned(),
        };
        let message =
            format!("{subject} has used {used} of its {name} of {amount}{reopens}; {resets}");
        return Error::new(402, "budget_exhausted", message);
    }

    let message = if usage.remaining() > 0 {
        format!(
            "this proxy has used its share of the {name} of {subject} while out of touch with \
             Redis; call again shortly"
        )
    } else {
        let held = usage.limit.show(usage.held);
        format!(
            "the rest of the {name} of {subject} is reserved: of {amount}, {used} is used and \
             {held} is held by open requests; call again shortly"
        )
    };
    Error::new(429, "budget_reserved", message)
}

/// Describes the tightest rate limit on requests, and the tightest on tokens.
pub(super) fn add_rate_headers(limits: &[LimitUsage], now: i64, headers: &mut HeaderMap) {
    for names in [REQUEST_HEADERS, TOKEN_HEADERS] {
        let tightest = limits
            .iter()
            .filter(|usage| !usage.limit.is_budget())
            .filter(|usage| usage.limit.counts_tokens() == names.counts_tokens)
            .min_by_key(|usage| usage.remaining());
        let Some(usage) = tightest else { continue };

        headers.insert(names.limit, usage.amount.into());
        headers.insert(names.remaining, usage.remaining().into());
        let wait = time_until_room(usage, now).unwrap_or_default();
        let seconds = wait.as_millis() as f64 / 1000.0;
        if let Ok(reset) = HeaderValue::try_from(format!("{seconds}s")) {
            headers.insert(names.reset, reset);
        }
    }
}

fn time_until_room(usage: &LimitUsage, now: i64) -> Option<Duration> {
    let milliseconds = (usage.frees_at? - now).max(1);
    Some(Duration::from_millis(milliseconds.unsigned_abs()))
}
