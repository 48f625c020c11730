//! Conditions on the JSON in a record's `detail` column, in each store's own JSON functions.

use serde::Deserialize;

use crate::statement::Dialect;

/// Something that a record's detail says. No index has it, so records are read to find it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DetailCondition {
    CacheHit,
    CacheMiss,
    /// A guard had this outcome. With `None`, it had any of them.
    Guarded(Option<GuardOutcome>),
}

/// What a guard's action came to, unless it let the request pass.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum GuardOutcome {
    Blocked,
    Flagged,
    Redacted,
}

impl DetailCondition {
    pub(crate) fn to_sql(self, dialect: Dialect) -> String {
        match self {
            Self::CacheHit => cache_result_is("hit", dialect),
            Self::CacheMiss => cache_result_is("miss", dialect),
            Self::Guarded(Some(outcome)) => has_finding(&[outcome], dialect),
            Self::Guarded(None) => has_finding(&GuardOutcome::GRAVEST_FIRST, dialect),
        }
    }
}

impl GuardOutcome {
    const GRAVEST_FIRST: [Self; 3] = [Self::Blocked, Self::Flagged, Self::Redacted];

    /// Returns the outcome of a finding's action, or `None` if the request passed.
    pub fn of(action: &str) -> Option<Self> {
        let mut outcomes = Self::GRAVEST_FIRST.into_iter();
        outcomes.find(|outcome| outcome.actions().contains(&action))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Blocked => "blocked",
            Self::Flagged => "flagged",
            Self::Redacted => "redacted",
        }
    }

    fn actions(self) -> &'static [&'static str] {
        match self {
            Self::Blocked => &["blocked", "failed_closed"],
            Self::Flagged => &["flagged", "failed_open"],
            Self::Redacted => &["redacted", "redacted_in_storage"],
        }
    }

    /// Returns the expression for the name of a record's gravest outcome, or for empty text.
    pub(crate) fn gravest_sql(dialect: Dialect) -> String {
        let cases = Self::GRAVEST_FIRST.map(|outcome| {
            let condition = has_finding(&[outcome], dialect);
            format!("WHEN {condition} THEN '{}'", outcome.name())
        });
        format!("(CASE {} ELSE '' END)", cases.join(" "))
    }
}

fn cache_result_is(result: &str, dialect: Dialect) -> String {
    let field = match dialect {
        Dialect::Sqlite => "json_extract(detail, '$.cache')".to_owned(),
        Dialect::Postgres => format!("{} ->> 'cache'", postgres_document_with("cache")),
        Dialect::ClickHouse => "JSONExtractString(detail, 'cache')".to_owned(),
    };
    format!("{field} = '{result}'")
}

/// Returns the condition that one of a record's findings has one of these outcomes.
fn has_finding(outcomes: &[GuardOutcome], dialect: Dialect) -> String {
    let actions = outcomes.iter().flat_map(|outcome| outcome.actions());
    let actions: Vec<_> = actions.map(|action| format!("'{action}'")).collect();
    let actions = actions.join(", ");
    match dialect {
        Dialect::Sqlite => format!(
            "EXISTS (SELECT 1 FROM json_each(detail, '$.findings') AS finding \
             WHERE json_extract(finding.value, '$.action') IN ({actions}))"
        ),
        Dialect::Postgres => format!(
            "EXISTS (SELECT 1 FROM json_array_elements({} -> 'findings') AS finding \
             WHERE finding ->> 'action' IN ({actions}))",
            postgres_document_with("findings")
        ),
        Dialect::ClickHouse => format!(
            "arrayExists(finding -> JSONExtractString(finding, 'action') IN ({actions}), \
             JSONExtractArrayRaw(detail, 'findings'))"
        ),
    }
}

/// Returns the detail as Postgres's JSON, or NULL if it cannot have this field.
///
/// Postgres parses slowly, so it is spared the documents that lack the field's name altogether. It
/// also fails on an escaped NUL anywhere in a document, and a caller can put one into a record.
fn postgres_document_with(field: &str) -> String {
    format!(
        "(CASE WHEN strpos(detail, '\"{field}\"') > 0 \
         THEN CAST(replace(detail, E'\\\\u0000', E'\\\\u0020') AS JSON) END)"
    )
}
