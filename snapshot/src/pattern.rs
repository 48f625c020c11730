//! A model's name, which may have wildcards.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A model's name, in which `*` stands for any text.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct ModelPattern(String);

impl ModelPattern {
    pub fn new(pattern: impl Into<String>) -> Self {
        Self(pattern.into())
    }

    /// Returns the name, if there is no wildcard.
    pub fn exact(&self) -> Option<&str> {
        (!self.0.contains('*')).then_some(&self.0)
    }

    /// Returns how much of a name is spelt out. Of two patterns that match, the more specific wins.
    pub fn specificity(&self) -> usize {
        self.0.bytes().filter(|byte| *byte != b'*').count()
    }

    pub fn matches(&self, model: &str) -> bool {
        // A request may be held against thousands of patterns, most of which start differently.
        let literal_start = self.0.bytes().take_while(|byte| *byte != b'*');
        let mut pairs = literal_start.zip(model.bytes());
        if pairs.any(|(own, other)| own != other) {
            return false;
        }

        let mut parts = self.0.split('*');
        let first = parts.next().unwrap_or_default();
        let Some(mut rest) = model.strip_prefix(first) else {
            return false;
        };
        let Some(last) = parts.next_back() else {
            return rest.is_empty();
        };
        for part in parts {
            match rest.split_once(part) {
                Some((_, after)) => rest = after,
                None => return false,
            }
        }
        rest.ends_with(last)
    }
}

impl fmt::Display for ModelPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
