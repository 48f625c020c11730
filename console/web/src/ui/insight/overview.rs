//! Traffic, errors, latency, spend and savings, of everything or of what the filters choose.

use askama::Template;
use penstock_ledger::{Dimension, Group, Totals};

use super::chart::{Axis, Chart, Unit};
use super::figures::{count, counted, error_rate, latency_at, percent, share, short, usd};
use super::log_view::{LogView, group_values};
use super::page_url::PageUrl;
use super::table::{Cell, Table, Tile, Tiles};
use crate::ui::PageResult;

const MAX_ROWS: usize = 8;

#[derive(Template)]
#[template(path = "insight/overview.html")]
struct OverviewPage<'a> {
    url: &'a PageUrl,
    tiles: Tiles,
    charts: [Chart; 4],
    tables: [(&'static str, Table); 2],
}

/// What the second table divides the spend by.
struct Spender {
    dimension: Dimension,
    title: &'static str,
    column: &'static str,
    /// The parameter that filters by it.
    parameter: &'static str,
}

const BY_KEY: Spender = Spender {
    dimension: Dimension::Key,
    title: "Keys",
    column: "Key",
    parameter: "key",
};
const BY_PROJECT: Spender = Spender {
    dimension: Dimension::Project,
    title: "Projects",
    column: "Project",
    parameter: "project",
};

pub async fn page(mut view: LogView) -> PageResult {
    view.limit_scan_unless_rolled_up().await?;
    let spender = if view.reader.caller.is_confined {
        BY_KEY
    } else {
        BY_PROJECT
    };
    let model = Dimension::Composite(&[Dimension::Provider, Dimension::Model]);
    // The tables leave out the group that has no name, so each reads one more than it shows.
    let (steps, models, spenders) = tokio::try_join!(
        view.series(),
        view.totals_by(model, MAX_ROWS + 1),
        view.totals_by(spender.dimension.clone(), MAX_ROWS + 1),
    )?;
    let overall: Totals = steps.iter().map(|step| &step.totals).sum();
    if overall.requests == 0 {
        return view.show_empty("Overview");
    }

    let url = &view.url;
    let page = OverviewPage {
        url,
        tiles: tiles(&overall),
        charts: charts(&Axis::of(view.period), &steps),
        tables: [
            ("Models", by_model(url, &models, &overall)),
            (
                spender.title,
                by_spender(url, &spender, &spenders, &overall),
            ),
        ],
    };
    view.show("Overview", &page)
}

fn tiles(overall: &Totals) -> Tiles {
    let tokens = format!(
        "{} tokens in, {} out",
        short(overall.input_tokens as f64),
        short(overall.output_tokens as f64)
    );
    let slowest = format!(
        "95%: {} · 99%: {}",
        latency_at(overall, 0.95),
        latency_at(overall, 0.99)
    );
    let basis = match overall.estimated {
        0 => format!("{} a request", usd(overall.cost / overall.requests)),
        estimated => format!("With estimates for {}", counted(estimated, "request")),
    };
    let saved = percent(share(
        overall.saved,
        overall.cost.saturating_add(overall.saved),
    ));
    Tiles(vec![
        Tile::new("Requests", count(overall.requests), tokens),
        Tile::new(
            "Errors",
            error_rate(overall),
            counted(overall.errors, "failed request"),
        ),
        Tile::new("Median latency", latency_at(overall, 0.5), slowest),
        Tile::new("Spend", usd(overall.cost), basis),
        Tile::new(
            "Saved by the cache",
            usd(overall.saved),
            format!("{saved} of the cost without it"),
        ),
    ])
}

fn charts(axis: &Axis, steps: &[Group]) -> [Chart; 4] {
    let sum = |name, class, figure: fn(&Totals) -> u64| {
        axis.series(name, class, steps, |totals| Some(figure(totals) as f64))
    };
    let answered = sum("Answered", "c0", |totals| totals.requests - totals.errors);
    let failed = sum("Failed", "alarm", |totals| totals.errors);
    let spent = sum("Spent", "c0", |totals| totals.cost);
    let saved = sum("Saved", "c1", |totals| totals.saved);
    let median = axis.series("Median", "c0", steps, |totals| totals.latency_at(0.5));
    let slow = axis.series("95%", "c2", steps, |totals| totals.latency_at(0.95));
    let failed_share = axis.series("Failed", "alarm", steps, |totals| {
        Some(share(totals.errors, totals.requests))
    });
    [
        axis.bars("Requests", Unit::Count, &[answered, failed]),
        axis.bars("Spend", Unit::Usd, &[spent, saved]),
        axis.lines("Latency", Unit::Millis, &[median, slow]),
        axis.lines("Error rate", Unit::Share, &[failed_share]),
    ]
}

fn row(name: Cell, totals: &Totals, overall: &Totals) -> [Cell; 5] {
    let errors = Cell::number(error_rate(totals));
    [
        name,
        Cell::count(totals.requests),
        errors,
        Cell::usd(totals.cost),
        Cell::share(totals.cost, overall.cost),
    ]
}

fn by_model(url: &PageUrl, groups: &[Group], overall: &Totals) -> Table {
    let mut rows = Vec::new();
    for group in groups {
        let [provider, model] = group_values(group);
        if !provider.is_empty() {
            let link = url.with("provider", provider).with("model", model);
            let name = Cell::text(model).note(provider).link(link);
            rows.push(row(name, &group.totals, overall));
        }
    }
    Table::new("Models", columns("Model"), rows.into_iter().take(MAX_ROWS))
}

fn columns(first: &'static str) -> [&'static str; 5] {
    [first, "Requests", "Errors", "Spend", "Share of spend"]
}

fn by_spender(url: &PageUrl, spender: &Spender, groups: &[Group], overall: &Totals) -> Table {
    let named = groups.iter().filter(|group| !group.value.is_empty());
    let rows = named.take(MAX_ROWS).map(|group| {
        let name = Cell::text(&group.value).link(url.with(spender.parameter, &group.value));
        row(name, &group.totals, overall)
    });
    Table::new(spender.title, columns(spender.column), rows)
}
