//! Sessions and end users.

use std::collections::BTreeSet;

use axum::Json;
use penstock_ledger::{Dimension, Filter, Group, Grouping, LogStore, Ranking};
use penstock_record::{DAY, Record, transcript};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::selection::Selection;
use super::usage::DEFAULT_PERIOD;
use crate::access::Reader;
use crate::failure::{ApiResult, Failure};
use crate::input::{self, Id, Query};
use crate::values::{dollars, millis, time};

const DEFAULT_LIMIT: usize = 50;
const MAX_LIMIT: i64 = 200;
const DEFAULT_TIMELINE_LIMIT: usize = 100;
const MAX_TIMELINE_LIMIT: i64 = 500;
/// Entries are read this many at a time, since each may have megabytes of bodies.
const ENTRIES_PER_QUERY: usize = 25;
/// The most characters of a prompt or a completion in a timeline.
const MAX_TEXT_CHARACTERS: usize = 65_536;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct OffsetPaging {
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
    entries: Vec<TimelineEntry>,
    #[serde(flatten)]
    position: Position,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Entry)]
struct TimelineEntry {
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

impl SortBy {
    fn ranking(self) -> Ranking {
        match self {
            Self::TotalCost => Ranking::Cost,
            Self::RequestCount => Ranking::Requests,
            Self::TotalTokens => Ranking::Tokens,
            Self::LastSeen => Ranking::Recency,
        }
    }
}

/// One page of sessions or of users.
struct GroupPage {
    groups: Vec<Group>,
    position: Position,
}

impl GroupPage {
    async fn fetch(
        store: &LogStore,
        filter: &Filter,
        grouping: Grouping,
        paging: OffsetPaging,
    ) -> Result<Self, Failure> {
        let limit = input::limit(paging.limit, DEFAULT_LIMIT, MAX_LIMIT)?;
        let offset = input::offset(paging.offset)?;
        let grouping = Grouping {
            skip_empty: true,
            limit: Some(limit),
            offset,
            ..grouping
        };
        let (groups, total) = tokio::try_join!(
            store.totals(filter, &grouping),
            store.count_groups(filter, &grouping)
        )?;
        let position = Position {
            total,
            limit,
            offset,
        };
        Ok(Self { groups, position })
    }

    fn ids(&self) -> Vec<&str> {
        self.groups
            .iter()
            .map(|group| group.value.as_str())
            .collect()
    }
}

/// Sessions, the latest first, with what they did in the span of time.
///
/// That is 24 hours unless `since` is given.
#[utoipa::path(
    get,
    path = "/api/v1/sessions",
    params(Selection, OffsetPaging),
    responses((status = OK, body = Sessions)),
)]
pub(super) async fn list_sessions(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(paging): Query<OffsetPaging>,
) -> ApiResult<Sessions> {
    let store = &reader.store;
    let filter = selection.filter(&reader, Some(DAY))?;
    let grouping = Grouping {
        by: Some(Dimension::Session),
        ranking: Ranking::Recency,
        ..Grouping::default()
    };
    let page = GroupPage::fetch(store, &filter, grouping, paging).await?;

    let ids = page.ids();
    let by = Dimension::Session;
    let mut users = store.values(&filter, &by, &ids, &Dimension::User).await?;
    let mut models = store.values(&filter, &by, &ids, &Dimension::Model).await?;
    let mut providers = store
        .values(&filter, &by, &ids, &Dimension::Provider)
        .await?;

    let mut sessions = Vec::new();
    for Group {
        value: id, totals, ..
    } in page.groups
    {
        let first_user = users.get_mut(&id).and_then(BTreeSet::pop_first);
        sessions.push(Session {
            user_id: first_user.unwrap_or_default(),
            first_seen: time(totals.first),
            last_seen: time(totals.last),
            request_count: totals.requests,
            total_tokens: totals.tokens(),
            total_cost_usd: dollars(totals.cost),
            models: models.remove(&id).unwrap_or_default(),
            providers: providers.remove(&id).unwrap_or_default(),
            session_id: id,
        });
    }
    Ok(Json(Sessions {
        sessions,
        position: page.position,
    }))
}

/// A session's requests, the oldest first.
#[utoipa::path(
    get,
    path = "/api/v1/sessions/{id}/timeline",
    params(("id" = String, Path), OffsetPaging),
    responses((status = OK, body = Timeline)),
)]
pub(super) async fn timeline(
    reader: Reader,
    Id(id): Id,
    Query(paging): Query<OffsetPaging>,
) -> ApiResult<Timeline> {
    let limit = input::limit(paging.limit, DEFAULT_TIMELINE_LIMIT, MAX_TIMELINE_LIMIT)?;
    let offset = input::offset(paging.offset)?;
    let filter = reader.scope().with(Dimension::Session, Some(&id));

    let by_user = Grouping {
        by: Some(Dimension::User),
        ..Grouping::default()
    };
    let users = reader.store.totals(&filter, &by_user).await?;
    let total: u64 = users.iter().map(|user| user.totals.requests).sum();
    if total == 0 || id.is_empty() {
        return Err(Failure::missing("session"));
    }
    let user_ids = users.into_iter().map(|user| user.value);
    let user_id = user_ids
        .filter(|id| !id.is_empty())
        .min()
        .unwrap_or_default();

    let mut entries = Vec::new();
    let end = total.min(offset + limit as u64);
    for start in (offset..end).step_by(ENTRIES_PER_QUERY) {
        let count = ENTRIES_PER_QUERY.min(limit - entries.len());
        let records = reader.store.oldest(&filter, start, count).await?;
        entries.extend(records.into_iter().map(TimelineEntry::from));
    }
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

impl From<Record> for TimelineEntry {
    fn from(record: Record) -> Self {
        let bodies = record.bodies.unwrap_or_default();
        let prompt = transcript::prompt(&bodies.request);
        let completion = transcript::completion(&bodies.response);
        Self {
            request_id: record.id,
            timestamp: time(record.time),
            session_name: record.detail.session_name,
            session_path: record.detail.session_path,
            provider: record.provider,
            model: record.model,
            prompt: prompt.chars().take(MAX_TEXT_CHARACTERS).collect(),
            completion: completion.chars().take(MAX_TEXT_CHARACTERS).collect(),
            input_tokens: record.input_tokens,
            output_tokens: record.output_tokens,
            latency_ms: millis(record.latency),
            status_code: record.status,
            cost_usd: dollars(record.cost),
        }
    }
}

/// End users, with what they did in the span of time: 30 days unless `since` is given.
#[utoipa::path(
    get,
    path = "/api/v1/users/summary",
    params(Selection, Sorting, OffsetPaging),
    responses((status = OK, body = Users)),
)]
pub(super) async fn list_users(
    reader: Reader,
    Query(selection): Query<Selection>,
    Query(sorting): Query<Sorting>,
    Query(paging): Query<OffsetPaging>,
) -> ApiResult<Users> {
    let store = &reader.store;
    let filter = selection.filter(&reader, Some(DEFAULT_PERIOD))?;
    let grouping = Grouping {
        by: Some(Dimension::User),
        ranking: sorting.sort_by.unwrap_or(SortBy::TotalCost).ranking(),
        ascending: sorting.order == Some(Order::Asc),
        ..Grouping::default()
    };
    let page = GroupPage::fetch(store, &filter, grouping, paging).await?;

    let ids = page.ids();
    let by = Dimension::User;
    let mut models = store.values(&filter, &by, &ids, &Dimension::Model).await?;
    let session_counts = store
        .count_values(&filter, &by, &ids, &Dimension::Session)
        .await?;

    let mut users = Vec::new();
    for Group {
        value: id, totals, ..
    } in page.groups
    {
        users.push(User {
            request_count: totals.requests,
            total_input_tokens: totals.input_tokens,
            total_output_tokens: totals.output_tokens,
            total_tokens: totals.tokens(),
            total_cost_usd: dollars(totals.cost),
            session_count: session_counts.get(&id).copied().unwrap_or(0),
            models_used: models.remove(&id).unwrap_or_default(),
            first_seen: time(totals.first),
            last_seen: time(totals.last),
            user_id: id,
        });
    }
    Ok(Json(Users {
        users,
        position: page.position,
    }))
}
