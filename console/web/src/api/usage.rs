//! Who spent what, under `/api/v1/usage`. Without `since`, it covers 30 days.

use axum::Json;
use axum::response::{IntoResponse, Response};
use penstock_ledger::{DAY, Dimension, Filter, Group, Grouping, HOUR, Totals};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::export::{download, heading, rows};
use super::selection::Selection;
use crate::access::Reader;
use crate::failure::{Answer, Failure};
use crate::input::{self, Query};
use crate::values::{dollars, rounded, time};

pub(super) const USUAL: Option<i64> = Some(30 * DAY);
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
pub(super) struct Stepping {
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
pub(super) struct Splitting {
    /// `model` (the default), `provider`, `project`, `environment`, `key`, `route`, `variant`, `release`, `status`,
    /// `user`, `session` or `property:NAME`.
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
    /// The dearest first.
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
        let [p50_latency_ms, p95_latency_ms, p99_latency_ms] =
            [0.5, 0.95, 0.99].map(|it| totals.latency_at(it).map(rounded));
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
            p50_latency_ms,
            p95_latency_ms,
            p99_latency_ms,
        }
    }
}

/// Every group, or else a refusal that names this parameter: half of a series would mislead.
pub(super) async fn all_groups(
    reader: &Reader,
    filter: &Filter,
    grouping: Grouping,
    parameter: &str,
) -> Result<Vec<Group>, Failure> {
    let groups = reader
        .store
        .totals(
            filter,
            &Grouping {
                limit: Some(MAX_GROUPS + 1),
                ..grouping
            },
        )
        .await?;
    let too_many = || {
        Failure::invalid(
            parameter,
            "gives more than 50,000 rows; ask for less time, or for longer steps",
        )
    };
    (groups.len() <= MAX_GROUPS)
        .then_some(groups)
        .ok_or_else(too_many)
}

/// The sums, with latency percentiles.
#[utoipa::path(get, path = "/api/v1/usage/summary", params(Selection), responses((status = OK, body = Usage)))]
pub(super) async fn usage_summary(
    reader: Reader,
    Query(selection): Query<Selection>,
) -> Answer<Usage> {
    Ok(Json(
        (&reader
            .store
            .total(&selection.filter(&reader, USUAL)?)
            .await?)
            .into(),
    ))
}

/// The same over time.
#[utoipa::path(get, path = "/api/v1/usage/timeseries", params(Selection, Stepping), responses((status = OK, body = Timeseries)))]
pub(super) async fn timeseries(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(stepping): Query<Stepping>,
) -> Answer<Timeseries> {
    let granularity = stepping.granularity.unwrap_or(Granularity::Day);
    let step = [60_000, HOUR, DAY, 7 * DAY][granularity as usize];
    let filter = selection.filter(&reader, if step < HOUR { Some(HOUR) } else { USUAL })?;
    let groups = all_groups(
        &reader,
        &filter,
        Grouping {
            step: Some(step),
            percentiles: true,
            ..Grouping::default()
        },
        "granularity",
    )
    .await?;
    let points = groups.iter().map(|group| Span {
        timestamp: time(group.start),
        usage: (&group.totals).into(),
    });
    Ok(Json(Timeseries {
        granularity,
        points: points.collect(),
    }))
}

/// The same for each value of one thing, with the feedback that its requests got.
#[utoipa::path(get, path = "/api/v1/usage/breakdown", params(Selection, Splitting),
    responses((status = OK, content((Breakdown = "application/json"), (String = "text/csv")))))]
pub(super) async fn breakdown(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(splitting): Query<Splitting>,
) -> Result<Response, Failure> {
    let (filter, limit) = (
        selection.filter(&reader, USUAL)?,
        input::limit(splitting.limit, 100, 10_000)?,
    );
    let group_by = splitting.group_by.unwrap_or("model".into());
    let of_scores = Grouping {
        by: Some(dimension(&group_by)?),
        ..Grouping::default()
    };
    let grouping = Grouping {
        percentiles: true,
        limit: Some(limit + 1),
        offset: input::offset(splitting.offset)?,
        ..of_scores.clone()
    };
    let mut scored = filter.clone();
    scored.only_scored = true;
    let (groups, scores) = tokio::try_join!(
        reader.store.totals(&filter, &grouping),
        reader.store.totals(&scored, &of_scores)
    )?;
    let scores: std::collections::HashMap<_, _> = scores
        .into_iter()
        .map(|group| (group.value, group.totals))
        .collect();
    let share = |Group { value, totals, .. }: &Group| Share {
        key: value.clone(),
        usage: totals.into(),
        feedback_count: scores.get(value).map_or(0, |it| it.scores),
        avg_feedback: scores.get(value).and_then(Totals::mean_score).map(rounded),
    };
    let shares = groups.iter().take(limit).map(share);
    Ok(match splitting.format {
        Some(Format::Csv) => download(
            "usage",
            [heading(&share(&Group::default())), rows(shares)]
                .concat()
                .into(),
        ),
        _ => Json(Breakdown {
            group_by,
            groups: shares.collect(),
            truncated: groups.len() > limit,
        })
        .into_response(),
    })
}

fn dimension(name: &str) -> Result<Dimension, Failure> {
    Ok(match name {
        "model" => Dimension::Model,
        "provider" => Dimension::Provider,
        "project" => Dimension::Project,
        "environment" => Dimension::Environment,
        "key" => Dimension::Key,
        "route" => Dimension::Route,
        "variant" => Dimension::Variant,
        "release" => Dimension::Release,
        "status" => Dimension::Status,
        "user" => Dimension::User,
        "session" => Dimension::Session,
        _ => {
            let choices = "must be model, provider, project, environment, key, route, variant, release, status, user, session or property:NAME";
            let property = name
                .strip_prefix("property:")
                .filter(|name| !name.is_empty());
            Dimension::Property(
                property
                    .ok_or_else(|| Failure::invalid("group_by", choices))?
                    .into(),
            )
        }
    })
}
