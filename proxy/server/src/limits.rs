//! Admits a request under its limits, and tells the caller how they stand.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;
use penstock_engine::Error;
use penstock_meter::{Allowance, Meter, Refusal, Spend, Standing};
use penstock_snapshot::{Limit, Subject};

use crate::bill::Bill;

const OF_REQUESTS: [HeaderName; 3] = [
    HeaderName::from_static("x-ratelimit-limit-requests"),
    HeaderName::from_static("x-ratelimit-remaining-requests"),
    HeaderName::from_static("x-ratelimit-reset-requests"),
];
const OF_TOKENS: [HeaderName; 3] = [
    HeaderName::from_static("x-ratelimit-limit-tokens"),
    HeaderName::from_static("x-ratelimit-remaining-tokens"),
    HeaderName::from_static("x-ratelimit-reset-tokens"),
];

/// Whether any of the limits is of this kind.
pub(crate) fn any(allowances: &[Arc<Allowance>], kind: fn(Limit) -> bool) -> bool {
    allowances
        .iter()
        .any(|allowance| allowance.limits().any(kind))
}

/// Gives the bill its ticket. `headers` are for the reply, whether that is a refusal or not.
pub(crate) async fn admit(
    meter: &Arc<Meter>,
    allowances: Vec<Arc<Allowance>>,
    hold: Spend,
    bill: &Bill,
    headers: &mut HeaderMap,
) -> Result<(), Error> {
    match meter.admit(allowances, hold).await {
        Ok(ticket) => {
            describe(&ticket.standings, meter.now(), headers);
            *bill.ticket.lock().unwrap_or_else(PoisonError::into_inner) = Some(ticket);
            Ok(())
        }
        Err(Refusal::Exceeded(subject, standing)) => {
            let error = refusal(&subject, &standing, meter.now());
            describe(&[standing], meter.now(), headers);
            Err(error)
        }
        Err(Refusal::Unavailable) => Err(Error::new(
            503,
            "limits_unavailable",
            "limits cannot be checked, as Redis is down; call again shortly",
        )),
    }
}

fn refusal(subject: &Subject, standing: &Standing, now: i64) -> Error {
    let Standing {
        limit,
        amount,
        used,
        held,
        frees_at,
        ..
    } = *standing;
    let (name, [most, spent, held]) = (limit.name(), [amount, used, held].map(|it| limit.show(it)));
    if standing.is_spent() {
        let resets = frees_at.and_then(|at| Timestamp::from_millisecond(at).ok());
        let resets = resets.map_or("it does not reset".into(), |at| {
            format!("it resets at {at}")
        });
        let reopens = if used < amount {
            ", and reopens below 95%"
        } else {
            ""
        };
        let message =
            format!("{subject} has used {spent} of its {name} of {most}{reopens}; {resets}");
        return Error::new(402, "budget_exhausted", message);
    }
    if limit.is_budget() && standing.remaining() > 0 {
        let message = format!(
            "this proxy has used its share of the {name} of {subject} while out of touch with Redis; call again shortly"
        );
        return Error::new(429, "budget_reserved", message);
    }
    if limit.is_budget() {
        let message = format!(
            "the rest of the {name} of {subject} is reserved: of {most}, {spent} is used and {held} is held by open requests; call again shortly"
        );
        return Error::new(429, "budget_reserved", message);
    }
    // What open requests hold may be free at any moment.
    let wait = wait(standing, now).filter(|_| used >= amount);
    Error::new(
        429,
        "rate_limited",
        format!("{subject} is at its {name} of {most}"),
    )
    .with_retry_after(wait)
}

fn wait(standing: &Standing, now: i64) -> Option<Duration> {
    Some(Duration::from_millis(
        (standing.frees_at? - now).max(1).unsigned_abs(),
    ))
}

/// The tightest rate of each kind, in OpenAI's headers.
fn describe(standings: &[Standing], now: i64, headers: &mut HeaderMap) {
    for (names, of_tokens) in [(OF_REQUESTS, false), (OF_TOKENS, true)] {
        let rates = standings
            .iter()
            .filter(|it| !it.limit.is_budget() && it.limit.counts_tokens() == of_tokens);
        let Some(rate) = rates.min_by_key(|it| it.remaining()) else {
            continue;
        };
        let reset = format!(
            "{}s",
            wait(rate, now).unwrap_or_default().as_millis() as f64 / 1000.0
        );
        let values = [
            Some(rate.amount.into()),
            Some(rate.remaining().into()),
            HeaderValue::try_from(reset).ok(),
        ];
        for (name, value) in names.into_iter().zip(values) {
            value.map(|value| headers.insert(name, value));
        }
    }
}
