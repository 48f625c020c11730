//! Sums of tokens and cost under `/api/analytics`. Without `from`, they cover all that is kept.

use axum::Json;
use penstock_ledger::{Dimension, Group, Grouping, Ranking, Totals};
use penstock_record::{DAY, HOUR, WEEK};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::selection::Selection;
use super::usage::all_groups;
use crate::access::Reader;
use crate::failure::ApiResult;
use crate::input::Query;
use crate::values::{dollars, rounded, time};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct SeriesQuery {
    /// With this or `bucket`, the answer is a series.
    #[param(inline)]
    group_by: Option<By>,
    /// Default: `day`.
    #[param(inline)]
    bucket: Option<Bucket>,
}

#[derive(Clone, Copy, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum By {
    Provider,
    Model,
}

#[derive(Clone, Copy, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum Bucket {
    Hour,
    Day,
    Week,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub(super) enum Sums {
    Series {
        group_by: Option<By>,
        bucket: Bucket,
        items: Vec<Point>,
    },
    Whole(Whole),
}

#[derive(Serialize, ToSchema)]
pub(super) struct Point {
    bucket_start: String,
    /// The provider or the model.
    group: String,
    request_count: u64,
    input_tokens: u64,
    output_tokens: u64,
    total_tokens: u64,
    total_cost_usd: f64,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Whole {
    total_requests: u64,
    total_input_tokens: u64,
    total_output_tokens: u64,
    total_tokens: u64,
    total_cost_usd: f64,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Summary {
    #[serde(flatten)]
    whole: Whole,
    active_keys: u64,
    /// The model with the most requests.
    top_model: String,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Ranked {
    items: Vec<Stats>,
}

#[derive(Serialize, ToSchema)]
struct Stats {
    #[serde(skip_serializing_if = "Option::is_none")]
    model: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    request_count: u64,
    total_tokens: u64,
    total_cost_usd: f64,
    avg_latency_ms: f64,
    avg_ttft_ms: f64,
    last_active_at: String,
}

impl By {
    fn dimension(self) -> Dimension {
        match self {
            Self::Provider => Dimension::Provider,
            Self::Model => Dimension::Model,
        }
    }
}

impl Bucket {
    fn length(self) -> i64 {
        match self {
            Self::Hour => HOUR,
            Self::Day => DAY,
            Self::Week => WEEK,
        }
    }
}

impl Whole {
    fn of(groups: &[Group]) -> Self {
        let totals: Totals = groups.iter().map(|group| &group.totals).sum();
        Self {
            total_requests: totals.requests,
            total_input_tokens: totals.input_tokens,
            total_output_tokens: totals.output_tokens,
            total_tokens: totals.tokens(),
            total_cost_usd: dollars(totals.cost),
        }
    }
}

impl From<Group> for Point {
    fn from(group: Group) -> Self {
        let totals = group.totals;
        Self {
            bucket_start: time(group.start),
            group: group.value,
            request_count: totals.requests,
            input_tokens: totals.input_tokens,
            output_tokens: totals.output_tokens,
            total_tokens: totals.tokens(),
            total_cost_usd: dollars(totals.cost),
        }
    }
}

async fn sums(reader: Reader, selection: Selection, query: SeriesQuery) -> ApiResult<Sums> {
    let filter = selection.filter(&reader, None)?;
    if query.bucket.is_none() && query.group_by.is_none() {
        let groups = reader.store.totals(&filter, &Grouping::default()).await?;
        return Ok(Json(Sums::Whole(Whole::of(&groups))));
    }

    let bucket = query.bucket.unwrap_or(Bucket::Day);
    let grouping = Grouping {
        by: query.group_by.map(By::dimension),
        step: Some(bucket.length()),
        ..Grouping::default()
    };
    let groups = all_groups(&reader, &filter, grouping, "bucket").await?;
    Ok(Json(Sums::Series {
        group_by: query.group_by,
        bucket,
        items: groups.into_iter().map(Point::from).collect(),
    }))
}

/// Tokens, in all or as a series.
#[utoipa::path(
    get,
    path = "/api/analytics/usage",
    params(Selection, SeriesQuery),
    responses((status = OK, body = Sums)),
)]
pub(super) async fn usage(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(series): Query<SeriesQuery>,
) -> ApiResult<Sums> {
    sums(reader, selection, series).await
}

/// Cost, in all or as a series.
#[utoipa::path(
    get,
    path = "/api/analytics/cost",
    params(Selection, SeriesQuery),
    responses((status = OK, body = Sums)),
)]
pub(super) async fn cost(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(series): Query<SeriesQuery>,
) -> ApiResult<Sums> {
    sums(reader, selection, series).await
}

/// Groups by each value of a dimension, the one with the most requests first.
fn busiest_first(by: Dimension) -> Grouping {
    Grouping {
        by: Some(by),
        skip_empty: true,
        ranking: Ranking::Requests,
        ..Grouping::default()
    }
}

async fn ranked(reader: Reader, selection: Selection, by: Dimension) -> ApiResult<Ranked> {
    let filter = selection.filter(&reader, None)?;
    let groups = all_groups(&reader, &filter, busiest_first(by.clone()), "from").await?;
    let items = groups.into_iter().map(|Group { value, totals, .. }| Stats {
        model: (by == Dimension::Model).then(|| value.clone()),
        key: (by == Dimension::Key).then_some(value),
        request_count: totals.requests,
        total_tokens: totals.tokens(),
        total_cost_usd: dollars(totals.cost),
        avg_latency_ms: rounded(totals.mean_latency()),
        avg_ttft_ms: rounded(totals.mean_ttft()),
        last_active_at: time(totals.last),
    });
    Ok(Json(Ranked {
        items: items.collect(),
    }))
}

/// Each model, the busiest first.
#[utoipa::path(
    get,
    path = "/api/analytics/models",
    params(Selection),
    responses((status = OK, body = Ranked)),
)]
pub(super) async fn models(
    reader: Reader,
    Query(selection): Query<Selection>,
) -> ApiResult<Ranked> {
    ranked(reader, selection, Dimension::Model).await
}

/// Each key, the busiest first.
#[utoipa::path(
    get,
    path = "/api/analytics/keys",
    params(Selection),
    responses((status = OK, body = Ranked)),
)]
pub(super) async fn keys(reader: Reader, Query(selection): Query<Selection>) -> ApiResult<Ranked> {
    ranked(reader, selection, Dimension::Key).await
}

/// The main figures together.
#[utoipa::path(
    get,
    path = "/api/analytics/summary",
    params(Selection),
    responses((status = OK, body = Summary)),
)]
pub(super) async fn summary(
    reader: Reader,
    Query(selection): Query<Selection>,
) -> ApiResult<Summary> {
    let filter = selection.filter(&reader, None)?;
    // The requests without a key are a group too, so that the groups add up to the whole.
    let by_key = Grouping {
        skip_empty: false,
        ..busiest_first(Dimension::Key)
    };
    let top_model = Grouping {
        limit: Some(1),
        ..busiest_first(Dimension::Model)
    };
    let (keys, mut models) = tokio::try_join!(
        reader.store.totals(&filter, &by_key),
        reader.store.totals(&filter, &top_model)
    )?;

    let active_keys = keys.iter().filter(|key| !key.value.is_empty()).count();
    Ok(Json(Summary {
        whole: Whole::of(&keys),
        active_keys: active_keys as u64,
        top_model: models.pop().unwrap_or_default().value,
    }))
}
