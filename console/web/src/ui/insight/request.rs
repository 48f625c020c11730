//! One request in full.

use std::collections::BTreeMap;

use askama::Template;
use penstock_record::{Record, Source};

use super::address::Address;
use super::conversation::{Conversation, clipped};
use super::figures::{NONE, count, dated, micros, short, usd};
use super::guardrails::finding;
use super::lens::{Lens, Shown};
use super::listing;
use super::table::{Cell, Table, Tiles};
use crate::failure::Failure;
use crate::input::Id;

/// The most characters of each body.
const MAX_BODY: usize = 200_000;

#[derive(Template)]
#[template(path = "insight/request.html")]
struct Request<'a> {
    record: &'a Record,
    status: Cell,
    tiles: Tiles,
    conversation: Conversation,
    /// Each one's name, headers and text.
    bodies: Vec<(&'static str, &'a BTreeMap<String, String>, String)>,
    tables: [(&'static str, Table); 4],
    lists: [(&'static str, Vec<(&'a str, Cell)>); 2],
}

pub async fn page(Id(id): Id, lens: Lens) -> Shown {
    let found = lens.reader.store.get(&lens.reader.scope(), &id).await?;
    let (record, at) = (&found.ok_or_else(|| Failure::missing("request"))?, &lens.at);
    let bodies = record.bodies.iter().flat_map(|it| {
        [
            ("Request", &it.request_headers, &it.request),
            ("Reply", &it.response_headers, &it.response),
        ]
    });
    let properties = record.properties.iter().map(|(name, value)| {
        (
            name.as_str(),
            Cell::text(value).link(
                at.to("/ui/requests")
                    .with("property", &format!("{name}:{value}")),
            ),
        )
    });
    let page = Request {
        record,
        status: listing::status(record),
        tiles: tiles(record),
        conversation: record
            .bodies
            .as_deref()
            .map(Conversation::whole)
            .unwrap_or_default(),
        bodies: bodies
            .map(|(name, headers, text)| (name, headers, clipped(text, MAX_BODY)))
            .collect(),
        tables: [
            ("Attempts", attempts(record)),
            ("Stages", stages(record)),
            ("Guardrails", findings(record)),
            ("Feedback", feedback(record)),
        ],
        lists: [
            ("Details", facts(at, record)),
            ("Properties", properties.collect()),
        ],
    };
    lens.show_timeless("Request", &page)
}

fn tiles(record: &Record) -> Tiles {
    let detail = &record.detail;
    let some = |number, what| {
        if number > 0 {
            format!("{} {what}. ", count(number))
        } else {
            String::new()
        }
    };
    let started = if record.ttft > 0 {
        format!("The reply began after {}", micros(record.ttft))
    } else {
        String::new()
    };
    let input = some(record.cached_tokens, "read from the provider's cache")
        + &some(detail.cache_write_tokens, "written to it");
    let (cost, basis) = match record.saved {
        _ if detail.unpriced => (NONE.into(), "The model has no price".into()),
        _ if record.estimated => (usd(record.cost), "An estimate".into()),
        0 => (usd(record.cost), String::new()),
        saved => (usd(record.cost), format!("The cache saved {}", usd(saved))),
    };
    Tiles(vec![
        ("Latency", micros(record.latency), started),
        ("Input tokens", count(record.input_tokens), input),
        (
            "Output tokens",
            count(record.output_tokens),
            some(detail.reasoning_tokens, "of reasoning"),
        ),
        ("Cost", cost, basis),
    ])
}

fn facts<'a>(at: &Address, record: &'a Record) -> Vec<(&'a str, Cell)> {
    let detail = &record.detail;
    let alike = |name, value: &str| Cell::text(value).link(at.to("/ui/requests").with(name, value));
    let source = match detail.source {
        Source::Proxy => "",
        Source::Ingest => "The ingest API",
        Source::Otlp => "OTLP",
    };
    let similarity = detail
        .similarity
        .map(|it| format!("similarity {}", short(it.into())));
    let facts = [
        (
            "Time",
            Cell::text(dated(record.time, "%Y-%m-%d %H:%M:%S%.3f UTC")),
        ),
        (
            "Call",
            Cell::text(format!("{} {}", detail.method, detail.path).trim()),
        ),
        ("Reported through", Cell::text(source)),
        ("Asked for", Cell::text(&detail.requested_model)),
        ("Route", alike("route", &record.route)),
        ("Variant", alike("variant", &record.variant)),
        ("Provider", alike("provider", &record.provider)),
        ("Model", alike("model", &record.model)),
        (
            "Streamed",
            Cell::text(if detail.streamed { "Yes" } else { "" }),
        ),
        (
            "Cache",
            Cell::text(&*detail.cache).note(similarity.unwrap_or_default()),
        ),
        ("Project", Cell::text(&record.project)),
        ("Environment", alike("environment", &record.environment)),
        ("Key", alike("key", &record.key)),
        ("User", listing::user(&at.to("/ui"), &record.user)),
        (
            "Session",
            Cell::text(&record.session).link(at.session(&record.session)),
        ),
        ("Release", alike("release", &record.release)),
        ("Trace group", alike("trace_group_id", &record.group)),
        ("Thread", alike("thread_id", &record.thread)),
        ("Run", alike("run_id", &record.run)),
        (
            "Trace",
            Cell::text(record.span.split('-').next().unwrap_or_default()),
        ),
    ];
    facts
        .into_iter()
        .filter(|(_, value)| !value.is_empty())
        .collect()
}

/// Where something lies within the whole request.
fn band(record: &Record, ink: &'static str, start: u64, length: u64) -> Cell {
    let percent = |time: u64| time as f64 * 100.0 / record.latency.max(1) as f64;
    Cell::band(vec![(
        ink,
        percent(start).min(99.4),
        percent(length).max(0.6),
    )])
}

fn attempts(record: &Record) -> Table {
    let rows = record.detail.attempts.iter().map(|attempt| {
        let (tone, ink) = if attempt.outcome == "ok" {
            ("good", "c0")
        } else {
            ("bad", "alarm")
        };
        let status = if attempt.status > 0 {
            attempt.status.to_string()
        } else {
            String::new()
        };
        [
            Cell::text(&attempt.provider).note(&attempt.model),
            Cell::default().badge(tone, format!("{status} {}", attempt.outcome).trim()),
            Cell::number(micros(attempt.latency_us)),
            band(record, ink, attempt.start_us, attempt.latency_us),
        ]
    });
    Table::new("Attempts", ["Target", "Outcome", "Took", "When"], rows)
}

fn stages(record: &Record) -> Table {
    let rows = record
        .detail
        .stages
        .iter()
        .scan(0, |reached: &mut u64, (name, length)| {
            let start = std::mem::replace(reached, reached.saturating_add(*length));
            let ink = if matches!(&**name, "dispatch" | "stream") {
                "c0"
            } else {
                "c1"
            };
            let [starts, took] = [start, *length].map(|time| Cell::number(micros(time)));
            Some([
                Cell::text(&**name),
                starts,
                took,
                band(record, ink, start, *length),
            ])
        });
    Table::new("Stages", ["Stage", "Starts", "Took", "When"], rows)
}

fn findings(record: &Record) -> Table {
    let rows = record
        .detail
        .findings
        .iter()
        .map(|it| [finding(Cell::default(), it), Cell::text(&it.note)]);
    Table::new("Guardrails", ["Event", "Found"], rows)
}

fn feedback(record: &Record) -> Table {
    let rows = record.detail.feedback.iter();
    let rows = rows.map(|it| {
        [
            Cell::text(&it.name),
            Cell::number(format!("{:.2}", it.score)),
            Cell::text(&it.comment),
        ]
    });
    Table::new("Feedback", ["Name", "Score", "Comment"], rows)
}
