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

/// Compiles a user's pattern. The error says what is wrong with it.
pub fn pattern(text: &str) -> Result<Regex, String> {
    let regex = RegexBuilder::new(text)
        .size_limit(1 << 20)
        .build()
        .map_err(|error| {
            let why = error.to_string();
            format!(
                "is not a regular expression in RE2's syntax: {}",
                why.lines()
                    .last()
                    .unwrap_or_default()
                    .trim_start_matches("error: ")
            )
        })?;
    if regex.is_match("") {
        Err("matches empty text, and so everything; use + in place of *".into())
    } else {
        Ok(regex)
    }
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

    /// Each value with its type, in order. Values that overlap become one.
    pub fn find(&self, text: &str) -> Vec<(Range<usize>, &str)> {
        let mut found = Vec::new();
        let mut add = |range, detector| {
            found.extend(
                self.built_in
                    .contains(&detector)
                    .then_some((range, name(detector))),
            )
        };
        email::find(text, &mut add);
        number::find(text, &mut add);
        token::find(text, &mut add);
        for (name, regex) in &self.patterns {
            found.extend(
                regex
                    .find_iter(text)
                    .filter(|it| !it.is_empty())
                    .map(|it| (it.range(), name.as_str())),
            );
        }
        found.sort_by_key(|(range, _)| (range.start, std::cmp::Reverse(range.end)));
        found.dedup_by(|(next, _), (first, _)| {
            let overlaps = next.start < first.end;
            first.end = if overlaps {
                first.end.max(next.end)
            } else {
                first.end
            };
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
