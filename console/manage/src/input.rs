//! Checks what people type into the console's fields.

use crate::{Error, Result};

const MAX_SLUG: usize = 63;

/// Returns one line that someone typed, trimmed, or `None` if it is empty.
pub(crate) fn line<'a>(
    field: &str,
    text: Option<&'a str>,
    longest: usize,
) -> Result<Option<&'a str>> {
    let text = text.unwrap_or_default().trim();
    if text.chars().count() > longest || text.contains(char::is_control) {
        let why = format!("must be one line of at most {longest} characters");
        return Err(Error::invalid(field, why));
    }
    Ok((!text.is_empty()).then_some(text))
}

/// Checks a name that someone chose for a resource. It has no dot, so it cannot pass for the name
/// of another organisation's resource.
pub(crate) fn slug<'a>(field: &str, text: &'a str) -> Result<&'a str> {
    let is_plain = text
        .bytes()
        .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    if is_plain && (1..=MAX_SLUG).contains(&text.len()) && text.trim_matches('-') == text {
        return Ok(text);
    }
    let why = "must have 1 to 63 lower-case letters, digits and inner dashes";
    Err(Error::invalid(field, why))
}
