//! What is wrong with a resource, and how a message says what to do about it.

use std::fmt;

/// Something that is wrong with one field of a resource, and how to fix it.
#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    pub reason: Reason,
    /// A path such as `spec.targets[0].provider`; empty if the whole document is at fault.
    pub field: String,
    pub message: String,
}

/// The reason of a Stalled condition.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    InvalidSpec,
    /// Something that it refers to is not there, and may be about to arrive.
    MissingReference,
    /// What it refers to has not arrived by its own deadline.
    OverdueReference,
    Conflict,
    /// The resource is valid, and something that it needs could not be written.
    WriteRefused,
    /// A canary failed.
    RolledBack,
    /// A key has been revoked, as its project's budget was spent.
    BudgetBreached,
    /// A proxy cannot read the snapshot.
    ProxyBehind,
    /// New proxies have not started within their Deployment's progress deadline.
    RolloutFailed,
}

impl Reason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::InvalidSpec => "InvalidSpec",
            Self::MissingReference | Self::OverdueReference => "MissingReference",
            Self::Conflict => "Conflict",
            Self::WriteRefused => "WriteRefused",
            Self::RolledBack => "RolledBack",
            Self::BudgetBreached => "BudgetBreached",
            Self::ProxyBehind => "ProxyBehind",
            Self::RolloutFailed => "RolloutFailed",
        }
    }
}

impl Problem {
    pub fn new(reason: Reason, field: impl Into<String>, message: impl fmt::Display) -> Self {
        Self {
            reason,
            field: field.into(),
            message: message.to_string(),
        }
    }

    /// Returns the problem of a field whose value is wrong.
    pub fn invalid(field: impl Into<String>, message: impl fmt::Display) -> Self {
        Self::new(Reason::InvalidSpec, field, message)
    }

    /// Returns the problem of a field that refers to something which is not there.
    pub fn missing(field: impl Into<String>, message: impl fmt::Display) -> Self {
        Self::new(Reason::MissingReference, field, message)
    }

    /// Returns the problem of a valid resource for which something could not be written.
    pub fn refused(message: impl fmt::Display) -> Self {
        Self::new(Reason::WriteRefused, "", message)
    }

    /// Returns the problem of a field that claims what another resource has.
    pub fn conflict(field: impl Into<String>, message: impl fmt::Display) -> Self {
        Self::new(Reason::Conflict, field, message)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.field.is_empty() {
            f.write_str(&self.message)
        } else {
            write!(f, "{}: {}", self.field, self.message)
        }
    }
}

/// Gathers a resource's problems, so that one pass reports all of them.
#[derive(Default)]
pub(crate) struct Findings {
    pub problems: Vec<Problem>,
    pub warnings: Vec<Problem>,
}

impl Findings {
    pub fn add(&mut self, problem: Problem) {
        self.problems.push(problem);
    }

    pub fn invalid(&mut self, field: impl Into<String>, message: impl fmt::Display) {
        self.add(Problem::invalid(field, message));
    }

    pub fn warn(&mut self, field: impl Into<String>, message: impl fmt::Display) {
        self.warnings.push(Problem::invalid(field, message));
    }

    /// Returns the value, or else notes the error as a problem of this field.
    pub fn check<T>(&mut self, field: &str, result: Result<T, impl fmt::Display>) -> Option<T> {
        self.accept(result.map_err(|why| Problem::invalid(field, why)))
    }

    /// Returns the value, or else notes the problem.
    pub fn accept<T>(&mut self, result: Result<T, Problem>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(problem) => {
                self.add(problem);
                None
            }
        }
    }
}

/// Returns the candidate that `name` is most likely a misspelling of.
pub(crate) fn nearest<'a>(
    name: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    // The work is bounded, since thousands of resources may each miss something on every pass.
    const MAX_CANDIDATES: usize = 256;
    const MAX_LENGTH_DIFFERENCE: usize = 6;

    let name = comparable(name);
    let max_distance = name.len().div_ceil(4).min(3);
    candidates
        .into_iter()
        .filter(|candidate| candidate.len().abs_diff(name.len()) <= MAX_LENGTH_DIFFERENCE)
        .take(MAX_CANDIDATES)
        .map(|candidate| {
            (
                strsim::osa_distance(&name, &comparable(candidate)),
                candidate,
            )
        })
        .filter(|(distance, _)| *distance <= max_distance)
        .min()
        .map(|(_, nearest)| nearest)
}

/// Returns a name's start in lower case, without dashes and underscores.
fn comparable(name: &str) -> String {
    let start: String = name.chars().take(256).collect();
    start.replace(['-', '_'], "").to_lowercase()
}

/// Returns "did you mean …?" for a near miss, and otherwise the advice.
pub fn suggest<'a>(
    name: &str,
    candidates: impl IntoIterator<Item = &'a str>,
    advice: &str,
) -> String {
    nearest(name, candidates).map_or_else(
        || advice.to_owned(),
        |nearest| format!("did you mean {nearest}?"),
    )
}
