//! Each Route and Function, drawn with where its requests went and how its targets are doing.

use std::cmp::Reverse;
use std::collections::HashMap;

use askama::Template;
use axum::extract::State;
use penstock_engine::router::Condition;
use penstock_ledger::{Dimension, Group, Totals};
use penstock_server::Proxy;
use penstock_snapshot::{Routing, Step, Strategy, Target};

use super::figures::{counted, error_rate, millis, percent, share, usd};
use super::insight_page::InsightPage;
use super::log_view::{OptionalLog, group_values};
use super::page_url::PageUrl;
use super::pools::{self, Pool};
use super::table::Pager;
use crate::SharedConsole;
use crate::ui::PageResult;

const PAGE_SIZE: usize = 20;
const MAX_GROUPS: usize = 5000;
const TARGET: Dimension = Dimension::Composite(&[
    Dimension::Route,
    Dimension::Provider,
    Dimension::Variant,
    Dimension::Model,
]);

#[derive(Template)]
#[template(path = "insight/routes.html")]
struct RoutesPage<'a> {
    drawings: Vec<Drawing<'a>>,
    is_logged: bool,
    pager: Pager,
}

/// The diagram of one Route or Function.
struct Drawing<'a> {
    pool: Pool<'a>,
    requests: PageUrl,
    total: String,
    branches: Vec<Branch>,
    /// The share of the requests that ended at none of its present targets.
    elsewhere: Option<String>,
}

/// One target in a diagram.
struct Branch {
    name: String,
    /// When the target is tried, such as "Fallback 1".
    role: String,
    health: HealthBadge,
    share: f64,
    percent: String,
    facts: String,
}

struct HealthBadge {
    tone: &'static str,
    text: String,
}

/// A target with the traffic that ended at it.
struct TargetTraffic<'a> {
    target: &'a Target,
    role: String,
    groups: Vec<&'a Group>,
}

pub async fn page(State(console): State<SharedConsole>, log: OptionalLog) -> PageResult {
    match log {
        OptionalLog::Off(page) => page.show("Routes", &routes(&console.proxy, &page, None)),
        OptionalLog::On(mut view) => {
            view.limit_scan_unless_rolled_up().await?;
            let groups = view.totals_by(TARGET, MAX_GROUPS).await?;
            view.show("Routes", &routes(&console.proxy, &view, Some(&groups)))
        }
    }
}

/// Draws a page of pools, the busiest first. `traffic` is `None` without a log.
fn routes<'a>(proxy: &Proxy, page: &'a InsightPage, traffic: Option<&[Group]>) -> RoutesPage<'a> {
    let mut by_pool: HashMap<&str, Vec<&Group>> = HashMap::new();
    for group in traffic.unwrap_or_default() {
        let [route, _, _, _] = group_values(group);
        by_pool.entry(route).or_default().push(group);
    }
    let traffic_of = |id: &str| by_pool.get(id).map(Vec::as_slice).unwrap_or_default();

    let mut pools = pools::visible(page.caller());
    if page.url.has("route") {
        pools.retain(|pool| pool.id == page.url.get("route"));
    }
    pools.sort_by_cached_key(|pool| Reverse(count_requests(traffic_of(&pool.id))));
    let mut pools: Vec<_> = pools.into_iter().skip(page.offset as usize).collect();
    let pager = Pager::by_offset(&page.url, &mut pools, page.offset, PAGE_SIZE);

    let mut drawings = Vec::new();
    for pool in pools {
        let groups = traffic_of(&pool.id);
        drawings.push(draw(proxy, page, pool, groups));
    }
    RoutesPage {
        drawings,
        is_logged: traffic.is_some(),
        pager,
    }
}

fn count_requests(groups: &[&Group]) -> u64 {
    groups.iter().map(|group| group.totals.requests).sum()
}

fn draw<'a>(proxy: &Proxy, page: &InsightPage, pool: Pool<'a>, groups: &[&Group]) -> Drawing<'a> {
    let targets = traffic_by_target(page.caller().routing(), pool.steps, groups);
    let total = count_requests(groups);
    let attributed: u64 = targets
        .iter()
        .map(|traffic| count_requests(&traffic.groups))
        .sum();
    let branches = targets
        .into_iter()
        .map(|traffic| branch(proxy, &pool, traffic, total));

    // The list of requests has another default period, so the link names this page's.
    let dated_url = if page.url.has("range") {
        page.url.clone()
    } else {
        page.url.with("range", "24h")
    };
    Drawing {
        requests: dated_url
            .with_same_filters("/ui/requests")
            .with("route", &pool.id),
        total: counted(total, "request"),
        branches: branches.collect(),
        elsewhere: (attributed < total).then(|| percent(share(total - attributed, total))),
        pool,
    }
}

/// Gives each group to the first target that it fits. A target that names its model goes before
/// one that takes any.
fn traffic_by_target<'a>(
    routing: &Routing,
    steps: &'a [Step],
    groups: &[&'a Group],
) -> Vec<TargetTraffic<'a>> {
    let mut targets = Vec::new();
    for (step_index, step) in steps.iter().enumerate() {
        for (position, target) in step.targets.iter().enumerate() {
            targets.push(TargetTraffic {
                target,
                role: role(step_index, step, position),
                groups: Vec::new(),
            });
        }
    }
    for group in groups {
        let fitting = targets
            .iter_mut()
            .filter(|traffic| fits(routing, traffic.target, group));
        if let Some(best) = fitting.min_by_key(|traffic| traffic.target.model.is_none()) {
            best.groups.push(*group);
        }
    }
    targets
}

/// Returns whether a group's requests could have gone to this target.
fn fits(routing: &Routing, target: &Target, group: &Group) -> bool {
    let [_, provider, variant, model] = group_values(group);
    if &*target.provider != provider || target.variant.as_deref().unwrap_or("") != variant {
        return false;
    }
    let Some(named) = target.model.as_deref() else {
        return true;
    };
    // The log has the name that the provider was sent, after its mapping.
    let mapped = routing
        .providers
        .get(provider)
        .and_then(|provider| provider.upstream.model_mapping.get(named));
    named == model || mapped.is_some_and(|mapped| mapped.as_str() == model)
}

fn branch(
    proxy: &Proxy,
    pool: &Pool<'_>,
    traffic: TargetTraffic<'_>,
    pool_requests: u64,
) -> Branch {
    let TargetTraffic {
        target,
        role,
        groups,
    } = traffic;
    let totals: Totals = groups.iter().map(|group| &group.totals).sum();
    let mut facts = counted(totals.requests, "request");
    if totals.requests > 0 {
        let errors = error_rate(&totals);
        let latency = millis(totals.mean_latency());
        facts += &format!(" · {errors} failed · {latency} · {}", usd(totals.cost));
    }

    let mut models: Vec<&str> = pool.models.iter().map(String::as_str).collect();
    for group in groups {
        let [_, _, _, model] = group_values(group);
        models.push(model);
    }
    let model = target.model.as_deref().unwrap_or("the caller's model");
    let share = share(totals.requests, pool_requests);
    Branch {
        name: format!("{} / {model}", target.provider),
        role,
        health: health(proxy.target_health(&pool.id, target, &models)),
        share,
        percent: percent(share),
        facts,
    }
}

/// Says when the target at a position of a step is tried.
fn role(step_index: usize, step: &Step, position: usize) -> String {
    let target = &step.targets[position];
    let weights = step.targets.iter().map(|target| u64::from(target.weight));
    let weight = percent(share(target.weight.into(), weights.sum()));
    let within_step = match (&target.variant, step.strategy) {
        (Some(variant), _) => format!("Variant {variant}, weight {weight}"),
        (_, Strategy::Weighted | Strategy::Experiment) => format!("Weight {weight}"),
        (_, Strategy::RoundRobin) => "In turn".into(),
        _ if position > 0 => format!("Fallback {position}"),
        _ => "Tried first".into(),
    };
    // People count steps from one, so this step's index is the number of the step before it.
    if step_index == 0 {
        within_step
    } else if step.targets.len() == 1 {
        format!("If step {step_index} fails")
    } else {
        format!("If step {step_index} fails: {}", within_step.to_lowercase())
    }
}

fn health(condition: Option<Condition>) -> HealthBadge {
    let badge = |tone, text| HealthBadge { tone, text };
    match condition {
        Some(Condition::Healthy) => badge("good", "Healthy".into()),
        Some(Condition::Failing(times)) => badge("bad", format!("Failing: {times} in a row")),
        Some(Condition::Paused(rest)) => {
            badge("warn", format!("Rate limited for {} s", rest.as_secs() + 1))
        }
        None => badge("", "Suspended, or lacks a Secret".into()),
    }
}

impl Drawing<'_> {
    /// Returns the SVG path of the curve to a branch, in a box of 100 by 100.
    fn pipe(&self, branch: &usize) -> String {
        let end = (*branch as f64 + 0.5) * 100.0 / self.branches.len() as f64;
        format!("M0 50C50 50 50 {end:.1} 100 {end:.1}")
    }
}
