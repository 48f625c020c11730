//! Every budget and rate limit that a caller may see, the fullest first.

use askama::Template;
use axum::extract::State;
use penstock_meter::LimitUsage;
use penstock_record::now;
use penstock_server::AccountUsage;
use penstock_snapshot::Limit;

use super::figures::{count, millis, share, usd};
use super::insight_page::InsightPage;
use super::table::{Cell, Pager, Table};
use crate::SharedConsole;
use crate::caller::Caller;
use crate::ui::PageResult;

const PAGE_SIZE: usize = 100;
/// The share from which a limit is marked as near.
const NEAR_SHARE: f64 = 0.8;

#[derive(Template)]
#[template(path = "insight/limits.html")]
struct LimitsPage {
    budgets: Table,
    rates: Table,
    pager: Pager,
}

/// One limit of one key, project or environment.
struct AccountLimit<'a> {
    account: &'a AccountUsage,
    usage: &'a LimitUsage,
}

impl AccountLimit<'_> {
    fn fullness(&self) -> f64 {
        share(taken(self.usage), self.usage.amount)
    }
}

pub async fn page(State(console): State<SharedConsole>, page: InsightPage) -> PageResult {
    let mut accounts = console.proxy.accounts();
    accounts.retain(|account| may_see(page.caller(), account));
    let mut limits = Vec::new();
    for account in &accounts {
        for usage in &account.limits {
            limits.push(AccountLimit { account, usage });
        }
    }
    limits.sort_by(|a, b| b.fullness().total_cmp(&a.fullness()));

    let mut listed: Vec<_> = limits.into_iter().skip(page.offset as usize).collect();
    let pager = Pager::by_offset(&page.url, &mut listed, page.offset, PAGE_SIZE);
    let (budgets, rates): (Vec<_>, Vec<_>) = listed
        .into_iter()
        .partition(|limit| limit.usage.limit.is_budget());
    let body = LimitsPage {
        budgets: table("Budgets", &budgets),
        rates: table("Rate limits", &rates),
        pager,
    };
    page.show("Limits", &body)
}

fn may_see(caller: &Caller, account: &AccountUsage) -> bool {
    let is_in_org = match &account.org {
        Some(org) => *org == caller.org,
        // An environment counts the use of every organisation.
        None => caller.is_own_org(),
    };
    is_in_org && (!caller.is_confined || account.project.as_ref() == Some(&caller.project))
}

fn table(label: &str, limits: &[AccountLimit<'_>]) -> Table {
    let columns = ["Whose", "Limit", "Used", "Of", "Share", "State", "Frees in"];
    let rows = limits.iter().map(|limit| row(limit.account, limit.usage));
    Table::new(label, columns, rows)
}

/// Returns what is used of a limit, including what calls in flight have reserved.
fn taken(limit_usage: &LimitUsage) -> u64 {
    limit_usage.used.saturating_add(limit_usage.held)
}

fn row(account: &AccountUsage, limit_usage: &LimitUsage) -> [Cell; 7] {
    let (scope, name) = account.subject.parts();
    let limit = limit_usage.limit;
    let used = taken(limit_usage);
    let frees_in = match limit_usage.frees_at {
        Some(time) => millis((time - now()).max(1) as f64),
        None => String::new(),
    };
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
        NEAR_SHARE.. => ("warn", "Near"),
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
        Cell::number(frees_in),
    ]
}
