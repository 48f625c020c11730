//! One session, as the conversation that it was.

use askama::Template;
use penstock_ledger::{Dimension, Grouping, Totals};
use penstock_record::Record;

use super::conversation::Conversation;
use super::figures::{count, counted, micros, millis, usd, when};
use super::listing;
use super::log_view::LogView;
use super::page_url::PageUrl;
use super::table::{Cell, Pager, Tile, Tiles};
use crate::failure::Failure;
use crate::input::Id;
use crate::ui::PageResult;

/// A page is short, since each request may have megabytes of bodies.
const PAGE_SIZE: usize = 25;

#[derive(Template)]
#[template(path = "insight/replay.html")]
struct ReplayPage<'a> {
    id: &'a str,
    name: &'a str,
    user: Cell,
    tiles: Tiles,
    entries: Vec<ReplayedCall<'a>>,
    has_bodies: bool,
    pager: Pager,
}

struct ReplayedCall<'a> {
    time: Cell,
    status: Cell,
    facts: String,
    error: &'a str,
    conversation: Conversation,
}

pub async fn page(Id(in_path): Id, view: LogView) -> PageResult {
    let url = &view.url;
    // An id that cannot stand in a path comes as a parameter; see `PageUrl::session`.
    let id = if in_path == "-" && url.has("id") {
        url.get("id")
    } else {
        &in_path
    };

    let store = &view.reader.store;
    let filter = view.reader.scope().with(Dimension::Session, Some(id));
    let ungrouped = Grouping::default();
    let (mut groups, mut records) = tokio::try_join!(
        store.totals(&filter, &ungrouped),
        store.oldest(&filter, view.offset, PAGE_SIZE + 1)
    )?;
    let session = match groups.pop() {
        Some(session) if !id.is_empty() => session,
        _ => return Err(Failure::missing("session")),
    };
    let pager = Pager::by_offset(url, &mut records, view.offset, PAGE_SIZE);

    let mut entries = Vec::new();
    for (number, record) in (view.offset..).zip(&records) {
        entries.push(replayed_call(url, record, number == 0));
    }
    let page = ReplayPage {
        id,
        name: first_given(&records, |record| &record.detail.session_name),
        user: listing::user(url, first_given(&records, |record| &record.user)),
        tiles: tiles(&session.totals),
        entries,
        has_bodies: records.iter().any(|record| record.bodies.is_some()),
        pager,
    };
    view.show_without_period("Session", &page)
}

/// Returns a field of the first record that has it.
fn first_given(records: &[Record], field: fn(&Record) -> &String) -> &str {
    let given = records.iter().map(field).find(|text| !text.is_empty());
    given.map_or("", String::as_str)
}

fn tiles(totals: &Totals) -> Tiles {
    let failed = format!("{} failed", count(totals.errors));
    let lasted = millis((totals.last - totals.first) as f64);
    let tokens = format!(
        "{} in, {} out",
        count(totals.input_tokens),
        count(totals.output_tokens)
    );
    Tiles(vec![
        Tile::new("Requests", count(totals.requests), failed),
        Tile::new("Lasted", lasted, format!("From {} UTC", when(totals.first))),
        Tile::new("Tokens", count(totals.tokens()), tokens),
        Tile::new("Cost", usd(totals.cost), String::new()),
    ])
}

fn replayed_call<'a>(url: &PageUrl, record: &'a Record, is_first: bool) -> ReplayedCall<'a> {
    let tokens = record.input_tokens.saturating_add(record.output_tokens);
    let mut facts = vec![
        record.detail.session_path.clone(),
        record.model.clone(),
        record.provider.clone(),
        micros(record.latency),
        counted(tokens, "token"),
    ];
    if !record.detail.unpriced {
        facts.push(usd(record.cost));
    }
    facts.retain(|fact| !fact.is_empty());

    // Each call repeats the turns before it, so only the first is shown whole.
    let conversation = match record.bodies.as_deref() {
        Some(bodies) if is_first => Conversation::whole(bodies),
        Some(bodies) => Conversation::latest(bodies),
        None => Conversation::default(),
    };
    ReplayedCall {
        time: listing::time(url, record),
        status: listing::status(record),
        facts: facts.join(" · "),
        error: &record.detail.error,
        conversation,
    }
}
