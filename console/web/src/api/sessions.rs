//! Sessions and end users.

use std::collections::{BTreeMap, BTreeSet};

use axum::Json;
use penstock_ledger::{DAY, Dimension, Filter, Group, Grouping, Ranking, Record, transcript};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::selection::Selection;
use super::usage::USUAL;
use crate::access::Reader;
use crate::failure::{Answer, Failure};
use crate::input::{self, Id, Query};
use crate::values::{dollars, millis, time};

/// Entries are read this many at a time, since each may have megabytes of bodies.
const AT_ONCE: usize = 25;
/// The most characters of a prompt or a completion in a timeline.
const MAX_TEXT: usize = 65_536;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Window {
    /// Default: 50, and at most 200; in a timeline 100, and at most 500.
    #[param(minimum = 0, maximum = 500)]
    limit: Option<i64>,
    #[param(minimum = 0, maximum = 1_000_000)]
    offset: Option<i64>,
}

#[derive(Serialize, ToSchema)]
struct Position {
    total: u64,
    limit: usize,
    offset: u64,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Sessions {
    sessions: Vec<Session>,
    #[serde(flatten)]
    position: Position,
}

#[derive(Serialize, ToSchema)]
struct Session {
    session_id: String,
    user_id: String,
    first_seen: String,
    last_seen: String,
    request_count: u64,
    total_tokens: u64,
    total_cost_usd: f64,
    models: BTreeSet<String>,
    providers: BTreeSet<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Timeline {
    session_id: String,
    user_id: String,
    entries: Vec<Entry>,
    #[serde(flatten)]
    position: Position,
}

#[derive(Serialize, ToSchema)]
struct Entry {
    request_id: String,
    timestamp: String,
    session_name: String,
    session_path: String,
    provider: String,
    model: String,
    /// The user's last turn, and the answer. Both are empty unless bodies are captured.
    prompt: String,
    completion: String,
    input_tokens: u64,
    output_tokens: u64,
    latency_ms: f64,
    status_code: u16,
    cost_usd: f64,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Sorting {
    /// Default: `total_cost`.
    #[param(inline)]
    sort_by: Option<SortBy>,
    /// Default: `desc`.
    #[param(inline)]
    order: Option<Order>,
}

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum SortBy {
    TotalCost,
    RequestCount,
    TotalTokens,
    LastSeen,
}

#[derive(Deserialize, PartialEq, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Order {
    Asc,
    Desc,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Users {
    users: Vec<User>,
    #[serde(flatten)]
    position: Position,
}

#[derive(Serialize, ToSchema)]
struct User {
    user_id: String,
    request_count: u64,
    total_input_tokens: u64,
    total_output_tokens: u64,
    total_tokens: u64,
    total_cost_usd: f64,
    session_count: u64,
    models_used: BTreeSet<String>,
    first_seen: String,
    last_seen: String,
}

/// A page of groups, and for each of them the values of some other dimensions.
async fn page<const N: usize>(
    reader: &Reader,
    filter: &Filter,
    (by, grouping, window): (Dimension, Grouping, Window),
    wanted: [Dimension; N],
) -> Result<(Vec<(Group, [BTreeSet<String>; N])>, Position), Failure> {
    let (store, limit, offset) = (
        &reader.store,
        input::limit(window.limit, 50, 200)?,
        input::offset(window.offset)?,
    );
    let grouping = Grouping {
        by: Some(by.clone()),
        skip_empty: true,
        limit: Some(limit),
        offset,
        ..grouping
    };
    let (groups, total) = tokio::try_join!(
        store.totals(filter, &grouping),
        store.count_groups(filter, &grouping)
    )?;
    let (ids, mut values): (Vec<&str>, [BTreeMap<String, BTreeSet<String>>; N]) = (
        groups.iter().map(|it| it.value.as_str()).collect(),
        std::array::from_fn(|_| BTreeMap::new()),
    );
    for (found, dimension) in values.iter_mut().zip(&wanted) {
        *found = store.values(filter, &by, &ids, dimension).await?;
    }
    let mut of = |group: &Group| {
        values
            .each_mut()
            .map(|found| found.remove(&group.value).unwrap_or_default())
    };
    Ok((
        groups
            .iter()
            .map(|group| (group.clone(), of(group)))
            .collect(),
        Position {
            total,
            limit,
            offset,
        },
    ))
}

/// Sessions, the latest first, with what they did in the span of time: 24 hours unless `since` is given.
#[utoipa::path(get, path = "/api/v1/sessions", params(Selection, Window), responses((status = OK, body = Sessions)))]
pub(super) async fn list_sessions(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(window): Query<Window>,
) -> Answer<Sessions> {
    let (filter, grouping) = (
        selection.filter(&reader, Some(DAY))?,
        Grouping {
            ranking: Ranking::Recency,
            ..Grouping::default()
        },
    );
    let wanted = [Dimension::User, Dimension::Model, Dimension::Provider];
    let (groups, position) = page(
        &reader,
        &filter,
        (Dimension::Session, grouping, window),
        wanted,
    )
    .await?;
    let sessions = groups.into_iter().map(
        |(Group { value, totals, .. }, [mut users, models, providers])| Session {
            session_id: value,
            user_id: users.pop_first().unwrap_or_default(),
            first_seen: time(totals.first),
            last_seen: time(totals.last),
            request_count: totals.requests,
            total_tokens: totals.tokens(),
            total_cost_usd: dollars(totals.cost),
            models,
            providers,
        },
    );
    Ok(Json(Sessions {
        sessions: sessions.collect(),
        position,
    }))
}

/// A session's requests, the oldest first.
#[utoipa::path(get, path = "/api/v1/sessions/{id}/timeline", params(("id" = String, Path), Window), responses((status = OK, body = Timeline)))]
pub(super) async fn timeline(
    reader: Reader,
    Id(id): Id,
    Query(window): Query<Window>,
) -> Answer<Timeline> {
    let (limit, offset) = (
        input::limit(window.limit, 100, 500)?,
        input::offset(window.offset)?,
    );
    let filter = reader.scope().with(Dimension::Session, Some(&id));
    let users = reader
        .store
        .totals(
            &filter,
            &Grouping {
                by: Some(Dimension::User),
                ..Grouping::default()
            },
        )
        .await?;
    let total: u64 = users.iter().map(|user| user.totals.requests).sum();
    if total == 0 || id.is_empty() {
        return Err(Failure::missing("session"));
    }
    let mut entries = Vec::new();
    for start in (offset..total.min(offset + limit as u64)).step_by(AT_ONCE) {
        let records = reader
            .store
            .oldest(&filter, start, AT_ONCE.min(limit - entries.len()))
            .await?;
        entries.extend(records.into_iter().map(Entry::from));
    }
    let user_id = users
        .into_iter()
        .map(|user| user.value)
        .filter(|id| !id.is_empty())
        .min()
        .unwrap_or_default();
    Ok(Json(Timeline {
        session_id: id,
        user_id,
        entries,
        position: Position {
            total,
            limit,
            offset,
        },
    }))
}

impl From<Record> for Entry {
    fn from(record: Record) -> Self {
        let bodies = record.bodies.unwrap_or_default();
        let [prompt, completion] = [
            transcript::prompt(&bodies.request),
            transcript::completion(&bodies.response),
        ];
        Self {
            request_id: record.id,
            timestamp: time(record.time),
            session_name: record.detail.session_name,
            session_path: record.detail.session_path,
            provider: record.provider,
            model: record.model,
            prompt: prompt.chars().take(MAX_TEXT).collect(),
            completion: completion.chars().take(MAX_TEXT).collect(),
            input_tokens: record.input_tokens,
            output_tokens: record.output_tokens,
            latency_ms: millis(record.latency),
            status_code: record.status,
            cost_usd: dollars(record.cost),
        }
    }
}

/// End users, with what they did in the span of time: 30 days unless `since` is given.
#[utoipa::path(get, path = "/api/v1/users/summary", params(Selection, Sorting, Window), responses((status = OK, body = Users)))]
pub(super) async fn list_users(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(sorting): Query<Sorting>,
    Query(window): Query<Window>,
) -> Answer<Users> {
    let ranking = [
        Ranking::Cost,
        Ranking::Requests,
        Ranking::Tokens,
        Ranking::Recency,
    ][sorting.sort_by.unwrap_or(SortBy::TotalCost) as usize];
    let grouping = Grouping {
        ranking,
        ascending: sorting.order == Some(Order::Asc),
        ..Grouping::default()
    };
    let (filter, wanted) = (selection.filter(&reader, USUAL)?, [Dimension::Model]);
    let (groups, position) = page(
        &reader,
        &filter,
        (Dimension::User, grouping, window),
        wanted,
    )
    .await?;
    let ids: Vec<_> = groups
        .iter()
        .map(|(group, _)| group.value.as_str())
        .collect();
    let sessions = reader
        .store
        .count_values(&filter, &Dimension::User, &ids, &Dimension::Session)
        .await?;
    let users = groups
        .into_iter()
        .map(|(Group { value, totals, .. }, [models_used])| User {
            session_count: sessions.get(&value).copied().unwrap_or(0),
            user_id: value,
            request_count: totals.requests,
            total_input_tokens: totals.input_tokens,
            total_output_tokens: totals.output_tokens,
            total_tokens: totals.tokens(),
            total_cost_usd: dollars(totals.cost),
            models_used,
            first_seen: time(totals.first),
            last_seen: time(totals.last),
        });
    Ok(Json(Users {
        users: users.collect(),
        position,
    }))
}
