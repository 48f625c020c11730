//! Every budget and rate limit that a caller may see, the fullest first.

use askama::Template;
use axum::extract::State;
use penstock_meter::LimitUsage;
use penstock_record::now;
use penstock_server::AccountUsage;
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
    let (caller, mut accounts) = (page.caller(), console.proxy.accounts());
    // An environment counts the use of every organisation.
    accounts.retain(|AccountUsage { org, project, .. }| {
        org.as_ref()
            .map_or(caller.is_own_org(), |org| *org == caller.org)
            && (!caller.is_confined || project.as_ref() == Some(&caller.project))
    });
    let mut all: Vec<_> = accounts
        .iter()
        .flat_map(|it| it.limits.iter().map(move |each| (it, each)))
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
fn taken(limit_usage: &LimitUsage) -> u64 {
    limit_usage.used.saturating_add(limit_usage.held)
}

fn row(account: &AccountUsage, limit_usage: &LimitUsage) -> [Cell; 7] {
    let ((scope, name), limit, used) = (
        account.subject.parts(),
        limit_usage.limit,
        taken(limit_usage),
    );
    let amount = |amount| {
        Cell::number(if limit.counts_usd() {
            usd(amount)
        } else {
            count(amount)
        })
    };
    let (tone, state) = match share(used, limit_usage.amount) {
        _ if limit_usage.is_spent() => ("bad", "Spent"),
        _ if limit_usage.remaining() == 0 => ("bad", "Reached"),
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
        amount(limit_usage.amount),
        Cell::share(used, limit_usage.amount).tone(tone),
        Cell::default().badge(tone, state),
        Cell::number(
            limit_usage
                .frees_at
                .map(|time| millis((time - now()).max(1) as f64))
                .unwrap_or_default(),
        ),
    ]
}
