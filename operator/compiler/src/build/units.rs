//! Durations and sizes. Their patterns have been checked by the schema.

use std::time::Duration;

use penstock_crds::{self as crds, Quantity};
use penstock_snapshot::Retry;

use crate::problem::Findings;

const DAY: Duration = Duration::from_secs(86_400);

/// Returns a duration of at most a day.
pub(crate) fn duration(text: &crds::Duration) -> Result<Duration, &'static str> {
    long_duration(text)
        .ok()
        .filter(|duration| *duration <= DAY)
        .ok_or("must be at most 24h")
}

/// Returns a duration of at most ten years.
pub(crate) fn long_duration(text: &crds::Duration) -> Result<Duration, &'static str> {
    let parsed = text.0.parse::<kube::core::Duration>().map(Duration::from);
    parsed
        .ok()
        .filter(|duration| *duration <= DAY * 3650)
        .ok_or("must be at most 87600h")
}

/// Returns how long a Release waits for its digest, or for a canary's traffic.
pub(crate) fn deadline(release: &crds::ReleaseSpec) -> Duration {
    release
        .deadline
        .as_ref()
        .and_then(|written| duration(written).ok())
        .unwrap_or(Duration::from_secs(600))
}

pub(crate) fn timeout(
    text: Option<&crds::Duration>,
    field: &str,
    findings: &mut Findings,
) -> Option<Duration> {
    let positive = |duration: Duration| {
        if duration.is_zero() {
            Err("must be above zero; omit it for the default")
        } else {
            Ok(duration)
        }
    };
    findings.check(field, duration(text?).and_then(positive))
}

pub(crate) fn retry(retry: Option<&crds::Retry>, field: &str, findings: &mut Findings) -> Retry {
    let Some(retry) = retry else {
        return Retry::default();
    };
    let backoff_base = retry
        .backoff_base
        .as_ref()
        .and_then(|base| findings.check(&format!("{field}.backoffBase"), duration(base)));
    Retry {
        max_retries: retry.max_retries,
        backoff_base,
    }
}

pub(crate) fn millionths(fraction: &crds::Fraction) -> u32 {
    (fraction.0.parse::<f64>().unwrap_or(1.0) * 1e6).round() as u32
}

/// Returns a size in bytes, which must not be above `most`.
pub(crate) fn size(
    quantity: Option<&Quantity>,
    most: &str,
    field: &str,
    findings: &mut Findings,
) -> Option<usize> {
    let size = bytes(quantity?);
    let most_bytes = bytes(&Quantity::Text(most.into()));
    if !(1.0..=most_bytes).contains(&size) {
        findings.invalid(field, format!("must be from 1 byte to {most}, such as 1Mi"));
        return None;
    }
    Some(size as usize)
}

fn bytes(quantity: &Quantity) -> f64 {
    let text = match quantity {
        Quantity::Number(number) => return *number as f64,
        Quantity::Text(text) => text,
    };
    let (number, suffix) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let base: f64 = if suffix.ends_with('i') {
        1024.0
    } else {
        1000.0
    };
    let power = match suffix.trim_end_matches('i') {
        "m" => -1,
        "k" | "K" => 1,
        "M" => 2,
        "G" => 3,
        "T" => 4,
        _ => 0,
    };
    number.parse::<f64>().unwrap_or(0.0) * base.powi(power)
}
