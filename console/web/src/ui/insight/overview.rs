//! Traffic, errors, latency, spend and savings, of everything or of what the filters choose.

use askama::Template;
use penstock_ledger::{Dimension, Group, Totals};

use super::address::Address;
use super::chart::{Axis, Chart, Unit};
use super::figures::{count, counted, error_rate, latency_at, percent, share, short, usd};
use super::lens::{Lens, Shown, parts};
use super::table::{Cell, Table, Tiles};

/// Rows in each table.
const TOP: usize = 8;

#[derive(Template)]
#[template(path = "insight/overview.html")]
struct Overview<'a> {
    at: &'a Address,
    tiles: Tiles,
    charts: [Chart; 4],
    tables: [(&'static str, Table); 2],
}

pub async fn page(mut lens: Lens) -> Shown {
    lens.bound_sums().await?;
    let spenders = if lens.reader.caller.is_confined {
        Dimension::Key
    } else {
        Dimension::Project
    };
    let (steps, models, spenders) = tokio::try_join!(
        async {
            Ok(lens
                .reader
                .store
                .series(&lens.filter, lens.period.step())
                .await?)
        },
        lens.sums(
            Dimension::Several(&[Dimension::Provider, Dimension::Model]),
            TOP + 1
        ),
        lens.sums(spenders, TOP + 1),
    )?;
    let whole: Totals = steps.iter().map(|step| &step.totals).sum();
    if whole.requests == 0 {
        return lens.show_nothing("Overview");
    }
    let tables = [
        ("Models", by_model(&lens.at, &models, &whole)),
        by_spender(&lens, &spenders, &whole),
    ];
    let charts = charts(&Axis::of(lens.period), &steps);
    lens.show(
        "Overview",
        &Overview {
            at: &lens.at,
            tiles: tiles(&whole),
            charts,
            tables,
        },
    )
}

fn tiles(whole: &Totals) -> Tiles {
    let tokens = format!(
        "{} tokens in, {} out",
        short(whole.input_tokens as f64),
        short(whole.output_tokens as f64)
    );
    let slowest = format!(
        "95%: {} · 99%: {}",
        latency_at(whole, 0.95),
        latency_at(whole, 0.99)
    );
    let basis = match whole.estimated {
        0 => format!("{} a request", usd(whole.cost / whole.requests)),
        estimated => format!("With estimates for {}", counted(estimated, "request")),
    };
    let saved = percent(share(whole.saved, whole.cost.saturating_add(whole.saved)));
    Tiles(vec![
        ("Requests", count(whole.requests), tokens),
        (
            "Errors",
            error_rate(whole),
            counted(whole.errors, "failed request"),
        ),
        ("Median latency", latency_at(whole, 0.5), slowest),
        ("Spend", usd(whole.cost), basis),
        (
            "Saved by the cache",
            usd(whole.saved),
            format!("{saved} of the cost without it"),
        ),
    ])
}

fn charts(axis: &Axis, steps: &[Group]) -> [Chart; 4] {
    let sum =
        |label, part: fn(&Totals) -> u64| axis.series(label, steps, |it| Some(part(it) as f64));
    let latency = |label, at: f64| axis.series(label, steps, |it| it.latency_at(at));
    let requests = [
        sum(("Answered", "c0"), |it| it.requests - it.errors),
        sum(("Failed", "alarm"), |it| it.errors),
    ];
    let errors = axis.series(("Failed", "alarm"), steps, |it| {
        Some(share(it.errors, it.requests))
    });
    [
        axis.bars("Requests", Unit::Count, &requests),
        axis.bars(
            "Spend",
            Unit::Usd,
            &[
                sum(("Spent", "c0"), |it| it.cost),
                sum(("Saved", "c1"), |it| it.saved),
            ],
        ),
        axis.lines(
            "Latency",
            Unit::Millis,
            &[latency(("Median", "c0"), 0.5), latency(("95%", "c2"), 0.95)],
        ),
        axis.lines("Error rate", Unit::Share, &[errors]),
    ]
}

fn row(name: Cell, totals: &Totals, whole: &Totals) -> [Cell; 5] {
    let errors = Cell::number(error_rate(totals));
    [
        name,
        Cell::count(totals.requests),
        errors,
        Cell::usd(totals.cost),
        Cell::share(totals.cost, whole.cost),
    ]
}

fn by_model(at: &Address, groups: &[Group], whole: &Totals) -> Table {
    let named = groups.iter().map(|group| (parts(group), &group.totals));
    let rows = named
        .filter(|([provider, _], _)| !provider.is_empty())
        .take(TOP)
        .map(|([provider, model], totals)| {
            let name = Cell::text(model)
                .note(provider)
                .link(at.with("provider", provider).with("model", model));
            row(name, totals, whole)
        });
    Table::new(
        "Models",
        ["Model", "Requests", "Errors", "Spend", "Share of spend"],
        rows,
    )
}

fn by_spender(lens: &Lens, groups: &[Group], whole: &Totals) -> (&'static str, Table) {
    let (title, head, name) = if lens.reader.caller.is_confined {
        ("Keys", "Key", "key")
    } else {
        ("Projects", "Project", "project")
    };
    let rows = groups
        .iter()
        .filter(|group| !group.value.is_empty())
        .take(TOP);
    let rows = rows.map(|it| {
        row(
            Cell::text(&it.value).link(lens.at.with(name, &it.value)),
            &it.totals,
            whole,
        )
    });
    (
        title,
        Table::new(
            title,
            [head, "Requests", "Errors", "Spend", "Share of spend"],
            rows,
        ),
    )
}
