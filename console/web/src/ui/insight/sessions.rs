//! The list of sessions, the latest first.

use std::collections::{BTreeMap, BTreeSet};

use penstock_ledger::{Dimension, Group, Grouping, Ranking};

use super::figures::{millis, when};
use super::form::Form;
use super::lens::{Lens, Shown};
use super::listing;
use super::requests::List;
use super::table::{Cell, Table};

const ADVICE: &str = "No sessions here. Send the header x-penstock-session-id with each call of a conversation, \
    and it can be replayed from this page.";

pub async fn page(mut lens: Lens) -> Shown {
    lens.bound().await?;
    let by = Dimension::Session;
    let latest = Grouping {
        by: Some(by.clone()),
        ranking: Ranking::Recency,
        ..Grouping::default()
    };
    let (sessions, pager) = lens.page_of(latest).await?;
    let (ids, store, at): (Vec<_>, _, _) = (
        sessions.iter().map(|it| &*it.value).collect(),
        &lens.reader.store,
        &lens.at,
    );
    let (users, models) = tokio::try_join!(
        store.values(&lens.filter, &by, &ids, &Dimension::User),
        store.values(&lens.filter, &by, &ids, &Dimension::Model),
    )?;
    let rows = sessions.iter().map(
        |Group {
             value: id, totals, ..
         }| {
            [
                Cell::text(id).link(at.session(id)),
                listing::user(
                    at,
                    users
                        .get(id)
                        .and_then(BTreeSet::first)
                        .map_or("", String::as_str),
                ),
                Cell::text(when(totals.last)),
                Cell::number(if totals.requests > 1 {
                    millis((totals.last - totals.first) as f64)
                } else {
                    String::new()
                }),
                listed(&models, id),
                Cell::count(totals.requests),
                Cell::count(totals.errors),
                Cell::count(totals.tokens()),
                Cell::usd(totals.cost),
            ]
        },
    );
    let heads = [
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
    let form = Form::new(at, &["session_id", "user_id", "model", "from", "to"]);
    lens.show(
        "Sessions",
        &List {
            form,
            table: Table::new("Sessions", heads, rows),
            pager,
            advice: ADVICE,
        },
    )
}

/// The first two of a group's values, and how many more it has.
fn listed(values: &BTreeMap<String, BTreeSet<String>>, group: &str) -> Cell {
    let all: Vec<_> = values
        .get(group)
        .into_iter()
        .flatten()
        .map(String::as_str)
        .collect();
    let more = if all.len() > 2 {
        format!("+{}", all.len() - 2)
    } else {
        String::new()
    };
    Cell::text(all[..all.len().min(2)].join(", ")).note(more)
}
