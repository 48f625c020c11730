//! What the guards did, and how they are set.

use askama::Template;
use penstock_ledger::{DetailCondition, Dimension, Grouping, GuardOutcome};
use penstock_record::{Finding, Record};
use penstock_snapshot::{PiiMode, Policy};

use super::chart::{Axis, Chart, Unit};
use super::figures::{count, counted};
use super::listing::{self, Listing};
use super::log_view::LogView;
use super::page_url::PageUrl;
use super::table::{Cell, Pager, Tab, Table, Tabs, Tile, Tiles};
use crate::ui::PageResult;

/// How the page presents one outcome of a guard.
struct OutcomeStyle {
    outcome: GuardOutcome,
    name: &'static str,
    /// The CSS class that colours it in the chart.
    class: &'static str,
    meaning: &'static str,
}

const OUTCOMES: [OutcomeStyle; 3] = [
    OutcomeStyle {
        outcome: GuardOutcome::Blocked,
        name: "Blocked",
        class: "alarm",
        meaning: "Refused before any provider saw them",
    },
    OutcomeStyle {
        outcome: GuardOutcome::Flagged,
        name: "Flagged",
        class: "c2",
        meaning: "Let through, suspect or unchecked",
    },
    OutcomeStyle {
        outcome: GuardOutcome::Redacted,
        name: "Redacted",
        class: "c0",
        meaning: "For the provider, or for the log",
    },
];

#[derive(Template)]
#[template(path = "insight/guardrails.html")]
struct GuardrailsPage {
    tiles: Tiles,
    chart: Option<Chart>,
    /// How the guards are set. Only the Gateway's own organisation sees that.
    settings: Option<[(&'static str, String); 3]>,
    tabs: Tabs,
    table: Table,
    pager: Pager,
}

pub async fn page(mut view: LogView) -> PageResult {
    // The list pages through the whole period, so its filter is taken before the scan is limited.
    let mut listed = view.filter.clone();
    listed.details.push(DetailCondition::Guarded(None));
    view.limit_scan().await?;
    // The figures count every outcome, whichever tab is chosen.
    let mut charted = view.filter.clone();
    charted.details = vec![DetailCondition::Guarded(None)];

    let over_time = Grouping {
        by: Some(Dimension::GuardOutcome),
        step: Some(view.period.step()),
        ..Grouping::default()
    };
    let (listing, groups) = tokio::join!(
        Listing::read(&view, &listed),
        view.groups(&charted, &over_time)
    );
    let Listing { records, pager } = listing?;
    let groups = groups?;

    let axis = Axis::of(view.period);
    let mut tiles = Vec::new();
    let mut series = Vec::new();
    for style in &OUTCOMES {
        let steps = groups
            .iter()
            .filter(|group| group.value == style.outcome.name());
        let total = steps.clone().map(|step| step.totals.requests).sum();
        tiles.push(Tile::new(style.name, count(total), style.meaning.into()));
        series.push(axis.series(style.name, style.class, steps, |totals| {
            Some(totals.requests as f64)
        }));
    }

    let caller = view.caller();
    let columns = ["Time (UTC)", "Event", "Found", "Project", "Key", "User"];
    let rows = records.iter().map(|record| row(&view.url, record));
    let page = GuardrailsPage {
        tiles: Tiles(tiles),
        chart: (!groups.is_empty())
            .then(|| axis.bars("Requests with an event", Unit::Count, &series)),
        settings: caller
            .is_own_org()
            .then(|| settings(&caller.routing().policy)),
        tabs: tabs(&view.url),
        table: Table::new("Events", columns, rows),
        pager,
    };
    view.show("Guardrails", &page)
}

fn tabs(url: &PageUrl) -> Tabs {
    let tab = |text: &str, value: &str| Tab {
        text: text.into(),
        url: url.with("guard", value),
        is_current: url.get("guard") == value,
    };
    let mut links = vec![tab("All", "")];
    for style in &OUTCOMES {
        links.push(tab(style.name, style.outcome.name()));
    }
    Tabs {
        label: "Kind of event",
        links,
    }
}

/// Adds a badge to a cell, which names a guard and what it did.
pub fn add_finding(cell: Cell, finding: &Finding) -> Cell {
    let tone = match GuardOutcome::of(&finding.action) {
        Some(GuardOutcome::Blocked) => "bad",
        Some(GuardOutcome::Flagged) => "warn",
        Some(GuardOutcome::Redacted) => "",
        None => "good",
    };
    let action = finding.action.replace('_', " ");
    cell.badge(tone, format!("{}: {action}", finding.guard))
}

fn row(url: &PageUrl, record: &Record) -> [Cell; 6] {
    let mut events = Cell::default();
    let mut notes = Vec::new();
    for finding in &record.detail.findings {
        if GuardOutcome::of(&finding.action).is_some() {
            events = add_finding(events, finding);
            notes.push(finding.note.as_str());
        }
    }
    [
        listing::time(url, record),
        events,
        Cell::text(notes.join("; ")),
        Cell::text(&record.project),
        Cell::text(&record.key),
        listing::user(url, &record.user),
    ]
}

/// Describes how each guard is set. The blocklist's terms are counted, and never shown.
fn settings(policy: &Policy) -> [(&'static str, String); 3] {
    // A log that keeps bodies redacts them unless the policy says otherwise.
    let default_mode = policy.logging.capture.map(|_| PiiMode::RedactStorage);
    let mut personal_data = String::from(match policy.pii.mode.or(default_mode) {
        None | Some(PiiMode::Disabled) => "Off",
        Some(PiiMode::RedactStorage) => "Redacted in the log",
        Some(PiiMode::RedactUpstream) => "Redacted for providers and in the log",
        Some(PiiMode::Block) => "Blocked",
    });
    if !policy.pii.scopes.is_empty() {
        personal_data += ", unless a scope says otherwise";
    }

    let blocklist = match policy.firewall.blocklist.len() {
        0 => "Off".into(),
        terms => counted(terms as u64, "term"),
    };
    let classifier = match &policy.firewall.classifier {
        Some(classifier) => {
            let function = &classifier.function;
            let action = if classifier.blocks { "blocks" } else { "flags" };
            let threshold = f64::from(classifier.threshold) / 1e6;
            format!("Function {function} {action} from a score of {threshold}")
        }
        None => "Off".into(),
    };
    [
        ("Personal data", personal_data),
        ("Blocklist", blocklist),
        ("Classifier", classifier),
    ]
}
