//! What the guards did, and how they are set.

use askama::Template;
use penstock_ledger::{DetailCondition, Dimension, Grouping, GuardOutcome};
use penstock_record::{Finding, Record};
use penstock_snapshot::{PiiMode, Policy};

use super::address::Address;
use super::chart::{Axis, Chart, Unit};
use super::figures::{count, counted};
use super::lens::{Lens, Shown};
use super::listing::{self, Listing};
use super::table::{Cell, Pager, Table, Tabs, Tiles};

/// Each with its name, its colour and what it means.
const VERDICTS: [(GuardOutcome, &str, &str, &str); 3] = [
    (
        GuardOutcome::Blocked,
        "Blocked",
        "alarm",
        "Refused before any provider saw them",
    ),
    (
        GuardOutcome::Flagged,
        "Flagged",
        "c2",
        "Let through, suspect or unchecked",
    ),
    (
        GuardOutcome::Redacted,
        "Redacted",
        "c0",
        "For the provider, or for the log",
    ),
];

#[derive(Template)]
#[template(path = "insight/guardrails.html")]
struct Guardrails {
    tiles: Tiles,
    chart: Option<Chart>,
    /// For the Gateway's own organisation.
    settings: Option<[(&'static str, String); 3]>,
    tabs: Tabs,
    table: Table,
    pager: Pager,
}

pub async fn page(mut lens: Lens) -> Shown {
    let mut events = lens.filter.clone();
    events.notes.push(DetailCondition::Guarded(None));
    lens.bound().await?;
    let mut counted = lens.filter.clone();
    counted.notes = vec![DetailCondition::Guarded(None)];
    let over_time = Grouping {
        by: Some(Dimension::GuardOutcome),
        step: Some(lens.period.step()),
        ..Grouping::default()
    };
    let (listing, groups) = tokio::join!(
        Listing::read(&lens, &events),
        lens.reader.store.totals(&counted, &over_time)
    );
    let (Listing { records, pager }, groups, at, axis) =
        (listing?, groups?, &lens.at, Axis::of(lens.period));

    let of = |verdict: GuardOutcome| {
        groups
            .iter()
            .filter(move |group| group.value == verdict.name())
    };
    let tiles = VERDICTS.map(|(verdict, name, _, meaning)| {
        (
            name,
            count(of(verdict).map(|group| group.totals.requests).sum()),
            meaning.to_owned(),
        )
    });
    let series = VERDICTS.map(|(verdict, name, ink, _)| {
        axis.series((name, ink), of(verdict), |it| Some(it.requests as f64))
    });
    let choices = [("", "All")]
        .into_iter()
        .chain(VERDICTS.map(|(verdict, name, ..)| (verdict.name(), name)));
    let links = choices
        .map(|(value, name)| {
            (
                name.into(),
                at.with("guard", value),
                at.get("guard") == value,
            )
        })
        .collect();
    let (caller, heads) = (
        &lens.reader.caller,
        ["Time (UTC)", "Event", "Found", "Project", "Key", "User"],
    );
    let page = Guardrails {
        tiles: Tiles(tiles.into()),
        chart: (!groups.is_empty())
            .then(|| axis.bars("Requests with an event", Unit::Count, &series)),
        settings: caller
            .is_own_org()
            .then(|| settings(&caller.routing().policy)),
        tabs: Tabs {
            label: "Kind of event",
            links,
        },
        table: Table::new(
            "Events",
            heads,
            records.iter().map(|record| row(at, record)),
        ),
        pager,
    };
    lens.show("Guardrails", &page)
}

/// Adds a badge for it.
pub fn finding(cell: Cell, finding: &Finding) -> Cell {
    let tone = GuardOutcome::of(&finding.action)
        .map_or("good", |verdict| ["bad", "warn", ""][verdict as usize]);
    cell.badge(
        tone,
        format!("{}: {}", finding.guard, finding.action.replace('_', " ")),
    )
}

fn row(at: &Address, record: &Record) -> [Cell; 6] {
    let events = record
        .detail
        .findings
        .iter()
        .filter(|it| GuardOutcome::of(&it.action).is_some());
    [
        listing::time(at, record),
        events.clone().fold(Cell::default(), finding),
        Cell::text(
            events
                .map(|it| it.note.as_str())
                .collect::<Vec<_>>()
                .join("; "),
        ),
        Cell::text(&record.project),
        Cell::text(&record.key),
        listing::user(at, &record.user),
    ]
}

/// The blocklist's terms are not told.
fn settings(policy: &Policy) -> [(&'static str, String); 3] {
    let pii = match policy
        .pii
        .mode
        .or(policy.logging.capture.map(|_| PiiMode::RedactStorage))
    {
        None | Some(PiiMode::Disabled) => "Off",
        Some(PiiMode::RedactStorage) => "Redacted in the log",
        Some(PiiMode::RedactUpstream) => "Redacted for providers and in the log",
        Some(PiiMode::Block) => "Blocked",
    };
    let scopes = if policy.pii.scopes.is_empty() {
        ""
    } else {
        ", unless a scope says otherwise"
    };
    let classifier = policy
        .firewall
        .classifier
        .as_ref()
        .map_or("Off".into(), |it| {
            let action = if it.blocks { "blocks" } else { "flags" };
            format!(
                "Function {} {action} from a score of {}",
                it.function,
                f64::from(it.threshold) / 1e6
            )
        });
    let terms = policy.firewall.blocklist.len() as u64;
    [
        ("Personal data", format!("{pii}{scopes}")),
        (
            "Blocklist",
            if terms == 0 {
                "Off".into()
            } else {
                counted(terms, "term")
            },
        ),
        ("Classifier", classifier),
    ]
}
