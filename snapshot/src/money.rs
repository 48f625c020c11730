//! Dollars and prices, as whole numbers of a unit that is small enough.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Invalid, is_default};

/// US dollars, in billionths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct Usd(pub u64);

/// US dollars for a million tokens, in millionths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct Rate(pub u64);

impl FromStr for Usd {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        decimal(text, 9).map(Self).ok_or(Invalid(
            "must be dollars from 0 to 9000000, with at most 9 decimals",
        ))
    }
}

impl FromStr for Rate {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        decimal(text, 6).map(Self).ok_or(Invalid(
            "must be dollars from 0 to 9000000, with at most 6 decimals",
        ))
    }
}

/// Reads a decimal number as a whole number of its last place, so "1.5" to 3 places is 1500.
fn decimal(text: &str, places: usize) -> Option<u64> {
    // Redis's scripts count exactly up to 2^53 billionths, which is a little more than this.
    const MAX_DOLLARS: u64 = 9_000_000;

    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let fraction = fraction.trim_end_matches('0');
    if whole.is_empty() || fraction.len() > places {
        return None;
    }
    let digits = format!("{whole}{fraction:0<places$}");
    if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let units = digits.parse().ok()?;
    (units <= MAX_DOLLARS * 10u64.pow(places as u32)).then_some(units)
}

impl fmt::Display for Usd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let whole = self.0 / 1_000_000_000;
        let mut fraction = self.0 % 1_000_000_000;
        let mut places = 9;
        if fraction == 0 {
            return write!(f, "{whole}");
        }
        while fraction.is_multiple_of(10) {
            fraction /= 10;
            places -= 1;
        }
        write!(f, "{whole}.{fraction:0places$}")
    }
}

/// What a model costs.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Price {
    pub rates: Rates,
    /// For a request with more input tokens than the number, the last of these that applies
    /// replaces `rates`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tiers: Vec<(u64, Rates)>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub per_request: Usd,
    #[serde(default, skip_serializing_if = "is_default")]
    pub per_web_search: Usd,
    #[serde(default, skip_serializing_if = "is_default")]
    pub per_file_search: Usd,
}

/// The rate of each kind of token.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Rates {
    pub input: Rate,
    pub cache_read: Rate,
    pub cache_write: Rate,
    pub cache_write_1h: Rate,
    pub output: Rate,
    pub reasoning: Rate,
    /// Without a rate of their own, audio and images cost as much as other input or output.
    #[serde(default, skip_serializing_if = "is_default")]
    pub audio_input: Option<Rate>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub image_input: Option<Rate>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub audio_output: Option<Rate>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub image_output: Option<Rate>,
}
