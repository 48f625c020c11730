//! Multiplies tokens by a price.

use penstock_protocol::Usage;
use penstock_snapshot::{Price, Usd};

/// Returns the cost of one answered request. It is exact, and rounded once to a billionth of a
/// dollar.
pub fn cost(price: &Price, usage: &Usage) -> Usd {
    let tier = price
        .tiers
        .iter()
        .rfind(|(above, _)| usage.prompt() > *above);
    let rates = tier.map_or(&price.rates, |(_, rates)| rates);

    // These two are parts of the cache writes and of the output.
    let hourly_writes = usage.cache_write_1h.min(usage.cache_write);
    let reasoning = usage.reasoning.min(usage.output);
    let buckets = [
        (usage.input, rates.input),
        (usage.cache_read, rates.cache_read),
        (usage.cache_write - hourly_writes, rates.cache_write),
        (hourly_writes, rates.cache_write_1h),
        (usage.output - reasoning, rates.output),
        (reasoning, rates.reasoning),
    ];

    let trillionths: u128 = buckets
        .into_iter()
        .map(|(tokens, rate)| u128::from(tokens) * u128::from(rate.0))
        .sum();
    let billionths = u64::try_from((trillionths + 500) / 1000).unwrap_or(u64::MAX);
    Usd(billionths.saturating_add(price.per_request.0))
}
