//! The list of requests.

use std::collections::BTreeSet;

use askama::Template;
use penstock_ledger::{Dimension, Group, Grouping, Ranking, step_start};
use penstock_record::{DAY, Record};

use super::figures::micros;
use super::filter_form::FilterForm;
use super::listing::{self, Listing};
use super::log_view::{LogView, group_values};
use super::page_url::PageUrl;
use super::table::{Cell, Pager, Table};
use crate::failure::Failure;
use crate::ui::PageResult;

/// The parameters that the form has fields for.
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
/// The fields that offer the values that occur in the period.
const OFFERED: [&str; 4] = ["provider", "route", "environment", "model"];
const OFFERED_DIMENSIONS: Dimension = Dimension::Composite(&[
    Dimension::Provider,
    Dimension::Route,
    Dimension::Environment,
    Dimension::Model,
]);
/// The values come from this many of the commonest combinations.
const MAX_COMBINATIONS: usize = 500;

#[derive(Template)]
#[template(path = "insight/list.html")]
pub struct ListPage {
    pub form: FilterForm,
    pub table: Table,
    pub pager: Pager,
    /// What to say if the table is empty.
    pub advice: &'static str,
}

const COLUMNS: [&str; 8] = [
    "Time (UTC)",
    "Status",
    "Model",
    "Project",
    "User",
    "Tokens",
    "Cost",
    "Latency",
];

pub async fn page(view: LogView) -> PageResult {
    let (listing, combinations) = tokio::join!(
        Listing::read(&view, &view.filter),
        commonest_combinations(&view)
    );
    let Listing { records, pager } = listing?;
    let combinations = combinations?;
    if records.is_empty() && combinations.is_empty() && !view.is_filtered() {
        return view.show_empty("Requests");
    }

    let mut form = FilterForm::new(&view.url, &FIELDS);
    for (index, name) in OFFERED.iter().enumerate() {
        let mut values: BTreeSet<&str> = combinations
            .iter()
            .map(|group| group_values::<4>(group)[index])
            .collect();
        values.remove("");
        form.offer_values(name, &values);
    }

    let rows = records.iter().map(|record| row(&view.url, record));
    let page = ListPage {
        form,
        table: Table::new("Requests", COLUMNS, rows),
        pager,
        advice: "No request matches. Remove a filter, or choose a longer period.",
    };
    view.show("Requests", &page)
}

/// Finds what the form can offer. It ignores the filters, and widens the period to whole days, so
/// that the rollups answer.
async fn commonest_combinations(view: &LogView) -> Result<Vec<Group>, Failure> {
    let mut whole_days = view.reader.scope();
    whole_days.from = Some(step_start(view.period.from, DAY));
    whole_days.until = Some(step_start(view.period.until - 1, DAY) + DAY);
    let grouping = Grouping {
        by: Some(OFFERED_DIMENSIONS),
        ranking: Ranking::Requests,
        limit: Some(MAX_COMBINATIONS),
        ..Grouping::default()
    };
    view.groups(&whole_days, &grouping).await
}

fn row(url: &PageUrl, record: &Record) -> [Cell; 8] {
    let model_or_path = if record.model.is_empty() {
        &record.detail.path
    } else {
        &record.model
    };
    [
        listing::time(url, record),
        listing::status(record),
        Cell::text(model_or_path).note(&record.provider),
        Cell::text(&record.project),
        listing::user(url, &record.user),
        Cell::count(record.input_tokens.saturating_add(record.output_tokens)),
        listing::cost(record),
        Cell::number(micros(record.latency)),
    ]
}
