//! End users, by what they spend or by how active they are.

use penstock_ledger::{Dimension, Grouping, Ranking};

use super::figures::{error_rate, when};
use super::filter_form::FilterForm;
use super::listing;
use super::log_view::LogView;
use super::requests::ListPage;
use super::table::{Cell, Table};
use crate::failure::Failure;
use crate::ui::PageResult;

/// An order in which the table can be sorted.
struct SortOrder {
    /// The value of the parameter `sort`.
    parameter: &'static str,
    ranking: Ranking,
    column: &'static str,
}

const ORDERS: [SortOrder; 4] = [
    SortOrder {
        parameter: "",
        ranking: Ranking::Cost,
        column: "Spend",
    },
    SortOrder {
        parameter: "requests",
        ranking: Ranking::Requests,
        column: "Requests",
    },
    SortOrder {
        parameter: "tokens",
        ranking: Ranking::Tokens,
        column: "Tokens",
    },
    SortOrder {
        parameter: "recent",
        ranking: Ranking::Recency,
        column: "Last seen (UTC)",
    },
];
const COLUMNS: [&str; 8] = [
    "User",
    "Requests",
    "Sessions",
    "Errors",
    "Tokens",
    "Spend",
    "Share of spend",
    "Last seen (UTC)",
];
const ADVICE: &str = "No users here. Send the header x-penstock-user-id, or the body's user, \
    and this page shows what each of your users spends.";

pub async fn page(mut view: LogView) -> PageResult {
    let sort = view.url.get("sort");
    let Some(order) = ORDERS.iter().find(|order| order.parameter == sort) else {
        return Err(Failure::invalid(
            "sort",
            "must be requests, tokens or recent",
        ));
    };
    let ranking = order.ranking;
    view.limit_scan().await?;

    let by_user = Grouping {
        by: Some(Dimension::User),
        ranking,
        ..Grouping::default()
    };
    let ((users, pager), overall) = tokio::try_join!(view.page_of(by_user), view.totals())?;
    let ids: Vec<&str> = users.iter().map(|user| &*user.value).collect();
    let store = &view.reader.store;
    let session_counts = store
        .count_values(&view.filter, &Dimension::User, &ids, &Dimension::Session)
        .await?;

    let url = &view.url;
    let rows = users.iter().map(|user| {
        let id = &user.value;
        let totals = &user.totals;
        let link_to = |path| url.with_same_filters(path).with("user_id", id);
        let sessions = session_counts.get(id).copied().unwrap_or(0);
        [
            listing::user(url, id),
            Cell::count(totals.requests).link(link_to("/ui/requests")),
            Cell::count(sessions).link(link_to("/ui/sessions")),
            Cell::number(error_rate(totals)),
            Cell::count(totals.tokens()),
            Cell::usd(totals.cost),
            Cell::share(totals.cost, overall.cost),
            Cell::text(when(totals.last)),
        ]
    });
    let mut table = Table::new("Users", COLUMNS, rows);
    for head in &mut table.heads {
        if let Some(order) = ORDERS.iter().find(|order| order.column == head.text) {
            head.sorting = Some((url.with("sort", order.parameter), order.ranking == ranking));
        }
    }

    let form = FilterForm::new(url, &["user_id", "model", "property", "from", "to"]);
    let page = ListPage {
        form,
        table,
        pager,
        advice: ADVICE,
    };
    view.show("Users", &page)
}
