//! Multiplies what a call used by a price.

use penstock_protocol::Usage;
use penstock_snapshot::{Price, Rates, Usd};

/// Returns the cost of one answered request. It is exact, and rounded once to a billionth of a
/// dollar.
pub fn cost(price: &Price, usage: &Usage) -> Usd {
    let trillionths = cost_of_tokens(rates_for(price, usage), usage);
    let mut billionths = u64::try_from((trillionths + 500) / 1000).unwrap_or(u64::MAX);

    let details = &usage.details;
    for (count, fee) in [
        (details.images.max(1), price.per_request),
        (details.web_searches, price.per_web_search),
        (details.file_searches, price.per_file_search),
    ] {
        billionths = billionths.saturating_add(count.saturating_mul(fee.0));
    }
    Usd(billionths)
}

/// Returns the rates for a prompt of this length. A compaction is a pass of its own, so its input
/// does not make the answer's prompt longer.
fn rates_for<'a>(price: &'a Price, usage: &Usage) -> &'a Rates {
    let of_answer = usage.prompt().saturating_sub(usage.compaction_input);
    let longest = of_answer.max(usage.compaction_input);
    match price.tiers.iter().rfind(|(above, _)| longest > *above) {
        Some((_, rates)) => rates,
        None => &price.rates,
    }
}

/// Returns the cost in trillionths of a dollar.
fn cost_of_tokens(rates: &Rates, usage: &Usage) -> u128 {
    let details = &usage.details;
    let mut input = usage.input;
    let mut cache_write = usage.cache_write;
    let mut output = usage.output;
    // Each part with a rate of its own is taken out of its total, and the rest comes last.
    let parts = [
        (
            take(&mut input, details.audio_input),
            rates.audio_input.unwrap_or(rates.input),
        ),
        (
            take(&mut input, details.image_input),
            rates.image_input.unwrap_or(rates.input),
        ),
        (input, rates.input),
        (usage.cache_read, rates.cache_read),
        (
            take(&mut cache_write, usage.cache_write_1h),
            rates.cache_write_1h,
        ),
        (cache_write, rates.cache_write),
        (take(&mut output, usage.reasoning), rates.reasoning),
        (
            take(&mut output, details.audio_output),
            rates.audio_output.unwrap_or(rates.output),
        ),
        (
            take(&mut output, details.image_output),
            rates.image_output.unwrap_or(rates.output),
        ),
        (output, rates.output),
    ];
    parts
        .into_iter()
        .map(|(tokens, rate)| u128::from(tokens) * u128::from(rate.0))
        .sum()
}

/// Takes up to `part` out of a total, and returns how much that was.
fn take(total: &mut u64, part: u64) -> u64 {
    let taken = part.min(*total);
    *total -= taken;
    taken
}
