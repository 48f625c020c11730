//! Conditions on a record's detail, which has no columns. Quotes are escaped within JSON's strings, so nothing that a
//! caller wrote can match them.

use serde::Deserialize;

/// Something that a record says about itself. No index has it, so records are read to find it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Note {
    CacheHit,
    CacheMiss,
    /// A guard did this, or anything but let it pass.
    Guarded(Option<Verdict>),
}

/// What a guard's action comes to, the gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Blocked,
    Flagged,
    Redacted,
}

impl Note {
    pub(crate) fn condition(&self) -> String {
        match self {
            Self::CacheHit => r#"detail LIKE '%"cache":"hit"%'"#.into(),
            Self::CacheMiss => r#"detail LIKE '%"cache":"miss"%'"#.into(),
            Self::Guarded(verdict) => {
                let wanted = Verdict::ALL
                    .into_iter()
                    .filter(|it| verdict.is_none_or(|verdict| verdict == *it));
                let any = wanted
                    .map(Verdict::condition)
                    .collect::<Vec<_>>()
                    .join(" OR ");
                format!(r#"detail LIKE '%"findings":%' AND ({any})"#)
            }
        }
    }
}

impl Verdict {
    const ALL: [Self; 3] = [Self::Blocked, Self::Flagged, Self::Redacted];

    /// `None` for a request that passed.
    pub fn of(action: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|verdict| verdict.actions().contains(&action))
    }

    pub fn name(self) -> &'static str {
        self.actions()[0]
    }

    fn actions(self) -> [&'static str; 2] {
        match self {
            Self::Blocked => ["blocked", "failed_closed"],
            Self::Flagged => ["flagged", "failed_open"],
            Self::Redacted => ["redacted", "redacted_in_storage"],
        }
    }

    fn condition(self) -> String {
        self.actions()
            .map(|action| format!(r#"detail LIKE '%"action":"{action}"%'"#))
            .join(" OR ")
    }

    /// The name of a record's gravest.
    pub(crate) fn gravest() -> String {
        let cases = Self::ALL
            .map(|verdict| format!("WHEN {} THEN '{}'", verdict.condition(), verdict.name()));
        format!("(CASE {} ELSE '' END)", cases.join(" "))
    }
}
