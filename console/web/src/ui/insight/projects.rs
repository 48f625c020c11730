//! Projects side by side, one of them against the rest, and cost by environment.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use askama::Template;
use penstock_ledger::{Dimension, Group, Grouping, Totals, step_start};
use penstock_manage::Capability;
use penstock_record::{DAY, now};
use penstock_snapshot::{DEFAULT_NAME, Limit, Role};

use super::address::Address;
use super::figures::{NONE, change, error_rate, millis, share, usd};
use super::lens::{Lens, Shown, parts};
use super::table::{Cell, Pager, Table, Tiles};
use crate::failure::Failure;

const PAGE: usize = 50;
const MAX_GROUPS: usize = 20_000;
/// The dearest environments have a colour each, and the rest share the last.
const INKS: [&str; 5] = ["c0", "c1", "c2", "c3", "c4"];

#[derive(Template)]
#[template(path = "insight/projects.html")]
struct Projects<'a> {
    /// The chosen project's name, and how it compares.
    chosen: Option<(&'a str, Tiles)>,
    table: Table,
    /// Where to make one, for those who may.
    new: Option<Address>,
    legend: Vec<(&'static str, &'a str)>,
    environments: Table,
    pager: Pager,
}

#[derive(Default)]
struct Project<'a> {
    title: &'a str,
    /// Whether it is declared, and the caller is one of its admins.
    has_settings: bool,
    totals: Totals,
    scored: Totals,
    /// What it spent in each environment.
    spent: BTreeMap<&'a str, u64>,
}

pub async fn page(mut lens: Lens) -> Shown {
    let chosen = lens
        .reader
        .caller
        .is_confined
        .then(|| lens.reader.caller.project.clone());
    let is_compared = !lens.actor().key.locked;
    if is_compared {
        lens.filter = lens.filter.clone().without(&Dimension::Project);
    }
    lens.bound_sums().await?;
    let scored = lens.scored().await?;
    let by_project = Grouping {
        by: Some(Dimension::Project),
        limit: Some(MAX_GROUPS),
        ..Grouping::default()
    };
    let (groups, scores) = tokio::try_join!(
        lens.sums(
            Dimension::Several(&[Dimension::Project, Dimension::Environment]),
            MAX_GROUPS
        ),
        async { Ok(lens.reader.store.totals(&scored, &by_project).await?) },
    )?;
    let all = gather(&lens, &groups, &scores);
    let whole = sum(all.iter().map(|(_, project)| project));
    let idle = Project::default();
    let own = all
        .iter()
        .position(|(name, _)| Some(*name) == chosen.as_deref());
    let mut spent: Vec<_> = whole
        .spent
        .iter()
        .map(|(name, cost)| (*name, *cost))
        .collect();
    spent.sort_by_key(|(_, cost)| Reverse(*cost));
    let legend: Vec<_> = spent
        .iter()
        .enumerate()
        .map(|(at, (name, _))| (INKS[at.min(4)], *name))
        .collect();

    let mut shown: Vec<_> = all.iter().skip(lens.offset as usize).collect();
    let pager = Pager::by_offset(&lens.at, &mut shown, lens.offset, PAGE);
    let most = all.first().map_or(0, |(_, project)| project.totals.cost);
    let rows = shown
        .iter()
        .map(|(name, project)| row(&lens.at, name, project, &legend, most));
    let heads = [
        "Project",
        "Requests",
        "Errors",
        "Mean latency",
        "Feedback",
        "Per 1M tokens",
        "Spend",
        "By environment",
        "More",
    ];
    let page = Projects {
        chosen: own
            .filter(|_| is_compared)
            .map(|at| (all[at].1.title, compare(&all[at].1, &whole, at, all.len()))),
        table: Table::new("Projects", heads, rows),
        environments: environments(
            &lens,
            own.map_or(if chosen.is_some() { &idle } else { &whole }, |at| {
                &all[at].1
            }),
        )
        .await?,
        new: lens
            .actor()
            .may(Capability::Projects)
            .then(|| lens.at.to("/ui/projects/new")),
        legend: legend
            .into_iter()
            .filter(|(ink, _)| *ink != INKS[4])
            .collect(),
        pager,
    };
    lens.show("Projects", &page)
}

/// Those that the caller may see, among the declared ones and those that the log has, the dearest first.
fn gather<'a>(
    lens: &'a Lens,
    groups: &'a [Group],
    scores: &[Group],
) -> Vec<(&'a str, Project<'a>)> {
    let (caller, mut all) = (&lens.reader.caller, BTreeMap::new());
    for (name, project) in &caller.routing().projects {
        if project.org.as_deref().unwrap_or(DEFAULT_NAME) == caller.org {
            let title = project.appearance.display_name.as_deref().unwrap_or(name);
            let has_settings = lens.actor().role_in(name) >= Some(Role::Admin);
            all.insert(
                name.as_str(),
                Project {
                    title,
                    has_settings,
                    ..Project::default()
                },
            );
        }
    }
    for (group, [name, environment]) in groups.iter().map(|group| (group, parts(group))) {
        if !name.is_empty() {
            let project = all.entry(name).or_insert_with(|| Project {
                title: name,
                ..Project::default()
            });
            project.totals += &group.totals;
            project.spent.insert(environment, group.totals.cost);
        }
    }
    for group in scores {
        all.get_mut(&*group.value)
            .into_iter()
            .for_each(|project| project.scored += &group.totals);
    }
    let mut all: Vec<_> = all
        .into_iter()
        .filter(|(name, _)| lens.actor().role_in(name).is_some())
        .collect();
    all.sort_by_key(|(_, project)| Reverse((project.totals.cost, project.totals.requests)));
    all
}

fn sum<'a>(projects: impl Iterator<Item = &'a Project<'a>>) -> Project<'a> {
    let mut whole = Project::default();
    for project in projects {
        whole.totals += &project.totals;
        whole.scored += &project.scored;
        project
            .spent
            .iter()
            .for_each(|(name, cost)| *whole.spent.entry(name).or_default() += cost);
    }
    whole
}

impl Project<'_> {
    fn cost_per_million(&self) -> Option<f64> {
        (self.totals.tokens() > 0).then(|| share(self.totals.cost, self.totals.tokens()) * 1e6)
    }

    fn latency(&self) -> Option<f64> {
        (self.totals.requests > 0).then(|| self.totals.mean_latency())
    }
}

fn price(billionths: f64) -> String {
    usd(billionths as u64)
}

fn score(mean: f64) -> String {
    format!("{mean:.2}")
}

fn row(
    at: &Address,
    name: &str,
    project: &Project<'_>,
    legend: &[(&'static str, &str)],
    most: u64,
) -> [Cell; 9] {
    let pieces = legend.iter().scan(0.0, |reached, (ink, environment)| {
        let length = share(project.spent.get(environment).copied().unwrap_or(0), most) * 100.0;
        Some((*ink, std::mem::replace(reached, *reached + length), length))
    });
    [
        Cell::text(project.title).link(at.with("project", name)),
        Cell::count(project.totals.requests).link(at.on("/ui/requests").with("project", name)),
        Cell::number(error_rate(&project.totals)),
        Cell::number(project.latency().map(millis).unwrap_or_default()),
        Cell::number(project.scored.mean_score().map(score).unwrap_or_default()),
        Cell::number(project.cost_per_million().map(price).unwrap_or_default()),
        Cell::usd(project.totals.cost),
        Cell::band(pieces.filter(|(.., length)| *length > 0.0).collect()),
        Cell::text(if project.has_settings { "Settings" } else { "" })
            .link(at.to(&format!("/ui/projects/{name}/settings"))),
    ]
}

fn compare(own: &Project<'_>, whole: &Project<'_>, place: usize, projects: usize) -> Tiles {
    let tile = |name, own: Option<f64>, usual: Option<f64>, show: fn(f64) -> String| {
        let against = own.zip(usual).and_then(|(own, usual)| {
            Some(format!(
                "{} on the average of {}",
                change(own, usual)?,
                show(usual)
            ))
        });
        (
            name,
            own.map_or(NONE.into(), show),
            against.unwrap_or_default(),
        )
    };
    let spent = format!("{} of {}", usd(own.totals.cost), usd(whole.totals.cost));
    Tiles(vec![
        tile(
            "Cost per 1M tokens",
            own.cost_per_million(),
            whole.cost_per_million(),
            price,
        ),
        tile(
            "Feedback",
            own.scored.mean_score(),
            whole.scored.mean_score(),
            score,
        ),
        tile("Mean latency", own.latency(), whole.latency(), millis),
        (
            "Rank by spend",
            format!("{} of {projects}", place + 1),
            spent,
        ),
    ])
}

/// With what the caller's own traffic has taken of each monthly cap.
async fn environments(lens: &Lens, project: &Project<'_>) -> Result<Table, Failure> {
    let caller = &lens.reader.caller;
    let limits = caller
        .routing()
        .policy
        .limits
        .environments
        .iter()
        .filter(|_| caller.is_own_org());
    let caps: BTreeMap<_, _> = limits
        .filter_map(|(name, it)| Some((name.as_str(), *it.amounts.get(&Limit::CostPerMonth)?)))
        .collect();
    let day = jiff::Timestamp::from_millisecond(now())
        .unwrap_or_default()
        .to_zoned(jiff::tz::TimeZone::UTC)
        .day();
    let mut month = lens.reader.scope();
    month.from = Some(step_start(now(), DAY) - i64::from(day - 1) * DAY);
    let grouping = Grouping {
        by: Some(Dimension::Environment),
        ..Grouping::default()
    };
    let months = lens.reader.store.totals(&month, &grouping).await?;
    let mut spent: Vec<_> = project.spent.iter().collect();
    spent.sort_by_key(|(_, cost)| Reverse(**cost));
    let rows = spent.into_iter().take(PAGE).map(|(name, cost)| {
        let so_far = months
            .iter()
            .find(|group| group.value == *name)
            .map_or(0, |group| group.totals.cost);
        let cap = caps.get(name).copied();
        [
            Cell::text(if name.is_empty() {
                "No environment"
            } else {
                name
            }),
            Cell::usd(*cost),
            Cell::share(*cost, project.totals.cost),
            Cell::usd(so_far),
            Cell::number(cap.map(usd).unwrap_or_default()),
            cap.map(|cap| Cell::share(so_far, cap)).unwrap_or_default(),
        ]
    });
    let heads = [
        "Environment",
        "Spend",
        "Share of spend",
        "This month",
        "Monthly cap",
        "Share of cap",
    ];
    Ok(Table::new("Cost by environment", heads, rows))
}
