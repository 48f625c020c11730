//! Traffic by the values of one property.

use askama::Template;
use penstock_ledger::{Dimension, Group, Grouping};

use super::figures::{error_rate, millis};
use super::lens::{Lens, Shown};
use super::table::{Cell, Pager, Table, Tabs};

/// The commonest are offered. Any other can be named in the address.
const MAX_NAMES: usize = 40;

#[derive(Template)]
#[template(path = "insight/properties.html")]
struct Properties {
    names: Tabs,
    table: Table,
    pager: Pager,
}

pub async fn page(mut lens: Lens) -> Shown {
    lens.bound().await?;
    let (at, names) = (
        &lens.at,
        lens.reader
            .store
            .property_names(&lens.filter, MAX_NAMES)
            .await?,
    );
    let name = Some(at.get("name"))
        .filter(|it| !it.is_empty())
        .or(names.first().map(String::as_str))
        .unwrap_or("");
    let by_value = Grouping {
        by: Some(Dimension::Property(name.into())),
        ..Grouping::default()
    };
    let ((values, pager), whole) = tokio::try_join!(lens.page_of(by_value), lens.whole())?;
    let rows = values.iter().map(|Group { value, totals, .. }| {
        let about = |path| at.on(path).with("property", &format!("{name}:{value}"));
        [
            Cell::text(value).link(about("/ui")),
            Cell::count(totals.requests).link(about("/ui/requests")),
            Cell::number(error_rate(totals)),
            Cell::number(millis(totals.mean_latency())),
            Cell::count(totals.tokens()),
            Cell::usd(totals.cost),
            Cell::share(totals.cost, whole.cost),
        ]
    });
    let heads = [
        "Value",
        "Requests",
        "Errors",
        "Mean latency",
        "Tokens",
        "Spend",
        "Share of spend",
    ];
    let links = names
        .iter()
        .map(|it| (it.clone(), at.with("name", it), it == name))
        .collect();
    let page = Properties {
        names: Tabs {
            label: "Property",
            links,
        },
        table: Table::new(name, heads, rows),
        pager,
    };
    lens.show("Properties", &page)
}
