//! What a key, a project or an environment may use.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Usd, is_default};

/// One kind of limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Limit {
    // Budgets come first, so that a caller who is out of both is not told to try again in a second.
    CostPerMonth,
    CostPerDay,
    TotalRequests,
    TokensPerDay,
    TokensPerMinute,
    RequestsPerMinute,
    RequestsPerSecond,
    Concurrency,
}

impl Limit {
    /// Returns the field that sets it.
    pub fn name(self) -> &'static str {
        match self {
            Self::CostPerMonth => "costPerMonth",
            Self::CostPerDay => "costPerDay",
            Self::TotalRequests => "totalRequests",
            Self::TokensPerDay => "tokensPerDay",
            Self::TokensPerMinute => "tokensPerMinute",
            Self::RequestsPerMinute => "requestsPerMinute",
            Self::RequestsPerSecond => "requestsPerSecond",
            Self::Concurrency => "concurrency",
        }
    }

    pub fn counts_usd(self) -> bool {
        matches!(self, Self::CostPerMonth | Self::CostPerDay)
    }

    pub fn counts_tokens(self) -> bool {
        matches!(self, Self::TokensPerDay | Self::TokensPerMinute)
    }

    /// Returns whether what is used stays used, for a day or more. The others are rates.
    pub fn is_budget(self) -> bool {
        self <= Self::TokensPerDay
    }

    /// Returns an amount of it, for a message.
    pub fn show(self, amount: u64) -> String {
        if self.counts_usd() {
            format!("${}", Usd(amount))
        } else {
            amount.to_string()
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Limits {
    /// Dollars are in the unit of [`Usd`].
    pub amounts: BTreeMap<Limit, u64>,
    /// The percentages of each budget that raise an alert.
    #[serde(default, skip_serializing_if = "is_default")]
    pub alert_at: BTreeSet<u8>,
}

impl Limits {
    /// Returns these limits, with the defaults for what they do not set.
    pub fn or(&self, defaults: &Self) -> Self {
        let amounts = defaults
            .amounts
            .iter()
            .chain(&self.amounts)
            .map(|(limit, amount)| (*limit, *amount))
            .collect();
        Self {
            amounts,
            alert_at: if self.alert_at.is_empty() {
                &defaults.alert_at
            } else {
                &self.alert_at
            }
            .clone(),
        }
    }

    /// Returns the same as [`Self::or`], but never above a default.
    pub fn within(&self, defaults: &Self) -> Self {
        let mut both = self.or(defaults);
        for (limit, amount) in &mut both.amounts {
            *amount = defaults
                .amounts
                .get(limit)
                .map_or(*amount, |most| *most.min(amount));
        }
        both
    }
}

/// The limits in a Gateway's policy.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PolicyLimits {
    pub per_key: Limits,
    pub per_project: Limits,
    pub environments: BTreeMap<String, Limits>,
    /// The most output that is held for a request.
    pub hold_output_tokens: Option<u32>,
}

/// Whose use is counted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, Serialize)]
#[serde(tag = "scope", content = "name", rename_all = "camelCase")]
pub enum LimitSubject {
    Key(String),
    Project(String),
    Environment(String),
}

impl LimitSubject {
    /// Returns `key`, `project` or `environment`, and the name.
    pub fn parts(&self) -> (&'static str, &str) {
        match self {
            Self::Key(name) => ("key", name),
            Self::Project(name) => ("project", name),
            Self::Environment(name) => ("environment", name),
        }
    }
}

impl fmt::Display for LimitSubject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.parts().0, self.parts().1)
    }
}

/// A budget has been used up to one of its alerts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct LimitAlert {
    pub subject: LimitSubject,
    pub limit: Limit,
    pub amount: u64,
    pub percent: u8,
    /// When the budget starts again, in milliseconds since 1970.
    pub resets: Option<i64>,
}

impl fmt::Display for LimitAlert {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            subject,
            limit,
            amount,
            percent,
            ..
        } = self;
        write!(
            f,
            "{subject} has used {percent}% of its {} of {}",
            limit.name(),
            limit.show(*amount)
        )
    }
}

/// What a proxy tells the operator about its limits, and the servers that it uses.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct LimitsReport {
    pub crossings: BTreeSet<LimitAlert>,
    /// Why it cannot use Redis, while it cannot.
    pub redis_error: Option<String>,
    /// The same for the request log's store.
    pub log_error: Option<String>,
    /// Why that store gives wrong answers, although it takes the records.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log_warning: Option<String>,
}
