//! Numbers and times as people read them. All times are in UTC.

use jiff::Timestamp;
use penstock_ledger::Totals;

/// What stands in place of a figure that is not known.
pub const NONE: &str = "–";

/// Writes a number with separators, as in `1,250`.
pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

/// Writes a number with its noun: `1 request`, `2 requests`.
pub fn counted(number: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        count(number),
        if number == 1 { "" } else { "s" }
    )
}

/// Rounds to three digits, as in `1.25M`.
pub fn short(number: f64) -> String {
    let units = [(1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")];
    let (size, unit) = units
        .into_iter()
        .find(|(size, _)| number >= size * 0.9995)
        .unwrap_or((1.0, ""));
    let text = format!("{:.*}", places(number / size, 3), number / size);
    let text = if text.contains('.') {
        text.trim_end_matches('0').trim_end_matches('.')
    } else {
        &text
    };
    format!("{text}{unit}")
}

/// Returns how many decimals show this many digits of a number.
fn places(number: f64, digits: i32) -> usize {
    if number > 0.0 {
        (digits - 1 - number.log10().floor() as i32).clamp(0, 9) as usize
    } else {
        0
    }
}

/// Writes billionths of a dollar to the cent, or to two digits if that is less than ten cents.
pub fn usd(billionths: u64) -> String {
    const CENT: u64 = 10_000_000;
    let dollars = billionths as f64 / 1e9;
    let cents = billionths.saturating_add(CENT / 2) / CENT;
    match billionths {
        1..100_000_000 => format!("${dollars:.*}", places(dollars, 2)),
        _ => format!("${}.{:02}", count(cents / 100), cents % 100),
    }
}

/// Writes a duration in milliseconds, in the unit that suits it.
pub fn millis(length: f64) -> String {
    match length {
        ..0.9995 => format!("{:.0} µs", length * 1000.0),
        ..999.5 => format!("{} ms", short(length)),
        ..120_000.0 => format!("{} s", short(length / 1000.0)),
        ..7_200_000.0 => format!("{:.0} min", length / 60_000.0),
        ..172_800_000.0 => format!("{:.0} h", length / 3_600_000.0),
        _ => format!("{:.0} days", length / 86_400_000.0),
    }
}

pub fn micros(length: u64) -> String {
    millis(length as f64 / 1000.0)
}

pub fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// Writes a share. A little is never rounded to none, nor nearly all to all.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        0.0 => "0%".into(),
        ..0.05 => "<0.1%".into(),
        99.95..100.0 => ">99.9%".into(),
        100.0 => "100%".into(),
        percent => format!("{percent:.1}%"),
    }
}

pub fn error_rate(totals: &Totals) -> String {
    percent(share(totals.errors, totals.requests))
}

pub fn latency_at(totals: &Totals, share: f64) -> String {
    totals.latency_at(share).map_or(NONE.into(), millis)
}

/// Writes how a figure differs from its base, as in `+12%`. A base of zero gives `None`.
pub fn change(figure: f64, base: f64) -> Option<String> {
    // Adding zero turns a negative zero into a positive one.
    let percent = ((figure / base - 1.0) * 100.0).round() + 0.0;
    (base > 0.0).then(|| format!("{percent:+.0}%").replace('-', "−"))
}

pub fn dated(time: i64, format: &str) -> String {
    Timestamp::from_millisecond(time)
        .unwrap_or_default()
        .strftime(format)
        .to_string()
}

pub fn when(time: i64) -> String {
    dated(time, "%b %-d, %H:%M:%S")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_carries_into_the_next_unit() {
        assert_eq!(
            [999.0, 999.6, 1250.0, 999_999.0, 0.0].map(short),
            ["999", "1k", "1.25k", "1M", "0"]
        );
        assert_eq!(
            [0.012, 0.9999, 999.7, 1500.0].map(millis),
            ["12 µs", "1 ms", "1 s", "1.5 s"]
        );
        assert_eq!(
            [0, 34_000, 999_999_999, 1_234_560_000_000].map(usd),
            ["$0.00", "$0.000034", "$1.00", "$1,234.56"]
        );
    }

    #[test]
    fn one_failure_in_a_million_is_not_shown_as_none() {
        assert_eq!(
            [0.0, 1e-6, 0.25, 0.999_999, 1.0].map(percent),
            ["0%", "<0.1%", "25.0%", ">99.9%", "100%"]
        );
    }
}
