//! End users, by what they spend or by how active they are.

use penstock_ledger::{Dimension, Group, Grouping, Ranking};

use super::figures::{error_rate, when};
use super::form::Form;
use super::lens::{Lens, Shown};
use super::listing;
use super::requests::List;
use super::table::{Cell, Table};
use crate::failure::Failure;

/// Each value of `sort`, with its column.
const ORDERS: [(&str, Ranking, &str); 4] = [
    ("", Ranking::Cost, "Spend"),
    ("requests", Ranking::Requests, "Requests"),
    ("tokens", Ranking::Tokens, "Tokens"),
    ("recent", Ranking::Recency, "Last seen (UTC)"),
];
const ADVICE: &str = "No users here. Send the header x-penstock-user-id, or the body's user, \
    and this page shows what each of your users spends.";

pub async fn page(mut lens: Lens) -> Shown {
    let order = ORDERS
        .into_iter()
        .find(|(name, ..)| *name == lens.at.get("sort"));
    let (_, ranking, _) =
        order.ok_or_else(|| Failure::invalid("sort", "must be requests, tokens or recent"))?;
    lens.bound().await?;
    let (store, at, by) = (&lens.reader.store, &lens.at, Dimension::User);
    let ranked = Grouping {
        by: Some(by.clone()),
        ranking,
        ..Grouping::default()
    };
    let ((users, pager), whole) = tokio::try_join!(lens.page_of(ranked), lens.whole())?;
    let ids: Vec<_> = users.iter().map(|user| &*user.value).collect();
    let sessions = store
        .count_values(&lens.filter, &by, &ids, &Dimension::Session)
        .await?;
    let rows = users.iter().map(
        |Group {
             value: id, totals, ..
         }| {
            [
                listing::user(at, id),
                Cell::count(totals.requests).link(at.on("/ui/requests").with("user_id", id)),
                Cell::count(sessions.get(id).copied().unwrap_or(0))
                    .link(at.on("/ui/sessions").with("user_id", id)),
                Cell::number(error_rate(totals)),
                Cell::count(totals.tokens()),
                Cell::usd(totals.cost),
                Cell::share(totals.cost, whole.cost),
                Cell::text(when(totals.last)),
            ]
        },
    );
    let heads = [
        "User",
        "Requests",
        "Sessions",
        "Errors",
        "Tokens",
        "Spend",
        "Share of spend",
        "Last seen (UTC)",
    ];
    let mut table = Table::new("Users", heads, rows);
    for head in &mut table.heads {
        let order = ORDERS.into_iter().find(|(.., column)| *column == head.text);
        head.sorting = order.map(|(name, its, _)| (at.with("sort", name), its == ranking));
    }
    let form = Form::new(at, &["user_id", "model", "property", "from", "to"]);
    lens.show(
        "Users",
        &List {
            form,
            table,
            pager,
            advice: ADVICE,
        },
    )
}
