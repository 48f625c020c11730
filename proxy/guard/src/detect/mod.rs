//! Finds values in plain text.

mod email;
mod number;
mod token;

use std::collections::BTreeSet;
use std::ops::Range;

use penstock_snapshot::{Detector, Pii};
use regex::{Regex, RegexBuilder};

pub(crate) struct Detectors {
    built_in: BTreeSet<Detector>,
    patterns: Vec<(String, Regex)>,
}

const MAX_COMPILED_PATTERN_BYTES: usize = 1 << 20;

/// Compiles a user's pattern. The error says what is wrong with it.
pub fn pattern(text: &str) -> Result<Regex, String> {
    let built = RegexBuilder::new(text)
        .size_limit(MAX_COMPILED_PATTERN_BYTES)
        .build();
    let regex = built.map_err(|error| {
        let message = error.to_string();
        let last_line = message.lines().last().unwrap_or_default();
        let reason = last_line.trim_start_matches("error: ");
        format!("is not a regular expression in RE2's syntax: {reason}")
    })?;

    if regex.is_match("") {
        return Err("matches empty text, and so everything; use + in place of *".into());
    }
    Ok(regex)
}

impl Detectors {
    pub fn new(pii: &Pii) -> Self {
        let patterns = pii
            .patterns
            .iter()
            .filter_map(|(name, text)| Some((name.clone(), pattern(text).ok()?)));
        Self {
            built_in: pii.detectors.clone(),
            patterns: patterns.collect(),
        }
    }

    /// Returns the place of each value with its type, in order. Values that overlap become one.
    pub fn find(&self, text: &str) -> Vec<(Range<usize>, &str)> {
        let mut found = Vec::new();
        let mut add = |range, detector| {
            if self.built_in.contains(&detector) {
                found.push((range, name(detector)));
            }
        };
        email::find(text, &mut add);
        number::find(text, &mut add);
        token::find(text, &mut add);
        for (name, regex) in &self.patterns {
            for matched in regex.find_iter(text) {
                if !matched.is_empty() {
                    found.push((matched.range(), name.as_str()));
                }
            }
        }

        found.sort_by_key(|(range, _)| (range.start, std::cmp::Reverse(range.end)));
        found.dedup_by(|(next, _), (kept, _)| {
            let overlaps = next.start < kept.end;
            if overlaps {
                kept.end = kept.end.max(next.end);
            }
            overlaps
        });
        found
    }
}

fn name(detector: Detector) -> &'static str {
    match detector {
        Detector::Email => "EMAIL",
        Detector::Phone => "PHONE",
        Detector::Ssn => "SSN",
        Detector::Card => "CARD",
        Detector::Iban => "IBAN",
        Detector::Token => "TOKEN",
    }
}
