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
        if self
            .0
            .bytes()
            .take_while(|byte| *byte != b'*')
            .zip(model.bytes())
            .any(|(own, other)| own != other)
        {
            return false;
        }
        let mut parts = self.0.split('*');
        let Some(rest) = parts.next().and_then(|first| model.strip_prefix(first)) else {
            return false;
        };
        let Some(last) = parts.next_back() else {
            return rest.is_empty();
        };
        parts
            .try_fold(rest, |rest, part| Some(rest.split_once(part)?.1))
            .is_some_and(|rest| rest.ends_with(last))
    }
}

impl fmt::Display for ModelPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
