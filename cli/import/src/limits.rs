//! Amounts as limits and prices take them.

use crate::source::Field;

const MAX_COUNT: f64 = 1e15;
const NEEDS_PRICES: &str =
    "under a limit in dollars, a model without a price is refused; set it on the Provider";

/// Every format takes zero or less for no limit.
pub fn positive(field: &Field<'_>, number: Option<f64>) -> Option<f64> {
    if number.is_some_and(|number| number <= 0.0) {
        field.leave_out("sets no limit, as it is not above zero");
    }
    number.filter(|number| *number > 0.0)
}

pub fn count(field: &Field<'_>, number: Option<f64>) -> Option<u64> {
    positive(field, number).map(|number| number.clamp(1.0, MAX_COUNT) as u64)
}

pub fn budget(field: &Field<'_>, number: Option<f64>) -> Option<String> {
    let amount = positive(field, number)?;
    field.note_difference(NEEDS_PRICES);
    Some(dollars(amount))
}

/// Writes dollars to the millionth.
pub fn dollars(amount: f64) -> String {
    format!("{amount:.6}")
        .trim_end_matches('0')
        .trim_end_matches('.')
        .to_owned()
}
