//! Which records a query is about.

use crate::store::QueryScope;
use crate::{DetailCondition, Dimension};

/// The conditions that a record must meet. There is no way to ask about two organisations at once.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub(crate) org: String,
    /// The value that each of these dimensions must have.
    pub(crate) equal: Vec<(Dimension, String)>,
    /// The earliest time.
    pub from: Option<i64>,
    /// The first time that is left out.
    pub until: Option<i64>,
    pub status: Option<u16>,
    pub min_tokens: Option<u64>,
    pub max_tokens: Option<u64>,
    pub only_failed: bool,
    /// Whether to keep only the requests that have feedback.
    pub only_scored: bool,
    /// Whether to keep only the requests of experiments.
    pub only_variants: bool,
    pub details: Vec<DetailCondition>,
}

impl Filter {
    /// Lets all of one organisation's records through.
    pub fn org(org: &str) -> Self {
        Self {
            org: org.to_owned(),
            equal: Vec::new(),
            from: None,
            until: None,
            status: None,
            min_tokens: None,
            max_tokens: None,
            only_failed: false,
            only_scored: false,
            only_variants: false,
            details: Vec::new(),
        }
    }

    /// Narrows the filter to this value, unless the value is missing or empty.
    pub fn with(mut self, dimension: Dimension, value: Option<&str>) -> Self {
        if let Some(value) = value
            && !value.is_empty()
        {
            self.equal.push((dimension, value.to_owned()));
        }
        self
    }

    /// Widens the filter to every value of a dimension. The caller must check who may see them.
    pub fn without(mut self, dimension: &Dimension) -> Self {
        self.equal.retain(|(other, _)| other != dimension);
        self
    }

    pub(crate) fn scope(&self) -> QueryScope {
        let mut conditions = self.equal.iter();
        let project = conditions.find(|(dimension, _)| *dimension == Dimension::Project);
        QueryScope {
            org: self.org.clone(),
            project: project.map(|(_, name)| name.clone()),
        }
    }

    /// Returns the part of the filter that an index serves.
    pub(crate) fn indexed_part(&self) -> Self {
        let mut equal = self.equal.clone();
        equal.retain(|(dimension, _)| {
            dimension.has_sparse_index() || *dimension == Dimension::Project
        });
        Self {
            equal,
            from: self.from,
            until: self.until,
            only_failed: self.only_failed,
            only_scored: self.only_scored,
            ..Self::org(&self.org)
        }
    }

    /// Returns whether its records are found without reading many others.
    pub fn is_indexed(&self) -> bool {
        *self == self.indexed_part()
    }

    /// Returns whether one of the partial indexes serves it, which hold few of the records.
    pub(crate) fn uses_partial_index(&self) -> bool {
        let mut dimensions = self.equal.iter().map(|(dimension, _)| dimension);
        self.only_failed || self.only_scored || dimensions.any(Dimension::has_sparse_index)
    }

    /// Returns whether the rollups can give its sums.
    pub fn is_rolled_up(&self) -> bool {
        let needs_records = self.min_tokens.is_some()
            || self.max_tokens.is_some()
            || self.only_failed
            || self.only_scored
            || !self.details.is_empty();
        let mut dimensions = self.equal.iter().map(|(dimension, _)| dimension);
        !needs_records && dimensions.all(Dimension::is_rolled_up)
    }
}
