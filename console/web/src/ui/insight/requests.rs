//! The list of requests.

use std::collections::BTreeSet;

use askama::Template;
use penstock_ledger::{Dimension, Grouping, Ranking, step_start};
use penstock_record::{DAY, Record};

use super::address::Address;
use super::figures::micros;
use super::form::Form;
use super::lens::{Lens, Shown, parts};
use super::listing::{self, Listing};
use super::table::{Cell, Pager, Table};

pub const FIELDS: [&str; 13] = [
    "failed",
    "status",
    "provider",
    "model",
    "route",
    "environment",
    "key",
    "cache",
    "user_id",
    "session_id",
    "property",
    "from",
    "to",
];
/// The fields that offer what the period has seen, from this many of the commonest combinations.
const OFFERED: [&str; 4] = ["provider", "route", "environment", "model"];
const SEEN: Dimension = Dimension::Several(&[
    Dimension::Provider,
    Dimension::Route,
    Dimension::Environment,
    Dimension::Model,
]);
const MAX_SEEN: usize = 500;

#[derive(Template)]
#[template(path = "insight/list.html")]
pub struct List {
    pub form: Form,
    pub table: Table,
    pub pager: Pager,
    /// What to say if the table is empty.
    pub advice: &'static str,
}

pub async fn page(lens: Lens) -> Shown {
    let mut days = lens.reader.scope();
    (days.from, days.until) = (
        Some(step_start(lens.period.from, DAY)),
        Some(step_start(lens.period.until - 1, DAY) + DAY),
    );
    let commonest = Grouping {
        by: Some(SEEN),
        ranking: Ranking::Requests,
        limit: Some(MAX_SEEN),
        ..Grouping::default()
    };
    let (listing, seen) = tokio::join!(
        Listing::read(&lens, &lens.filter),
        lens.reader.store.totals(&days, &commonest)
    );
    let (Listing { records, pager }, seen) = (listing?, seen?);
    if records.is_empty() && seen.is_empty() && !lens.is_filtered() {
        return lens.show_nothing("Requests");
    }
    let form = OFFERED
        .iter()
        .enumerate()
        .fold(Form::new(&lens.at, &FIELDS), |form, (at, name)| {
            let values = seen
                .iter()
                .map(|group| parts::<4>(group)[at])
                .filter(|value| !value.is_empty());
            form.among(name, &values.collect::<BTreeSet<_>>())
        });
    let heads = [
        "Time (UTC)",
        "Status",
        "Model",
        "Project",
        "User",
        "Tokens",
        "Cost",
        "Latency",
    ];
    let table = Table::new(
        "Requests",
        heads,
        records.iter().map(|record| row(&lens.at, record)),
    );
    let advice = "No request matches. Remove a filter, or choose a longer period.";
    lens.show(
        "Requests",
        &List {
            form,
            table,
            pager,
            advice,
        },
    )
}

fn row(at: &Address, record: &Record) -> [Cell; 8] {
    let called = if record.model.is_empty() {
        &record.detail.path
    } else {
        &record.model
    };
    [
        listing::time(at, record),
        listing::status(record),
        Cell::text(called).note(&record.provider),
        Cell::text(&record.project),
        listing::user(at, &record.user),
        Cell::count(record.input_tokens.saturating_add(record.output_tokens)),
        listing::cost(record),
        Cell::number(micros(record.latency)),
    ]
}
