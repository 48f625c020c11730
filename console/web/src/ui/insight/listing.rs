//! A page of records, the newest first, however few of them pass the filter.

use penstock_ledger::Filter;
use penstock_record::Record;

use super::address::Address;
use super::figures::when;
use super::lens::Lens;
use super::table::{Cell, Pager};
use crate::failure::Failure;

const PAGE: usize = 50;

pub struct Listing {
    pub records: Vec<Record>,
    pub pager: Pager,
}

impl Listing {
    /// Where no index serves the filter, one page searches one stride of records, and the next goes on from there.
    pub async fn read(lens: &Lens, filter: &Filter) -> Result<Self, Failure> {
        let (store, at, mut filter) = (&lens.reader.store, &lens.at, filter.clone());
        let cursor = Some(at.get("cursor")).filter(|cursor| !cursor.is_empty());
        let unreadable = || Failure::invalid("cursor", "must be a request's id");
        let position = cursor
            .map(|id| Record::time_of(id).ok_or_else(unreadable))
            .transpose()?;
        let mut edge = None;
        if !filter.is_indexed() && !lens.reads_all {
            let mut rest = filter.clone();
            rest.until = position.into_iter().chain(filter.until).min();
            edge = store.scan_start(&rest).await?;
            filter.from = edge.or(filter.from);
        }
        let (mut records, mut pager) = (
            store.newest(&filter, cursor, PAGE + 1).await?,
            Pager::default(),
        );
        pager
            .links
            .extend(cursor.map(|_| ("Newest", at.with("cursor", ""))));
        if records.len() > PAGE {
            records.truncate(PAGE);
            pager
                .links
                .push(("Older", at.with("cursor", &records[PAGE - 1].id)));
        } else if let Some(edge) = edge {
            pager.note = format!("Searched back to {} UTC.", when(edge));
            pager.links.push((
                "Search further",
                at.with("cursor", &Record::id_at(edge, [0; 10])),
            ));
            pager
                .links
                .push(("Search the whole period", at.with("all", "true")));
        }
        Ok(Self { records, pager })
    }
}

pub fn time(at: &Address, record: &Record) -> Cell {
    Cell::text(when(record.time)).link(at.request(&record.id))
}

pub fn user(at: &Address, id: &str) -> Cell {
    Cell::text(id).link(at.on("/ui").with("user_id", id))
}

/// With why it failed, or that the cache answered.
pub fn status(record: &Record) -> Cell {
    let (status, outcome) = (record.status, &record.detail.outcome);
    let cell = match record.failed {
        true => Cell::default().badge("bad", format!("{status} {outcome}")),
        false if outcome == "cancelled" => {
            Cell::default().badge("warn", format!("{status} {outcome}"))
        }
        false => Cell::default().badge("good", status.to_string()),
    };
    match record.detail.attempts.len() {
        _ if record.detail.cache == "hit" => cell.badge("", "cached"),
        tries @ 2.. => cell.badge("warn", format!("{tries} attempts")),
        _ => cell,
    }
}

pub fn cost(record: &Record) -> Cell {
    match (record.detail.unpriced, record.estimated) {
        (true, _) => Cell::number("no price".into()),
        (_, true) => Cell::usd(record.cost).note("estimate"),
        _ => Cell::usd(record.cost),
    }
}
