//! Each Route and Function, drawn with where its requests went and how its targets are doing.

use std::cmp::Reverse;
use std::collections::HashMap;

use askama::Template;
use axum::extract::State;
use penstock_engine::router::Condition;
use penstock_ledger::{Dimension, Group, Totals};
use penstock_server::Proxy;
use penstock_snapshot::{Routing, Step, Strategy, Target};

use super::address::Address;
use super::figures::{counted, error_rate, millis, percent, share, usd};
use super::lens::{Logged, Page, Shown, parts};
use super::pools::{self, Pool};
use super::table::Pager;
use crate::Shared;

const PAGE: usize = 20;
const MAX_GROUPS: usize = 5000;
const TARGET: Dimension = Dimension::Several(&[
    Dimension::Route,
    Dimension::Provider,
    Dimension::Variant,
    Dimension::Model,
]);

#[derive(Template)]
#[template(path = "insight/routes.html")]
struct Routes<'a> {
    drawings: Vec<Drawing<'a>>,
    is_logged: bool,
    pager: Pager,
}

struct Drawing<'a> {
    pool: Pool<'a>,
    requests: Address,
    total: String,
    branches: Vec<Branch>,
    /// The share of targets that it no longer has.
    elsewhere: Option<String>,
}

struct Branch {
    name: String,
    role: String,
    health: (&'static str, String),
    share: f64,
    percent: String,
    facts: String,
}

pub async fn page(State(console): State<Shared>, logged: Logged) -> Shown {
    match logged {
        Logged::No(page) => page.show("Routes", &routes(&console.proxy, &page, None)),
        Logged::Yes(mut lens) => {
            lens.bound_sums().await?;
            let groups = lens.sums(TARGET, MAX_GROUPS).await?;
            lens.show("Routes", &routes(&console.proxy, &lens, Some(&groups)))
        }
    }
}

/// The busiest first.
fn routes<'a>(proxy: &Proxy, page: &'a Page, groups: Option<&[Group]>) -> Routes<'a> {
    let (is_logged, groups) = (groups.is_some(), groups.unwrap_or_default());
    let mut by_pool = HashMap::<_, Vec<_>>::new();
    groups
        .iter()
        .for_each(|group| by_pool.entry(parts::<4>(group)[0]).or_default().push(group));
    let of = |pool: &Pool<'_>| by_pool.get(&*pool.id).map_or(&[][..], Vec::as_slice);
    let mut pools = pools::visible(page.caller());
    pools.retain(|pool| ["", &pool.id].contains(&page.at.get("route")));
    pools.sort_by_cached_key(|pool| {
        Reverse(
            of(pool)
                .iter()
                .map(|group| group.totals.requests)
                .sum::<u64>(),
        )
    });
    let mut pools: Vec<_> = pools.into_iter().skip(page.offset as usize).collect();
    let pager = Pager::by_offset(&page.at, &mut pools, page.offset, PAGE);
    let drawings = pools
        .into_iter()
        .map(|pool| (of(&pool), pool))
        .map(|(groups, pool)| draw(proxy, page, pool, groups));
    Routes {
        drawings: drawings.collect(),
        is_logged,
        pager,
    }
}

fn draw<'a>(proxy: &Proxy, page: &Page, pool: Pool<'a>, groups: &[&Group]) -> Drawing<'a> {
    let steps = pool.steps.iter().enumerate();
    let targets: Vec<_> = steps
        .flat_map(|(number, step)| {
            step.targets
                .iter()
                .enumerate()
                .map(move |(at, it)| (it, role(number, step, at)))
        })
        .collect();
    let mut taken = vec![Vec::new(); targets.len()];
    for group in groups {
        let fits = targets
            .iter()
            .enumerate()
            .filter(|(_, (it, _))| is_of(page.caller().routing(), it, group));
        if let Some((at, _)) = fits.min_by_key(|(_, (target, _))| target.model.is_none()) {
            taken[at].push(*group);
        }
    }
    let total: u64 = groups.iter().map(|group| group.totals.requests).sum();
    let placed: u64 = taken
        .iter()
        .flatten()
        .map(|group| group.totals.requests)
        .sum();
    let branches = targets
        .into_iter()
        .zip(taken)
        .map(|((target, role), groups)| {
            let totals: Totals = groups.iter().map(|group| &group.totals).sum();
            let seen = groups.iter().map(|group| parts::<4>(group)[3]);
            let asked_for: Vec<_> = pool.models.iter().map(String::as_str).chain(seen).collect();
            let (requests, latency) = (
                counted(totals.requests, "request"),
                millis(totals.mean_latency()),
            );
            Branch {
                name: format!(
                    "{} / {}",
                    target.provider,
                    target.model.as_deref().unwrap_or("the caller's model")
                ),
                role,
                health: health(proxy.target_health(&pool.id, target, &asked_for)),
                share: share(totals.requests, total),
                percent: percent(share(totals.requests, total)),
                facts: match totals.requests {
                    0 => requests,
                    _ => format!(
                        "{requests} · {} failed · {latency} · {}",
                        error_rate(&totals),
                        usd(totals.cost)
                    ),
                },
            }
        });
    let period = if page.at.get("range").is_empty() {
        page.at.with("range", "24h")
    } else {
        page.at.clone()
    };
    Drawing {
        requests: period.on("/ui/requests").with("route", &pool.id),
        total: counted(total, "request"),
        branches: branches.collect(),
        elsewhere: (placed < total).then(|| percent(share(total - placed, total))),
        pool,
    }
}

fn is_of(routing: &Routing, target: &Target, group: &Group) -> bool {
    let [_, provider, variant, model] = parts(group);
    let mapped = |named: &str| {
        Some(
            routing
                .providers
                .get(provider)?
                .upstream
                .model_mapping
                .get(named)?
                .as_str(),
        )
    };
    (&*target.provider, target.variant.as_deref().unwrap_or("")) == (provider, variant)
        && target
            .model
            .as_deref()
            .is_none_or(|named| named == model || mapped(named) == Some(model))
}

/// When a target is tried.
fn role(number: usize, step: &Step, at: usize) -> String {
    let weights = step
        .targets
        .iter()
        .map(|target| u64::from(target.weight))
        .sum();
    let weight = percent(share(step.targets[at].weight.into(), weights));
    let within = match (&step.targets[at].variant, step.strategy) {
        (Some(variant), _) => format!("Variant {variant}, weight {weight}"),
        (_, Strategy::Weighted | Strategy::Experiment) => format!("Weight {weight}"),
        (_, Strategy::RoundRobin) => "In turn".into(),
        _ if at > 0 => format!("Fallback {at}"),
        _ => "Tried first".into(),
    };
    match (number, step.targets.len()) {
        (0, _) => within,
        (_, 1) => format!("If step {number} fails"),
        _ => format!("If step {number} fails: {}", within.to_lowercase()),
    }
}

fn health(condition: Option<Condition>) -> (&'static str, String) {
    match condition {
        Some(Condition::Healthy) => ("good", "Healthy".into()),
        Some(Condition::Failing(times)) => ("bad", format!("Failing: {times} in a row")),
        Some(Condition::Paused(rest)) => {
            ("warn", format!("Rate limited for {} s", rest.as_secs() + 1))
        }
        None => ("", "Suspended, or lacks a Secret".into()),
    }
}

impl Drawing<'_> {
    /// The curve to a branch, in a box of 100 by 100.
    fn pipe(&self, at: &usize) -> String {
        let end = (*at as f64 + 0.5) * 100.0 / self.branches.len() as f64;
        format!("M0 50C50 50 50 {end:.1} 100 {end:.1}")
    }
}
