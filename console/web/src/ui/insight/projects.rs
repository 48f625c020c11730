//! Projects side by side, one of them against the rest, and cost by environment.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use askama::Template;
use penstock_ledger::{Dimension, Group, Grouping, Totals, step_start};
use penstock_manage::Capability;
use penstock_record::{DAY, now};
use penstock_snapshot::{DEFAULT_NAME, Limit, Role};

use super::figures::{NONE, change, error_rate, millis, share, usd};
use super::log_view::{LogView, group_values};
use super::page_url::PageUrl;
use super::table::{Cell, Pager, Segment, Table, Tile, Tiles};
use crate::failure::Failure;
use crate::ui::PageResult;

const PAGE_SIZE: usize = 50;
const MAX_GROUPS: usize = 20_000;
/// The CSS classes that colour the costliest environments.
const ENVIRONMENT_CLASSES: [&str; 4] = ["c0", "c1", "c2", "c3"];
/// The class that all other environments share.
const OTHER_CLASS: &str = "c4";

const PROJECT_COLUMNS: [&str; 9] = [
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
const ENVIRONMENT_COLUMNS: [&str; 6] = [
    "Environment",
    "Spend",
    "Share of spend",
    "This month",
    "Monthly cap",
    "Share of cap",
];

#[derive(Template)]
#[template(path = "insight/projects.html")]
struct ProjectsPage<'a> {
    /// The chosen project's title, and how it compares with all of them.
    chosen: Option<(&'a str, Tiles)>,
    table: Table,
    /// The link for making a project, for those who may.
    new: Option<PageUrl>,
    legend: Vec<LegendEntry<'a>>,
    environments: Table,
    pager: Pager,
}

struct LegendEntry<'a> {
    class: &'static str,
    environment: &'a str,
}

/// The traffic of one project, or of several together.
#[derive(Default)]
struct ProjectTraffic<'a> {
    name: &'a str,
    title: &'a str,
    /// Whether the project is declared, and the caller is one of its admins.
    has_settings: bool,
    totals: Totals,
    /// The totals of its requests that have scores.
    scored: Totals,
    cost_by_environment: BTreeMap<&'a str, u64>,
}

pub async fn page(mut view: LogView) -> PageResult {
    // The chosen project is compared with the others, unless the key is locked to it.
    let is_compared = !view.actor().is_locked();
    if is_compared {
        view.filter = view.filter.clone().without(&Dimension::Project);
    }
    view.limit_scan_unless_rolled_up().await?;
    let scored = view.feedback_filter().await?;

    let by_environment = Dimension::Composite(&[Dimension::Project, Dimension::Environment]);
    let by_project = Grouping {
        by: Some(Dimension::Project),
        limit: Some(MAX_GROUPS),
        ..Grouping::default()
    };
    let (traffic, scores) = tokio::try_join!(
        view.totals_by(by_environment, MAX_GROUPS),
        view.groups(&scored, &by_project)
    )?;
    let projects = visible_projects(&view, &traffic, &scores);
    let overall = sum(&projects);

    let caller = &view.reader.caller;
    let chosen_index = projects
        .iter()
        .position(|project| caller.is_confined && project.name == caller.project);
    let no_traffic = ProjectTraffic::default();
    let in_focus = match chosen_index {
        Some(index) => &projects[index],
        None if caller.is_confined => &no_traffic,
        None => &overall,
    };
    let chosen = match chosen_index {
        Some(index) if is_compared => {
            let tiles = compare(in_focus, &overall, index + 1, projects.len());
            Some((in_focus.title, tiles))
        }
        _ => None,
    };

    let mut listed: Vec<_> = projects.iter().skip(view.offset as usize).collect();
    let pager = Pager::by_offset(&view.url, &mut listed, view.offset, PAGE_SIZE);
    let highest_cost = projects.first().map_or(0, |project| project.totals.cost);
    let mut legend = legend(&overall);
    let rows = listed
        .iter()
        .map(|project| row(&view.url, project, &legend, highest_cost));
    let table = Table::new("Projects", PROJECT_COLUMNS, rows);
    legend.truncate(ENVIRONMENT_CLASSES.len());

    let may_create = view.actor().may(Capability::Projects);
    let page = ProjectsPage {
        chosen,
        table,
        environments: environments(&view, in_focus).await?,
        new: may_create.then(|| view.url.with_same_project("/ui/projects/new")),
        legend,
        pager,
    };
    view.show("Projects", &page)
}

/// Lists the projects that the caller may see, declared or only in the log, the costliest first.
fn visible_projects<'a>(
    view: &'a LogView,
    traffic: &'a [Group],
    scores: &[Group],
) -> Vec<ProjectTraffic<'a>> {
    let caller = &view.reader.caller;
    let mut by_name = BTreeMap::new();
    for (name, declared) in &caller.routing().projects {
        if declared.org.as_deref().unwrap_or(DEFAULT_NAME) == caller.org {
            let project = ProjectTraffic {
                name,
                title: declared.appearance.display_name.as_deref().unwrap_or(name),
                has_settings: view.actor().role_in(name) >= Some(Role::Admin),
                ..ProjectTraffic::default()
            };
            by_name.insert(name.as_str(), project);
        }
    }
    for group in traffic {
        let [name, environment] = group_values(group);
        if name.is_empty() {
            continue;
        }
        let project = by_name.entry(name).or_insert_with(|| ProjectTraffic {
            name,
            title: name,
            ..ProjectTraffic::default()
        });
        project.totals += &group.totals;
        project
            .cost_by_environment
            .insert(environment, group.totals.cost);
    }
    for group in scores {
        if let Some(project) = by_name.get_mut(&*group.value) {
            project.scored += &group.totals;
        }
    }

    let mut projects: Vec<_> = by_name.into_values().collect();
    projects.retain(|project| view.actor().role_in(project.name).is_some());
    projects.sort_by_key(|project| Reverse((project.totals.cost, project.totals.requests)));
    projects
}

fn sum<'a>(projects: &[ProjectTraffic<'a>]) -> ProjectTraffic<'a> {
    let mut overall = ProjectTraffic::default();
    for project in projects {
        overall.totals += &project.totals;
        overall.scored += &project.scored;
        for (environment, cost) in &project.cost_by_environment {
            *overall.cost_by_environment.entry(environment).or_default() += cost;
        }
    }
    overall
}

impl<'a> ProjectTraffic<'a> {
    fn cost_per_million(&self) -> Option<f64> {
        (self.totals.tokens() > 0).then(|| share(self.totals.cost, self.totals.tokens()) * 1e6)
    }

    fn latency(&self) -> Option<f64> {
        (self.totals.requests > 0).then(|| self.totals.mean_latency())
    }

    fn mean_score(&self) -> Option<f64> {
        self.scored.mean_score()
    }

    fn cost_in(&self, environment: &str) -> u64 {
        self.cost_by_environment
            .get(environment)
            .copied()
            .unwrap_or(0)
    }

    /// Lists its environments, the costliest first.
    fn environments(&self) -> Vec<&'a str> {
        let mut names: Vec<_> = self.cost_by_environment.keys().copied().collect();
        names.sort_by_key(|name| Reverse(self.cost_in(name)));
        names
    }
}

/// Gives each environment its colour, the costliest first.
fn legend<'a>(overall: &ProjectTraffic<'a>) -> Vec<LegendEntry<'a>> {
    let mut entries = Vec::new();
    for (rank, environment) in overall.environments().into_iter().enumerate() {
        let class = *ENVIRONMENT_CLASSES.get(rank).unwrap_or(&OTHER_CLASS);
        entries.push(LegendEntry { class, environment });
    }
    entries
}

fn price(billionths: f64) -> String {
    usd(billionths as u64)
}

fn score(mean: f64) -> String {
    format!("{mean:.2}")
}

fn row(
    url: &PageUrl,
    project: &ProjectTraffic<'_>,
    legend: &[LegendEntry<'_>],
    highest_cost: u64,
) -> [Cell; 9] {
    let mut segments = Vec::new();
    let mut start = 0.0;
    for entry in legend {
        let length = share(project.cost_in(entry.environment), highest_cost) * 100.0;
        if length > 0.0 {
            segments.push(Segment {
                class: entry.class,
                start,
                length,
            });
            start += length;
        }
    }

    let name = project.name;
    let requests = url.with_same_filters("/ui/requests").with("project", name);
    let settings = url.with_same_project(&format!("/ui/projects/{name}/settings"));
    [
        Cell::text(project.title).link(url.with("project", name)),
        Cell::count(project.totals.requests).link(requests),
        Cell::number(error_rate(&project.totals)),
        Cell::number(project.latency().map(millis).unwrap_or_default()),
        Cell::number(project.mean_score().map(score).unwrap_or_default()),
        Cell::number(project.cost_per_million().map(price).unwrap_or_default()),
        Cell::usd(project.totals.cost),
        Cell::band(segments),
        Cell::text(if project.has_settings { "Settings" } else { "" }).link(settings),
    ]
}

fn compare(
    own: &ProjectTraffic<'_>,
    overall: &ProjectTraffic<'_>,
    rank: usize,
    projects: usize,
) -> Tiles {
    let spent = format!("{} of {}", usd(own.totals.cost), usd(overall.totals.cost));
    Tiles(vec![
        comparison(
            "Cost per 1M tokens",
            own.cost_per_million(),
            overall.cost_per_million(),
            price,
        ),
        comparison("Feedback", own.mean_score(), overall.mean_score(), score),
        comparison("Mean latency", own.latency(), overall.latency(), millis),
        Tile::new("Rank by spend", format!("{rank} of {projects}"), spent),
    ])
}

fn comparison(
    name: &'static str,
    own: Option<f64>,
    average: Option<f64>,
    format: fn(f64) -> String,
) -> Tile {
    let mut note = String::new();
    if let (Some(own), Some(average)) = (own, average)
        && let Some(difference) = change(own, average)
    {
        note = format!("{difference} on the average of {}", format(average));
    }
    Tile::new(name, own.map_or(NONE.into(), format), note)
}

/// Tabulates cost by environment, with what the caller's own traffic has taken of each monthly cap.
async fn environments(view: &LogView, project: &ProjectTraffic<'_>) -> Result<Table, Failure> {
    let mut this_month = view.reader.scope();
    this_month.from = Some(month_start(now()));
    let by_environment = Grouping {
        by: Some(Dimension::Environment),
        ..Grouping::default()
    };
    let month_totals = view.groups(&this_month, &by_environment).await?;

    let names = project.environments().into_iter().take(PAGE_SIZE);
    let rows = names.map(|name| {
        let cost = project.cost_in(name);
        let month = month_totals.iter().find(|group| group.value == name);
        let month_cost = month.map_or(0, |group| group.totals.cost);
        let cap = monthly_cap(view, name);
        let label = if name.is_empty() {
            "No environment"
        } else {
            name
        };
        [
            Cell::text(label),
            Cell::usd(cost),
            Cell::share(cost, project.totals.cost),
            Cell::usd(month_cost),
            Cell::number(cap.map(usd).unwrap_or_default()),
            cap.map(|cap| Cell::share(month_cost, cap))
                .unwrap_or_default(),
        ]
    });
    Ok(Table::new("Cost by environment", ENVIRONMENT_COLUMNS, rows))
}

/// Returns an environment's monthly budget. Only the Gateway's own organisation sees those.
fn monthly_cap(view: &LogView, environment: &str) -> Option<u64> {
    let caller = &view.reader.caller;
    if !caller.is_own_org() {
        return None;
    }
    let limits = caller
        .routing()
        .policy
        .limits
        .environments
        .get(environment)?;
    limits.amounts.get(&Limit::CostPerMonth).copied()
}

/// Returns when the month that has this time began, in UTC.
fn month_start(time: i64) -> i64 {
    let timestamp = jiff::Timestamp::from_millisecond(time).unwrap_or_default();
    let day_of_month = timestamp.to_zoned(jiff::tz::TimeZone::UTC).day();
    step_start(time, DAY) - i64::from(day_of_month - 1) * DAY
}
