//! The list of sessions, the latest first.

use std::collections::{BTreeMap, BTreeSet};

use penstock_ledger::{Dimension, Grouping, Ranking};

use super::figures::{millis, when};
use super::filter_form::FilterForm;
use super::listing;
use super::log_view::LogView;
use super::requests::ListPage;
use super::table::{Cell, Table};
use crate::ui::PageResult;

const ADVICE: &str = "No sessions here. Send the header x-penstock-session-id with each call \
    of a conversation, and it can be replayed from this page.";

const COLUMNS: [&str; 9] = [
    "Session",
    "User",
    "Last seen (UTC)",
    "Lasted",
    "Models",
    "Requests",
    "Errors",
    "Tokens",
    "Cost",
];
/// How many of a session's models are named.
const MAX_MODELS: usize = 2;

pub async fn page(mut view: LogView) -> PageResult {
    view.limit_scan().await?;
    let latest_first = Grouping {
        by: Some(Dimension::Session),
        ranking: Ranking::Recency,
        ..Grouping::default()
    };
    let (sessions, pager) = view.page_of(latest_first).await?;

    let ids: Vec<&str> = sessions.iter().map(|session| &*session.value).collect();
    let store = &view.reader.store;
    let (users, models) = tokio::try_join!(
        store.values(&view.filter, &Dimension::Session, &ids, &Dimension::User),
        store.values(&view.filter, &Dimension::Session, &ids, &Dimension::Model),
    )?;

    let url = &view.url;
    let rows = sessions.iter().map(|session| {
        let id = &session.value;
        let totals = &session.totals;
        let user = users.get(id).and_then(BTreeSet::first);
        let lasted = if totals.requests > 1 {
            millis((totals.last - totals.first) as f64)
        } else {
            String::new()
        };
        [
            Cell::text(id).link(url.session(id)),
            listing::user(url, user.map_or("", String::as_str)),
            Cell::text(when(totals.last)),
            Cell::number(lasted),
            models_cell(&models, id),
            Cell::count(totals.requests),
            Cell::count(totals.errors),
            Cell::count(totals.tokens()),
            Cell::usd(totals.cost),
        ]
    });
    let page = ListPage {
        form: FilterForm::new(url, &["session_id", "user_id", "model", "from", "to"]),
        table: Table::new("Sessions", COLUMNS, rows),
        pager,
        advice: ADVICE,
    };
    view.show("Sessions", &page)
}

/// Names the first of a session's models, and says how many more it has.
fn models_cell(by_session: &BTreeMap<String, BTreeSet<String>>, session: &str) -> Cell {
    let Some(models) = by_session.get(session) else {
        return Cell::default();
    };
    let named: Vec<&str> = models.iter().take(MAX_MODELS).map(String::as_str).collect();
    let cell = Cell::text(named.join(", "));
    match models.len() - named.len() {
        0 => cell,
        more => cell.note(format!("+{more}")),
    }
}
