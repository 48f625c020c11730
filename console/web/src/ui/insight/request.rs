//! One request in full.

use std::collections::BTreeMap;

use askama::Template;
use penstock_record::{Record, Source};

use super::conversation::{Conversation, clipped};
use super::figures::{NONE, count, dated, micros, short, usd};
use super::guardrails::add_finding;
use super::listing;
use super::log_view::LogView;
use super::page_url::PageUrl;
use super::table::{Cell, Segment, Table, Tile, Tiles};
use crate::failure::Failure;
use crate::input::Id;
use crate::ui::PageResult;

/// The most characters of each body.
const MAX_BODY_CHARS: usize = 200_000;

#[derive(Template)]
#[template(path = "insight/request.html")]
struct RequestPage<'a> {
    record: &'a Record,
    status: Cell,
    tiles: Tiles,
    conversation: Conversation,
    /// The title, the headers and the text of each body.
    bodies: Vec<(&'static str, &'a BTreeMap<String, String>, String)>,
    tables: [(&'static str, Table); 4],
    lists: [(&'static str, Vec<(&'a str, Cell)>); 2],
}

pub async fn page(Id(id): Id, view: LogView) -> PageResult {
    let found = view.reader.store.get(&view.reader.scope(), &id).await?;
    let record = &found.ok_or_else(|| Failure::missing("request"))?;

    let mut conversation = Conversation::default();
    let mut bodies = Vec::new();
    if let Some(captured) = record.bodies.as_deref() {
        conversation = Conversation::whole(captured);
        let request = clipped(&captured.request, MAX_BODY_CHARS);
        let reply = clipped(&captured.response, MAX_BODY_CHARS);
        bodies.push(("Request", &captured.request_headers, request));
        bodies.push(("Reply", &captured.response_headers, reply));
    }

    let page = RequestPage {
        record,
        status: listing::status(record),
        tiles: tiles(record),
        conversation,
        bodies,
        tables: [
            ("Attempts", attempts(record)),
            ("Stages", stages(record)),
            ("Guardrails", findings(record)),
            ("Feedback", feedback(record)),
        ],
        lists: [
            ("Details", facts(&view.url, record)),
            ("Properties", properties(&view.url, record)),
        ],
    };
    view.show_without_period("Request", &page)
}

/// Lists the request's properties, each with a link to the requests that share it.
fn properties<'a>(url: &PageUrl, record: &'a Record) -> Vec<(&'a str, Cell)> {
    let requests = url.with_same_project("/ui/requests");
    let mut properties = Vec::new();
    for (name, value) in &record.properties {
        let link = requests.with("property", &format!("{name}:{value}"));
        properties.push((name.as_str(), Cell::text(value).link(link)));
    }
    properties
}

fn tiles(record: &Record) -> Tiles {
    let detail = &record.detail;
    let mention = |tokens, what| match tokens {
        0 => String::new(),
        _ => format!("{} {what}. ", count(tokens)),
    };
    let cache_reads = mention(record.cached_tokens, "read from the provider's cache");
    let cache_writes = mention(detail.cache_write_tokens, "written to it");
    let reasoning = mention(detail.reasoning_tokens, "of reasoning");
    let first_token = match record.ttft {
        0 => String::new(),
        ttft => format!("The reply began after {}", micros(ttft)),
    };
    Tiles(vec![
        Tile::new("Latency", micros(record.latency), first_token),
        Tile::new(
            "Input tokens",
            count(record.input_tokens),
            cache_reads + &cache_writes,
        ),
        Tile::new("Output tokens", count(record.output_tokens), reasoning),
        cost_tile(record),
    ])
}

fn cost_tile(record: &Record) -> Tile {
    if record.detail.unpriced {
        return Tile::new("Cost", NONE.into(), "The model has no price".into());
    }
    let note = if record.estimated {
        "An estimate".into()
    } else if record.saved > 0 {
        format!("The cache saved {}", usd(record.saved))
    } else {
        String::new()
    };
    Tile::new("Cost", usd(record.cost), note)
}

/// Lists what is known of the request, and leaves out what is empty.
fn facts<'a>(url: &PageUrl, record: &'a Record) -> Vec<(&'a str, Cell)> {
    let detail = &record.detail;
    let requests = url.with_same_project("/ui/requests");
    let filter_link = |name, value: &str| Cell::text(value).link(requests.with(name, value));
    let source = match detail.source {
        Source::Proxy => "",
        Source::Ingest => "The ingest API",
        Source::Otlp => "OTLP",
    };
    let similarity = detail
        .similarity
        .map(|score| format!("similarity {}", short(score.into())));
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
        ("Route", filter_link("route", &record.route)),
        ("Variant", filter_link("variant", &record.variant)),
        ("Provider", filter_link("provider", &record.provider)),
        ("Model", filter_link("model", &record.model)),
        (
            "Streamed",
            Cell::text(if detail.streamed { "Yes" } else { "" }),
        ),
        (
            "Cache",
            Cell::text(&*detail.cache).note(similarity.unwrap_or_default()),
        ),
        ("Project", Cell::text(&record.project)),
        (
            "Environment",
            filter_link("environment", &record.environment),
        ),
        ("Key", filter_link("key", &record.key)),
        (
            "User",
            listing::user(&url.with_same_project("/ui"), &record.user),
        ),
        (
            "Session",
            Cell::text(&record.session).link(url.session(&record.session)),
        ),
        ("Release", filter_link("release", &record.release)),
        ("Trace group", filter_link("trace_group_id", &record.group)),
        ("Thread", filter_link("thread_id", &record.thread)),
        ("Run", filter_link("run_id", &record.run)),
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

/// Draws where a span of microseconds lies within the whole request.
fn band(record: &Record, class: &'static str, start: u64, length: u64) -> Cell {
    // The shortest span stays visible, even at the very end.
    const MIN_LENGTH: f64 = 0.6;
    let percent = |time: u64| time as f64 * 100.0 / record.latency.max(1) as f64;
    Cell::band(vec![Segment {
        class,
        start: percent(start).min(100.0 - MIN_LENGTH),
        length: percent(length).max(MIN_LENGTH),
    }])
}

fn attempts(record: &Record) -> Table {
    let rows = record.detail.attempts.iter().map(|attempt| {
        let is_ok = attempt.outcome == "ok";
        let tone = if is_ok { "good" } else { "bad" };
        let class = if is_ok { "c0" } else { "alarm" };
        let status = if attempt.status > 0 {
            attempt.status.to_string()
        } else {
            String::new()
        };
        [
            Cell::text(&attempt.provider).note(&attempt.model),
            Cell::default().badge(tone, format!("{status} {}", attempt.outcome).trim()),
            Cell::number(micros(attempt.latency_us)),
            band(record, class, attempt.start_us, attempt.latency_us),
        ]
    });
    Table::new("Attempts", ["Target", "Outcome", "Took", "When"], rows)
}

fn stages(record: &Record) -> Table {
    let mut rows = Vec::new();
    let mut start = 0;
    for (name, length) in &record.detail.stages {
        let is_upstream = matches!(&**name, "dispatch" | "stream");
        let class = if is_upstream { "c0" } else { "c1" };
        rows.push([
            Cell::text(&**name),
            Cell::number(micros(start)),
            Cell::number(micros(*length)),
            band(record, class, start, *length),
        ]);
        start = start.saturating_add(*length);
    }
    let columns = ["Stage", "Starts", "Took", "When"];
    Table::new("Stages", columns, rows.into_iter())
}

fn findings(record: &Record) -> Table {
    let rows = record.detail.findings.iter().map(|finding| {
        [
            add_finding(Cell::default(), finding),
            Cell::text(&finding.note),
        ]
    });
    Table::new("Guardrails", ["Event", "Found"], rows)
}

fn feedback(record: &Record) -> Table {
    let rows = record.detail.feedback.iter();
    let rows = rows.map(|feedback| {
        [
            Cell::text(&feedback.name),
            Cell::number(format!("{:.2}", feedback.score)),
            Cell::text(&feedback.comment),
        ]
    });
    Table::new("Feedback", ["Name", "Score", "Comment"], rows)
}
