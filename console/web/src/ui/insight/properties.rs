//! Traffic by the values of one property.

use askama::Template;
use penstock_ledger::{Dimension, Group, Grouping};

use super::figures::{error_rate, millis};
use super::log_view::LogView;
use super::table::{Cell, Pager, Tab, Table, Tabs};
use crate::ui::PageResult;

/// How many of the commonest names are offered. Any other can be named in the URL.
const MAX_NAMES: usize = 40;

#[derive(Template)]
#[template(path = "insight/properties.html")]
struct PropertiesPage {
    names: Tabs,
    table: Table,
    pager: Pager,
}

const COLUMNS: [&str; 7] = [
    "Value",
    "Requests",
    "Errors",
    "Mean latency",
    "Tokens",
    "Spend",
    "Share of spend",
];

pub async fn page(mut view: LogView) -> PageResult {
    view.limit_scan().await?;
    let url = &view.url;
    let store = &view.reader.store;
    let names = store.property_names(&view.filter, MAX_NAMES).await?;
    let chosen = match url.get("name") {
        "" => names.first().map_or("", String::as_str),
        name => name,
    };

    let by_value = Grouping {
        by: Some(Dimension::Property(chosen.into())),
        ..Grouping::default()
    };
    let ((values, pager), overall) = tokio::try_join!(view.page_of(by_value), view.totals())?;
    let rows = values.iter().map(|Group { value, totals, .. }| {
        let property = format!("{chosen}:{value}");
        let link_to = |path| url.with_same_filters(path).with("property", &property);
        [
            Cell::text(value).link(link_to("/ui")),
            Cell::count(totals.requests).link(link_to("/ui/requests")),
            Cell::number(error_rate(totals)),
            Cell::number(millis(totals.mean_latency())),
            Cell::count(totals.tokens()),
            Cell::usd(totals.cost),
            Cell::share(totals.cost, overall.cost),
        ]
    });

    let tabs = names.iter().map(|name| Tab {
        text: name.clone(),
        url: url.with("name", name),
        is_current: name == chosen,
    });
    let page = PropertiesPage {
        names: Tabs {
            label: "Property",
            links: tabs.collect(),
        },
        table: Table::new(chosen, COLUMNS, rows),
        pager,
    };
    view.show("Properties", &page)
}
