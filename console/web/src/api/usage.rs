//! Who spent what, under `/api/v1/usage`. Without `since`, it covers 30 days.

use std::collections::HashMap;

use axum::Json;
use axum::response::{IntoResponse, Response};
use penstock_ledger::{Dimension, Filter, Group, Grouping, Totals};
use penstock_record::{DAY, HOUR, MINUTE, WEEK};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::export::{csv_download, csv_heading, csv_rows};
use super::selection::Selection;
use crate::access::Reader;
use crate::failure::{ApiResult, Failure};
use crate::input::{self, Query};
use crate::values::{dollars, rounded, time};

/// How far a query reaches back if it has no start.
pub(super) const DEFAULT_PERIOD: i64 = 30 * DAY;
const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: i64 = 10_000;
const MAX_GROUPS: usize = 50_000;

#[derive(Serialize, ToSchema)]
pub(super) struct Usage {
    request_count: u64,
    error_count: u64,
    /// The requests whose tokens and cost are estimates.
    estimated_count: u64,
    total_input_tokens: u64,
    total_cached_tokens: u64,
    total_output_tokens: u64,
    total_tokens: u64,
    total_cost_usd: f64,
    /// What the answers from the cache would have cost.
    total_saved_usd: f64,
    avg_latency_ms: f64,
    avg_ttft_ms: f64,
    /// Percentiles are read from a histogram whose buckets grow by half.
    p50_latency_ms: Option<f64>,
    p95_latency_ms: Option<f64>,
    p99_latency_ms: Option<f64>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct TimeseriesQuery {
    /// Default: `day`. Weeks start on Monday, in UTC.
    #[param(inline)]
    granularity: Option<Granularity>,
}

#[derive(Clone, Copy, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Granularity {
    Minute,
    Hour,
    Day,
    Week,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Timeseries {
    granularity: Granularity,
    /// Only the spans that had requests.
    points: Vec<Span>,
}

#[derive(Serialize, ToSchema)]
struct Span {
    timestamp: String,
    #[serde(flatten)]
    usage: Usage,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct BreakdownQuery {
    /// `model` (the default), `provider`, `project`, `environment`, `key`, `route`, `variant`,
    /// `release`, `status`, `user`, `session` or `property:NAME`.
    #[param(example = "project")]
    group_by: Option<String>,
    /// Default: 100.
    #[param(minimum = 0, maximum = 10_000)]
    limit: Option<i64>,
    #[param(minimum = 0, maximum = 1_000_000)]
    offset: Option<i64>,
    #[param(inline)]
    format: Option<Format>,
}

#[derive(Deserialize, ToSchema, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Format {
    Json,
    Csv,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Breakdown {
    group_by: String,
    /// The groups, the most expensive first.
    groups: Vec<Share>,
    /// Whether there are more beyond the limit.
    truncated: bool,
}

#[derive(Serialize, ToSchema)]
struct Share {
    /// Empty for the requests that have none.
    key: String,
    #[serde(flatten)]
    usage: Usage,
    feedback_count: u64,
    avg_feedback: Option<f64>,
}

impl From<&Totals> for Usage {
    fn from(totals: &Totals) -> Self {
        let percentile = |share| totals.latency_at(share).map(rounded);
        Self {
            request_count: totals.requests,
            error_count: totals.errors,
            estimated_count: totals.estimated,
            total_input_tokens: totals.input_tokens,
            total_cached_tokens: totals.cached_tokens,
            total_output_tokens: totals.output_tokens,
            total_tokens: totals.tokens(),
            total_cost_usd: dollars(totals.cost),
            total_saved_usd: dollars(totals.saved),
            avg_latency_ms: rounded(totals.mean_latency()),
            avg_ttft_ms: rounded(totals.mean_ttft()),
            p50_latency_ms: percentile(0.5),
            p95_latency_ms: percentile(0.95),
            p99_latency_ms: percentile(0.99),
        }
    }
}

impl Granularity {
    fn length(self) -> i64 {
        match self {
            Self::Minute => MINUTE,
            Self::Hour => HOUR,
            Self::Day => DAY,
            Self::Week => WEEK,
        }
    }

    fn default_period(self) -> i64 {
        match self {
            Self::Minute => HOUR,
            Self::Hour | Self::Day | Self::Week => DEFAULT_PERIOD,
        }
    }
}

impl Share {
    /// `scored` has the sums of those of the group's requests that have feedback.
    fn new(group: &Group, scored: Option<&Totals>) -> Self {
        Self {
            key: group.value.clone(),
            usage: Usage::from(&group.totals),
            feedback_count: scored.map_or(0, |totals| totals.scores),
            avg_feedback: scored.and_then(Totals::mean_score).map(rounded),
        }
    }
}

/// Returns every group, or a refusal that names this parameter. Half of a series would mislead.
pub(super) async fn all_groups(
    reader: &Reader,
    filter: &Filter,
    grouping: Grouping,
    parameter: &str,
) -> Result<Vec<Group>, Failure> {
    let grouping = Grouping {
        limit: Some(MAX_GROUPS + 1),
        ..grouping
    };
    let groups = reader.store.totals(filter, &grouping).await?;
    if groups.len() > MAX_GROUPS {
        let why = "gives more than 50,000 rows; ask for less time, or for longer steps";
        return Err(Failure::invalid(parameter, why));
    }
    Ok(groups)
}

/// The sums, with latency percentiles.
#[utoipa::path(
    get,
    path = "/api/v1/usage/summary",
    params(Selection),
    responses((status = OK, body = Usage)),
)]
pub(super) async fn usage_summary(
    reader: Reader,
    Query(selection): Query<Selection>,
) -> ApiResult<Usage> {
    let filter = selection.filter(&reader, Some(DEFAULT_PERIOD))?;
    let totals = reader.store.total(&filter).await?;
    Ok(Json(Usage::from(&totals)))
}

/// The sums for each span of time.
#[utoipa::path(
    get,
    path = "/api/v1/usage/timeseries",
    params(Selection, TimeseriesQuery),
    responses((status = OK, body = Timeseries)),
)]
pub(super) async fn timeseries(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(query): Query<TimeseriesQuery>,
) -> ApiResult<Timeseries> {
    let granularity = query.granularity.unwrap_or(Granularity::Day);
    let filter = selection.filter(&reader, Some(granularity.default_period()))?;
    let grouping = Grouping {
        step: Some(granularity.length()),
        percentiles: true,
        ..Grouping::default()
    };
    let groups = all_groups(&reader, &filter, grouping, "granularity").await?;

    let points = groups.iter().map(|group| Span {
        timestamp: time(group.start),
        usage: (&group.totals).into(),
    });
    Ok(Json(Timeseries {
        granularity,
        points: points.collect(),
    }))
}

/// The sums for each value of one thing, with the feedback that its requests got.
#[utoipa::path(
    get,
    path = "/api/v1/usage/breakdown",
    params(Selection, BreakdownQuery),
    responses((status = OK, content((Breakdown = "application/json"), (String = "text/csv")))),
)]
pub(super) async fn breakdown(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(query): Query<BreakdownQuery>,
) -> Result<Response, Failure> {
    let filter = selection.filter(&reader, Some(DEFAULT_PERIOD))?;
    let limit = input::limit(query.limit, DEFAULT_LIMIT, MAX_LIMIT)?;
    let group_by = query.group_by.unwrap_or("model".into());
    let every_group = Grouping {
        by: Some(parse_group_by(&group_by)?),
        ..Grouping::default()
    };
    let one_page = Grouping {
        percentiles: true,
        limit: Some(limit + 1),
        offset: input::offset(query.offset)?,
        ..every_group.clone()
    };

    // The rollups have no feedback, so it takes a query of its own over the records that have any.
    let mut only_scored = filter.clone();
    only_scored.only_scored = true;
    let (groups, scored) = tokio::try_join!(
        reader.store.totals(&filter, &one_page),
        reader.store.totals(&only_scored, &every_group)
    )?;
    let scored: HashMap<_, _> = scored
        .into_iter()
        .map(|group| (group.value, group.totals))
        .collect();
    let shares = groups
        .iter()
        .take(limit)
        .map(|group| Share::new(group, scored.get(&group.value)));

    match query.format.unwrap_or(Format::Json) {
        Format::Csv => {
            let mut file = csv_heading(&Share::new(&Group::default(), None));
            file.extend(csv_rows(shares));
            Ok(csv_download("usage", file.into()))
        }
        Format::Json => {
            let breakdown = Breakdown {
                group_by,
                groups: shares.collect(),
                truncated: groups.len() > limit,
            };
            Ok(Json(breakdown).into_response())
        }
    }
}

/// Returns each value of `group_by` with its dimension, in the order that a refusal lists them.
fn group_by_choices() -> Vec<(&'static str, Dimension)> {
    let mut choices = Vec::new();
    for dimension in Dimension::LABELS {
        if let Some(name) = dimension.label().and_then(|label| label.group_as) {
            choices.push((name, dimension.clone()));
        }
    }
    choices.push(("status", Dimension::Status));

    // The most used come first, and those that are slow to group by come last.
    choices.sort_by_key(|(_, dimension)| match dimension {
        Dimension::Model => 0,
        Dimension::Provider => 1,
        other if other.is_rolled_up() => 2,
        _ => 3,
    });
    choices
}

fn parse_group_by(text: &str) -> Result<Dimension, Failure> {
    if let Some(name) = text.strip_prefix("property:")
        && !name.is_empty()
    {
        return Ok(Dimension::Property(name.into()));
    }
    let choices = group_by_choices();
    if let Some((_, dimension)) = choices.iter().find(|(name, _)| *name == text) {
        return Ok(dimension.clone());
    }

    let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
    let why = format!("must be {} or property:NAME", names.join(", "));
    Err(Failure::invalid("group_by", why))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn group_by_takes_a_label_the_status_or_a_property() {
        let parse = |text| parse_group_by(text).ok();
        assert_eq!(parse("user"), Some(Dimension::User));
        assert_eq!(parse("status"), Some(Dimension::Status));
        assert_eq!(
            parse("property:a:b"),
            Some(Dimension::Property("a:b".into()))
        );
        assert_eq!(parse("property:"), None);
        assert_eq!(parse("thread"), None);
    }
}
