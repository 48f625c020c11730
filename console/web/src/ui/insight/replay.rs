//! One session, as the conversation that it was.

use askama::Template;
use penstock_ledger::{Dimension, Grouping};
use penstock_record::Record;

use super::address::Address;
use super::conversation::Conversation;
use super::figures::{count, counted, micros, millis, usd, when};
use super::lens::{Lens, Shown};
use super::listing;
use super::table::{Cell, Pager, Tiles};
use crate::failure::Failure;
use crate::input::Id;

/// Each may have megabytes of bodies.
const PAGE: usize = 25;

#[derive(Template)]
#[template(path = "insight/replay.html")]
struct Replay<'a> {
    id: &'a str,
    name: &'a str,
    user: Cell,
    tiles: Tiles,
    entries: Vec<Entry<'a>>,
    has_bodies: bool,
    pager: Pager,
}

struct Entry<'a> {
    time: Cell,
    status: Cell,
    facts: String,
    error: &'a str,
    conversation: Conversation,
}

pub async fn page(Id(id): Id, lens: Lens) -> Shown {
    let (at, store, offset) = (&lens.at, &lens.reader.store, lens.offset);
    let id = Some(at.get("id"))
        .filter(|given| id == "-" && !given.is_empty())
        .unwrap_or(&id);
    let (filter, whole) = (
        lens.reader.scope().with(Dimension::Session, Some(id)),
        Grouping::default(),
    );
    let (mut sums, mut records) = tokio::try_join!(
        store.totals(&filter, &whole),
        store.oldest(&filter, offset, PAGE + 1)
    )?;
    let totals = sums
        .pop()
        .filter(|_| !id.is_empty())
        .ok_or_else(|| Failure::missing("session"))?
        .totals;
    let pager = Pager::by_offset(at, &mut records, offset, PAGE);
    let first = |text: fn(&Record) -> &String| {
        records
            .iter()
            .map(text)
            .find(|it| !it.is_empty())
            .map_or("", |it| it)
    };
    let tokens = format!(
        "{} in, {} out",
        count(totals.input_tokens),
        count(totals.output_tokens)
    );
    let page = Replay {
        id,
        name: first(|it| &it.detail.session_name),
        user: listing::user(at, first(|it| &it.user)),
        tiles: Tiles(vec![
            (
                "Requests",
                count(totals.requests),
                format!("{} failed", count(totals.errors)),
            ),
            (
                "Lasted",
                millis((totals.last - totals.first) as f64),
                format!("From {} UTC", when(totals.first)),
            ),
            ("Tokens", count(totals.tokens()), tokens),
            ("Cost", usd(totals.cost), String::new()),
        ]),
        entries: (offset..)
            .zip(&records)
            .map(|(number, record)| entry(at, record, number == 0))
            .collect(),
        has_bodies: records.iter().any(|record| record.bodies.is_some()),
        pager,
    };
    lens.show_timeless("Session", &page)
}

fn entry<'a>(at: &Address, record: &'a Record, is_first: bool) -> Entry<'a> {
    let tokens = counted(
        record.input_tokens.saturating_add(record.output_tokens),
        "token",
    );
    let (latency, cost) = (
        micros(record.latency),
        if record.detail.unpriced {
            String::new()
        } else {
            usd(record.cost)
        },
    );
    let facts = [
        &record.detail.session_path,
        &record.model,
        &record.provider,
        &latency,
        &tokens,
        &cost,
    ];
    let told = if is_first {
        Conversation::whole
    } else {
        Conversation::news
    };
    Entry {
        time: listing::time(at, record),
        status: listing::status(record),
        facts: facts
            .map(String::as_str)
            .into_iter()
            .filter(|it| !it.is_empty())
            .collect::<Vec<_>>()
            .join(" · "),
        error: &record.detail.error,
        conversation: record.bodies.as_deref().map(told).unwrap_or_default(),
    }
}
