//! Every budget and rate limit that a visitor may see, the fullest first.

use askama::Template;
use axum::extract::State;
use penstock_ledger::now;
use penstock_server::{Account, Standing};
use penstock_snapshot::Limit;

use super::figures::{count, millis, share, usd};
use super::lens::{Page, Shown};
use super::table::{Cell, Pager, Table};
use crate::Shared;

const PAGE: usize = 100;
/// The share from which a limit is marked as near.
const NEAR: f64 = 0.8;

#[derive(Template)]
#[template(path = "insight/limits.html")]
struct Limits {
    budgets: Table,
    rates: Table,
    pager: Pager,
}

pub async fn page(State(console): State<Shared>, page: Page) -> Shown {
    let (visitor, mut accounts) = (page.visitor(), console.proxy.accounts());
    // An environment counts the use of every organisation.
    accounts.retain(|Account { org, project, .. }| {
        org.as_ref()
            .map_or(visitor.is_own_org(), |org| *org == visitor.org)
            && (!visitor.is_confined || project.as_ref() == Some(&visitor.project))
    });
    let mut all: Vec<_> = accounts
        .iter()
        .flat_map(|it| it.standings.iter().map(move |each| (it, each)))
        .collect();
    all.sort_by(|(_, a), (_, b)| share(taken(b), b.amount).total_cmp(&share(taken(a), a.amount)));
    let mut all: Vec<_> = all.into_iter().skip(page.offset as usize).collect();
    let pager = Pager::by_offset(&page.at, &mut all, page.offset, PAGE);
    let table = |label, of_budgets: bool| {
        let rows = all
            .iter()
            .filter(|(_, it)| it.limit.is_budget() == of_budgets)
            .map(|(it, each)| row(it, each));
        Table::new(
            label,
            ["Whose", "Limit", "Used", "Of", "Share", "State", "Frees in"],
            rows,
        )
    };
    page.show(
        "Limits",
        &Limits {
            budgets: table("Budgets", true),
            rates: table("Rate limits", false),
            pager,
        },
    )
}

/// With what open requests hold.
fn taken(standing: &Standing) -> u64 {
    standing.used.saturating_add(standing.held)
}

fn row(account: &Account, standing: &Standing) -> [Cell; 7] {
    let ((scope, name), limit, used) = (account.subject.parts(), standing.limit, taken(standing));
    let amount = |amount| {
        Cell::number(if limit.counts_usd() {
            usd(amount)
        } else {
            count(amount)
        })
    };
    let (tone, state) = match share(used, standing.amount) {
        _ if standing.is_spent() => ("bad", "Spent"),
        _ if standing.remaining() == 0 => ("bad", "Reached"),
        NEAR.. => ("warn", "Near"),
        _ => ("good", "Within"),
    };
    let label = match limit {
        Limit::CostPerMonth => "Cost a month",
        Limit::CostPerDay => "Cost a day",
        Limit::TotalRequests => "Requests in all",
        Limit::TokensPerDay => "Tokens a day",
        Limit::TokensPerMinute => "Tokens a minute",
        Limit::RequestsPerMinute => "Requests a minute",
        Limit::RequestsPerSecond => "Requests a second",
        Limit::Concurrency => "Requests at once",
    };
    [
        Cell::text(name).note(scope),
        Cell::text(label),
        amount(used),
        amount(standing.amount),
        Cell::share(used, standing.amount).tone(tone),
        Cell::default().badge(tone, state),
        Cell::number(
            standing
                .frees_at
                .map(|time| millis((time - now()).max(1) as f64))
                .unwrap_or_default(),
        ),
    ]
}
