//! A page of records, the newest first, however few of them pass the filter.

use penstock_ledger::Filter;
use penstock_record::Record;

use super::figures::when;
use super::log_view::LogView;
use super::page_url::PageUrl;
use super::table::{Cell, Pager};
use crate::failure::Failure;

const PAGE_SIZE: usize = 50;

pub struct Listing {
    pub records: Vec<Record>,
    pub pager: Pager,
}

impl Listing {
    /// Reads the page at the URL's cursor. Where no index serves the filter, a page searches only
    /// as many records as one scan may, and the next page goes on from there.
    pub async fn read(view: &LogView, filter: &Filter) -> Result<Self, Failure> {
        let store = &view.reader.store;
        let url = &view.url;
        let cursor = url.has("cursor").then(|| url.get("cursor"));
        let cursor_time = cursor.map(time_of_cursor).transpose()?;

        let mut filter = filter.clone();
        let mut searched_since = None;
        if !filter.is_indexed() && !view.reads_all {
            let mut remaining = filter.clone();
            remaining.until = cursor_time.into_iter().chain(filter.until).min();
            searched_since = store.scan_start(&remaining).await?;
            filter.from = searched_since.or(filter.from);
        }
        let mut records = store.newest(&filter, cursor, PAGE_SIZE + 1).await?;

        let mut pager = Pager::default();
        if cursor.is_some() {
            pager.add("Newest", url.without("cursor"));
        }
        if records.len() > PAGE_SIZE {
            records.truncate(PAGE_SIZE);
            pager.add("Older", url.with("cursor", &records[PAGE_SIZE - 1].id));
        } else if let Some(since) = searched_since {
            pager.note = format!("Searched back to {} UTC.", when(since));
            let lowest_id = Record::id_at(since, [0; 10]);
            pager.add("Search further", url.with("cursor", &lowest_id));
            pager.add("Search the whole period", url.with("all", "true"));
        }
        Ok(Self { records, pager })
    }
}

fn time_of_cursor(cursor: &str) -> Result<i64, Failure> {
    Record::time_of(cursor).ok_or_else(|| Failure::invalid("cursor", "must be a request's id"))
}

pub fn time(url: &PageUrl, record: &Record) -> Cell {
    Cell::text(when(record.time)).link(url.request(&record.id))
}

pub fn user(url: &PageUrl, id: &str) -> Cell {
    Cell::text(id).link(url.with_same_filters("/ui").with("user_id", id))
}

/// Shows a request's status, with why it failed, and whether it was cached or retried.
pub fn status(record: &Record) -> Cell {
    let status = record.status;
    let outcome = &record.detail.outcome;
    let cell = if record.failed {
        Cell::default().badge("bad", format!("{status} {outcome}"))
    } else if outcome == "cancelled" {
        Cell::default().badge("warn", format!("{status} {outcome}"))
    } else {
        Cell::default().badge("good", status.to_string())
    };

    let attempts = record.detail.attempts.len();
    if record.detail.cache == "hit" {
        cell.badge("", "cached")
    } else if attempts > 1 {
        cell.badge("warn", format!("{attempts} attempts"))
    } else {
        cell
    }
}

pub fn cost(record: &Record) -> Cell {
    match (record.detail.unpriced, record.estimated) {
        (true, _) => Cell::number("no price".into()),
        (_, true) => Cell::usd(record.cost).note("estimate"),
        _ => Cell::usd(record.cost),
    }
}
