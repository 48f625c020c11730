//! Cost, latency and feedback for each variant of each experiment.

use std::collections::{BTreeMap, HashMap};

use askama::Template;
use penstock_ledger::{Dimension, Grouping, Totals};
use penstock_snapshot::Target;

use super::address::Address;
use super::figures::{change, error_rate, latency_at, percent, share, usd};
use super::lens::{Lens, Shown, parts};
use super::pools;
use super::table::{Cell, Pager, Table};

const PAGE: usize = 20;
const MAX_GROUPS: usize = 5000;
const VARIANT: Dimension = Dimension::Several(&[Dimension::Route, Dimension::Variant]);

#[derive(Template)]
#[template(path = "insight/experiments.html")]
struct Experiments<'a> {
    /// Each one's name, whether it is still served, and its variants.
    experiments: Vec<(&'a str, bool, Table)>,
    pager: Pager,
}

#[derive(Default)]
struct Variant<'a> {
    name: &'a str,
    /// `None` for one that only the log still has.
    target: Option<&'a Target>,
    totals: Totals,
    scored: Totals,
}

pub async fn page(mut lens: Lens) -> Shown {
    lens.bound_sums().await?;
    let scored = lens.scored().await?;
    let grouping = Grouping {
        by: Some(VARIANT),
        limit: Some(MAX_GROUPS),
        ..Grouping::default()
    };
    let (timed, store) = (
        Grouping {
            percentiles: true,
            ..grouping.clone()
        },
        &lens.reader.store,
    );
    let mut tried = lens.filter.clone();
    tried.only_variants = true;
    let (groups, scores) = tokio::try_join!(
        store.totals(&tried, &timed),
        store.totals(&scored, &grouping)
    )?;
    let scores: HashMap<_, _> = scores
        .iter()
        .map(|group| (&group.value, &group.totals))
        .collect();

    let (pools, mut all) = (
        pools::visible(&lens.reader.caller),
        BTreeMap::<_, Vec<Variant<'_>>>::new(),
    );
    for pool in &pools {
        for target in pool.steps.iter().flat_map(|step| &step.targets) {
            if let Some(name) = &target.variant {
                all.entry(&*pool.id).or_default().push(Variant {
                    name,
                    target: Some(target),
                    ..Variant::default()
                });
            }
        }
    }
    for group in &groups {
        let [route, name] = parts(group);
        let (variants, totals) = (all.entry(route).or_default(), group.totals.clone());
        let scored = scores
            .get(&group.value)
            .copied()
            .cloned()
            .unwrap_or_default();
        match variants.iter_mut().find(|variant| variant.name == name) {
            Some(variant) => (variant.totals, variant.scored) = (totals, scored),
            None => variants.push(Variant {
                name,
                target: None,
                totals,
                scored,
            }),
        }
    }
    let experiments =
        all.iter()
            .skip(lens.offset as usize)
            .take(PAGE + 1)
            .map(|(route, variants)| {
                let name = route.trim_start_matches("function::");
                (
                    name,
                    variants[0].target.is_some(),
                    table(
                        &lens.at.on("/ui/requests").with("route", route),
                        name,
                        variants,
                    ),
                )
            });
    let mut experiments = experiments.collect();
    let pager = Pager::by_offset(&lens.at, &mut experiments, lens.offset, PAGE);
    lens.show("Experiments", &Experiments { experiments, pager })
}

fn table(requests: &Address, name: &str, variants: &[Variant<'_>]) -> Table {
    let total = variants.iter().map(|variant| variant.totals.requests).sum();
    let weights = variants
        .iter()
        .filter_map(|variant| variant.target)
        .map(|target| u64::from(target.weight))
        .sum();
    let rows = variants.iter().enumerate().map(
        |(
            at,
            Variant {
                name,
                target,
                totals,
                scored,
            },
        )| {
            let compared = |text: String, figure: fn(&Totals) -> f64| match totals.requests {
                0 => Cell::number(String::new()),
                _ if at == 0 => Cell::number(text),
                _ => Cell::number(text)
                    .note(change(figure(totals), figure(&variants[0].totals)).unwrap_or_default()),
            };
            let each = |totals: &Totals| share(totals.cost, totals.requests);
            [
                Cell::text(*name).note(
                    target
                        .and_then(|it| it.model.as_deref())
                        .unwrap_or_default(),
                ),
                Cell::number(
                    target
                        .map(|it| percent(share(it.weight.into(), weights)))
                        .unwrap_or_default(),
                ),
                Cell::share(totals.requests, total),
                Cell::count(totals.requests).link(requests.with("variant", name)),
                Cell::number(error_rate(totals)),
                compared(usd(each(totals) as u64), each),
                compared(latency_at(totals, 0.5), |it| {
                    it.latency_at(0.5).unwrap_or(0.0)
                }),
                Cell::number(latency_at(totals, 0.95)),
                feedback(scored),
                Cell::count(scored.scores),
            ]
        },
    );
    let heads = [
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
    Table::new(name, heads, rows)
}

/// The mean with Wilson's interval at 95%, which is on the wide side for scores between 0 and 1.
fn feedback(scored: &Totals) -> Cell {
    let Some(mean) = scored.mean_score() else {
        return Cell::number(String::new());
    };
    let doubt = 1.96 * 1.96 / scored.scores as f64;
    let margin = (doubt * mean * (1.0 - mean) + doubt * doubt / 4.0).sqrt();
    let [low, high] =
        [-margin, margin].map(|side| ((mean + doubt / 2.0 + side) / (1.0 + doubt)).abs());
    Cell::number(format!("{mean:.2}")).note(format!("{low:.2}–{high:.2}"))
}
