//! Cost, latency and feedback for each variant of each experiment.

use std::collections::{BTreeMap, HashMap};

use askama::Template;
use penstock_ledger::{Dimension, Group, Grouping, Totals};
use penstock_snapshot::Target;

use super::figures::{change, error_rate, latency_at, percent, share, usd};
use super::log_view::{LogView, group_values};
use super::page_url::PageUrl;
use super::pools::{self, Pool};
use super::table::{Cell, Pager, Table};
use crate::ui::PageResult;

const PAGE_SIZE: usize = 20;
const MAX_GROUPS: usize = 5000;
const VARIANT: Dimension = Dimension::Composite(&[Dimension::Route, Dimension::Variant]);

#[derive(Template)]
#[template(path = "insight/experiments.html")]
struct ExperimentsPage<'a> {
    experiments: Vec<Experiment<'a>>,
    pager: Pager,
}

struct Experiment<'a> {
    name: &'a str,
    /// Whether it is still in the configuration, and not only in the log.
    is_served: bool,
    table: Table,
}

#[derive(Default)]
struct Variant<'a> {
    name: &'a str,
    /// Its target, or `None` if only the log still has the variant.
    target: Option<&'a Target>,
    totals: Totals,
    /// The totals of its requests that have scores.
    scored: Totals,
}

pub async fn page(mut view: LogView) -> PageResult {
    view.limit_scan_unless_rolled_up().await?;
    let scored = view.feedback_filter().await?;
    let mut in_experiments = view.filter.clone();
    in_experiments.only_variants = true;

    let by_variant = Grouping {
        by: Some(VARIANT),
        limit: Some(MAX_GROUPS),
        ..Grouping::default()
    };
    let with_percentiles = Grouping {
        percentiles: true,
        ..by_variant.clone()
    };
    let (traffic, scores) = tokio::try_join!(
        view.groups(&in_experiments, &with_percentiles),
        view.groups(&scored, &by_variant)
    )?;

    let pools = pools::visible(view.caller());
    let by_route = variants_by_route(&pools, &traffic, &scores);
    let requests = view.url.with_same_filters("/ui/requests");
    let mut experiments = Vec::new();
    for (route, variants) in by_route
        .iter()
        .skip(view.offset as usize)
        .take(PAGE_SIZE + 1)
    {
        let name = route.trim_start_matches("function::");
        experiments.push(Experiment {
            name,
            is_served: variants[0].target.is_some(),
            table: table(&requests.with("route", route), name, variants),
        });
    }
    let pager = Pager::by_offset(&view.url, &mut experiments, view.offset, PAGE_SIZE);
    view.show("Experiments", &ExperimentsPage { experiments, pager })
}

/// Joins the configured variants with those in the log. The configured ones come first, and no
/// route's list is empty.
fn variants_by_route<'a>(
    pools: &'a [Pool<'a>],
    traffic: &'a [Group],
    scores: &[Group],
) -> BTreeMap<&'a str, Vec<Variant<'a>>> {
    let mut by_route: BTreeMap<&str, Vec<Variant<'_>>> = BTreeMap::new();
    for pool in pools {
        for target in pool.steps.iter().flat_map(|step| &step.targets) {
            if let Some(name) = &target.variant {
                let variant = Variant {
                    name,
                    target: Some(target),
                    ..Variant::default()
                };
                by_route.entry(&pool.id).or_default().push(variant);
            }
        }
    }

    let scores: HashMap<_, _> = scores.iter().map(|group| (&group.value, group)).collect();
    for group in traffic {
        let [route, name] = group_values(group);
        let totals = group.totals.clone();
        let scored = match scores.get(&group.value) {
            Some(scored) => scored.totals.clone(),
            None => Totals::default(),
        };
        let variants = by_route.entry(route).or_default();
        match variants.iter_mut().find(|variant| variant.name == name) {
            Some(variant) => {
                variant.totals = totals;
                variant.scored = scored;
            }
            None => variants.push(Variant {
                name,
                target: None,
                totals,
                scored,
            }),
        }
    }
    by_route
}

const COLUMNS: [&str; 10] = [
    "Variant",
    "Weight",
    "Share",
    "Requests",
    "Errors",
    "Cost each",
    "Median",
    "95%",
    "Feedback",
    "Scores",
];

fn table(requests: &PageUrl, name: &str, variants: &[Variant<'_>]) -> Table {
    let total_requests = variants.iter().map(|variant| variant.totals.requests).sum();
    let targets = variants.iter().filter_map(|variant| variant.target);
    let total_weight = targets.map(|target| u64::from(target.weight)).sum();

    let rows = variants.iter().enumerate().map(|(index, variant)| {
        let totals = &variant.totals;
        let baseline = (index > 0).then(|| &variants[0].totals);
        let model = variant.target.and_then(|target| target.model.as_deref());
        let weight = match variant.target {
            Some(target) => percent(share(target.weight.into(), total_weight)),
            None => String::new(),
        };
        [
            Cell::text(variant.name).note(model.unwrap_or_default()),
            Cell::number(weight),
            Cell::share(totals.requests, total_requests),
            Cell::count(totals.requests).link(requests.with("variant", variant.name)),
            Cell::number(error_rate(totals)),
            compared(usd(cost_each(totals) as u64), cost_each, totals, baseline),
            compared(latency_at(totals, 0.5), median_latency, totals, baseline),
            Cell::number(latency_at(totals, 0.95)),
            feedback(&variant.scored),
            Cell::count(variant.scored.scores),
        ]
    });
    Table::new(name, COLUMNS, rows)
}

fn cost_each(totals: &Totals) -> f64 {
    share(totals.cost, totals.requests)
}

fn median_latency(totals: &Totals) -> f64 {
    totals.latency_at(0.5).unwrap_or(0.0)
}

/// Shows a figure with how it differs from the baseline's, which is the first variant.
fn compared(
    text: String,
    figure: fn(&Totals) -> f64,
    totals: &Totals,
    baseline: Option<&Totals>,
) -> Cell {
    if totals.requests == 0 {
        return Cell::number(String::new());
    }
    let difference = baseline.and_then(|baseline| change(figure(totals), figure(baseline)));
    Cell::number(text).note(difference.unwrap_or_default())
}

/// Shows the mean score with Wilson's interval at 95%, which is on the wide side for scores
/// between 0 and 1.
fn feedback(scored: &Totals) -> Cell {
    const Z_95: f64 = 1.96;
    let Some(mean) = scored.mean_score() else {
        return Cell::number(String::new());
    };
    let spread = Z_95 * Z_95 / scored.scores as f64;
    let center = mean + spread / 2.0;
    let margin = (spread * mean * (1.0 - mean) + spread * spread / 4.0).sqrt();
    // Rounding can put the lower bound just below zero, which would print as `-0.00`.
    let low = ((center - margin) / (1.0 + spread)).abs();
    let high = (center + margin) / (1.0 + spread);
    Cell::number(format!("{mean:.2}")).note(format!("{low:.2}–{high:.2}"))
}
