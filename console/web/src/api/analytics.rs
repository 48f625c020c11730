//! Sums of tokens and cost under `/api/analytics`. Without `from`, they cover all that is kept.

use axum::Json;
use penstock_ledger::{DAY, Dimension, Group, Grouping, HOUR, Ranking, Totals};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::selection::Selection;
use super::usage::all_groups;
use crate::access::Reader;
use crate::failure::{Answer, Failure};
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
    /// The one with the most requests.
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

impl Whole {
    fn of<'a>(groups: impl Iterator<Item = &'a Group> + Clone) -> Self {
        let sum = |part: fn(&Totals) -> u64| groups.clone().map(|group| part(&group.totals)).sum();
        Self {
            total_requests: sum(|it| it.requests),
            total_input_tokens: sum(|it| it.input_tokens),
            total_output_tokens: sum(|it| it.output_tokens),
            total_tokens: sum(Totals::tokens),
            total_cost_usd: dollars(sum(|it| it.cost)),
        }
    }
}

async fn sums(
    reader: Reader,
    selection: Selection,
    SeriesQuery { group_by, bucket }: SeriesQuery,
) -> Answer<Sums> {
    let filter = selection.filter(&reader, None)?;
    let Some(bucket) = bucket.or(group_by.map(|_| Bucket::Day)) else {
        return Ok(Json(Sums::Whole(Whole::of(
            reader
                .store
                .totals(&filter, &Grouping::default())
                .await?
                .iter(),
        ))));
    };
    let by = group_by.map(|by| {
        if matches!(by, By::Provider) {
            Dimension::Provider
        } else {
            Dimension::Model
        }
    });
    let grouping = Grouping {
        by,
        step: Some([HOUR, DAY, 7 * DAY][bucket as usize]),
        ..Grouping::default()
    };
    let items = all_groups(&reader, &filter, grouping, "bucket")
        .await?
        .into_iter()
        .map(
            |Group {
                 value,
                 start,
                 totals,
             }| {
                Point {
                    bucket_start: time(start),
                    group: value,
                    request_count: totals.requests,
                    input_tokens: totals.input_tokens,
                    output_tokens: totals.output_tokens,
                    total_tokens: totals.tokens(),
                    total_cost_usd: dollars(totals.cost),
                }
            },
        );
    Ok(Json(Sums::Series {
        group_by,
        bucket,
        items: items.collect(),
    }))
}

/// Tokens, in all or as a series.
#[utoipa::path(get, path = "/api/analytics/usage", params(Selection, SeriesQuery), responses((status = OK, body = Sums)))]
pub(super) async fn usage(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(series): Query<SeriesQuery>,
) -> Answer<Sums> {
    sums(reader, selection, series).await
}

/// Cost, in all or as a series.
#[utoipa::path(get, path = "/api/analytics/cost", params(Selection, SeriesQuery), responses((status = OK, body = Sums)))]
pub(super) async fn cost(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(series): Query<SeriesQuery>,
) -> Answer<Sums> {
    sums(reader, selection, series).await
}

async fn ranked(reader: Reader, selection: Selection, by: Dimension) -> Result<Ranked, Failure> {
    let grouping = Grouping {
        by: Some(by.clone()),
        skip_empty: true,
        ranking: Ranking::Requests,
        ..Grouping::default()
    };
    let groups = all_groups(&reader, &selection.filter(&reader, None)?, grouping, "from").await?;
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
    Ok(Ranked {
        items: items.collect(),
    })
}

/// Each model, the busiest first.
#[utoipa::path(get, path = "/api/analytics/models", params(Selection), responses((status = OK, body = Ranked)))]
pub(super) async fn models(reader: Reader, Query(selection): Query<Selection>) -> Answer<Ranked> {
    ranked(reader, selection, Dimension::Model).await.map(Json)
}

/// Each key, the busiest first.
#[utoipa::path(get, path = "/api/analytics/keys", params(Selection), responses((status = OK, body = Ranked)))]
pub(super) async fn keys(reader: Reader, Query(selection): Query<Selection>) -> Answer<Ranked> {
    ranked(reader, selection, Dimension::Key).await.map(Json)
}

/// The main figures together.
#[utoipa::path(get, path = "/api/analytics/summary", params(Selection), responses((status = OK, body = Summary)))]
pub(super) async fn summary(reader: Reader, Query(selection): Query<Selection>) -> Answer<Summary> {
    let filter = selection.filter(&reader, None)?;
    let by = |dimension, limit| Grouping {
        by: Some(dimension),
        skip_empty: true,
        ranking: Ranking::Requests,
        limit,
        ..Grouping::default()
    };
    let (of_keys, of_models) = (
        Grouping {
            skip_empty: false,
            ..by(Dimension::Key, None)
        },
        by(Dimension::Model, Some(1)),
    );
    let (keys, mut models) = tokio::try_join!(
        reader.store.totals(&filter, &of_keys),
        reader.store.totals(&filter, &of_models)
    )?;
    let active_keys = keys.iter().filter(|key| !key.value.is_empty()).count() as u64;
    Ok(Json(Summary {
        whole: Whole::of(keys.iter()),
        active_keys,
        top_model: models.pop().unwrap_or_default().value,
    }))
}
