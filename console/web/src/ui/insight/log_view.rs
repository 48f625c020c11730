//! A caller's part of the log, narrowed by the filters and the period in the page's URL.

use askama::Template;
use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Response};
use http::request::Parts;
use penstock_ledger::{
    DetailCondition, Dimension, Filter, Group, Grouping, GuardOutcome, Totals, step_start,
};
use penstock_record::{DAY, HOUR, now};
use serde::Deserialize;

use super::figures::{count, when};
use super::filter_form::FilterForm;
use super::insight_page::{Controls, InsightPage};
use super::page_url::{FILTERS, PageUrl};
use super::period::{Period, Preset};
use super::requests::FIELDS;
use super::table::{Pager, Tab, Tabs, TextLink};
use crate::SharedConsole;
use crate::access::Reader;
use crate::api::Selection;
use crate::failure::Failure;
use crate::input::Query;
use crate::ui::PageResult;

/// How many groups a page lists.
const PAGE_SIZE: usize = 50;

/// The parameters that set a period of the caller's own, with their labels.
const TIME_FILTERS: [(&str, &str); 4] = [
    ("from", "From"),
    ("to", "To"),
    ("since", "From"),
    ("until", "To"),
];

/// A request for a page that reads the log. Its period is 7 days unless the URL names one.
pub struct LogView {
    page: InsightPage,
    pub reader: Reader,
    pub filter: Filter,
    pub period: Period,
    /// Whether a query reads every record that it needs, however long that takes.
    pub reads_all: bool,
    /// The chosen period, unless the URL gives times of its own.
    preset: Option<Preset>,
    truncations: Vec<Truncation>,
}

/// A request for a page that can do without a log. Its period is 24 hours unless the URL names one.
pub enum OptionalLog {
    On(Box<LogView>),
    Off(Box<InsightPage>),
}

/// Figures that cover only the newest records of the period.
struct Truncation {
    /// The start of the warning, such as "Feedback covers".
    subject: &'static str,
    since: i64,
}

/// The parameters that pages have beside those of the API's [`Selection`].
#[derive(Deserialize)]
struct ViewQuery {
    range: Option<Preset>,
    cache: Option<Cache>,
    guard: Option<GuardOutcome>,
    all: Option<bool>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Cache {
    Hit,
    Miss,
}

#[derive(Template)]
#[template(path = "insight/off.html")]
struct NoLogPage;

#[derive(Template)]
#[template(path = "insight/empty.html")]
struct EmptyPage<'a> {
    url: &'a PageUrl,
    is_filtered: bool,
    is_off: bool,
}

#[derive(Template)]
#[template(path = "insight/refused.html")]
struct InvalidFilterPage<'a> {
    error: &'a str,
    form: FilterForm,
    url: &'a PageUrl,
}

impl OptionalLog {
    async fn extract(
        head: &mut Parts,
        console: &SharedConsole,
        default_period: Preset,
    ) -> Result<Self, Response> {
        let page = InsightPage::from_request_parts(head, console)
            .await
            .map_err(IntoResponse::into_response)?;
        let reader = match Reader::from_request_parts(head, console).await {
            Ok(reader) => reader,
            Err(failure) if failure.code == "log_off" => return Ok(Self::Off(page.into())),
            Err(failure) => return Err(failure.into_response()),
        };
        match read_filters(head, &reader).await {
            Ok((filter, query)) => {
                let view = LogView::new(page, reader, filter, query, default_period);
                Ok(Self::On(view.into()))
            }
            Err(failure) => {
                let body = InvalidFilterPage {
                    error: &failure.error,
                    form: FilterForm::new(&page.url, &FIELDS),
                    url: &page.url,
                };
                Err((failure.status(), page.show("Filters", &body)).into_response())
            }
        }
    }
}

async fn read_filters(head: &mut Parts, reader: &Reader) -> Result<(Filter, ViewQuery), Failure> {
    let Query(selection) = Query::<Selection>::from_request_parts(head, &()).await?;
    let Query(query) = Query::<ViewQuery>::from_request_parts(head, &()).await?;
    Ok((selection.filter(reader, None)?, query))
}

impl FromRequestParts<SharedConsole> for OptionalLog {
    type Rejection = Response;

    async fn from_request_parts(
        head: &mut Parts,
        console: &SharedConsole,
    ) -> Result<Self, Response> {
        Self::extract(head, console, Preset::Day).await
    }
}

impl FromRequestParts<SharedConsole> for LogView {
    type Rejection = Response;

    async fn from_request_parts(
        head: &mut Parts,
        console: &SharedConsole,
    ) -> Result<Self, Response> {
        match OptionalLog::extract(head, console, Preset::Week).await? {
            OptionalLog::On(view) => Ok(*view),
            OptionalLog::Off(page) => Err(page.show("Request log", &NoLogPage).into_response()),
        }
    }
}

impl std::ops::Deref for LogView {
    type Target = InsightPage;

    fn deref(&self) -> &InsightPage {
        &self.page
    }
}

impl LogView {
    fn new(
        page: InsightPage,
        reader: Reader,
        mut filter: Filter,
        query: ViewQuery,
        default_period: Preset,
    ) -> Self {
        let now = now();
        let preset = query.range.unwrap_or(default_period);
        let has_own_times = filter.from.is_some() || filter.until.is_some();
        let mut period = preset.period(now, filter.from, filter.until);

        // Nothing is kept from before the retention, and nothing has happened after today.
        let oldest = step_start(reader.ledger.retention_start(), DAY);
        let latest = step_start(now, DAY) + DAY;
        if has_own_times {
            period.from = period.from.clamp(oldest.min(latest), latest);
        }
        period.until = period.until.clamp(period.from, latest);
        filter.from = Some(period.from);
        filter.until = Some(period.until);

        match query.cache {
            Some(Cache::Hit) => filter.details.push(DetailCondition::CacheHit),
            Some(Cache::Miss) => filter.details.push(DetailCondition::CacheMiss),
            None => {}
        }
        if let Some(outcome) = query.guard {
            filter.details.push(DetailCondition::Guarded(Some(outcome)));
        }
        Self {
            page,
            reader,
            filter,
            period,
            reads_all: query.all == Some(true),
            preset: (!has_own_times).then_some(preset),
            truncations: Vec::new(),
        }
    }

    /// Returns whether the URL has a filter, or times of its own.
    pub fn is_filtered(&self) -> bool {
        self.preset.is_none() || FILTERS.iter().any(|(name, _)| self.url.has(name))
    }

    /// Shortens the period to as many records as one scan may read. Call it before a query that no
    /// rollup answers.
    pub async fn limit_scan(&mut self) -> Result<(), Failure> {
        if let Some(since) = self.scan_start(&self.filter).await? {
            self.filter.from = Some(since);
            self.period.from = since;
            self.truncations.push(Truncation {
                subject: "These figures cover",
                since,
            });
        }
        Ok(())
    }

    /// Does as [`Self::limit_scan`], unless the rollups have both the filter and the period's
    /// steps.
    pub async fn limit_scan_unless_rolled_up(&mut self) -> Result<(), Failure> {
        if self.filter.is_rolled_up() && self.period.step() >= HOUR {
            return Ok(());
        }
        self.limit_scan().await
    }

    /// Returns the filter for the requests that have scores, with a scan limit of its own.
    pub async fn feedback_filter(&mut self) -> Result<Filter, Failure> {
        let mut filter = self.filter.clone();
        filter.only_scored = true;
        if let Some(since) = self.scan_start(&filter).await? {
            filter.from = Some(since);
            self.truncations.push(Truncation {
                subject: "Feedback covers",
                since,
            });
        }
        Ok(filter)
    }

    /// Returns the time at which a scan must start, if it cannot read the whole period.
    async fn scan_start(&self, filter: &Filter) -> Result<Option<i64>, Failure> {
        if self.reads_all {
            return Ok(None);
        }
        Ok(self.reader.store.scan_start(filter).await?)
    }

    /// Adds up all the requests in view.
    pub async fn totals(&self) -> Result<Totals, Failure> {
        let mut groups = self.groups(&self.filter, &Grouping::default()).await?;
        Ok(groups.pop().unwrap_or_default().totals)
    }

    /// Adds the requests up by a dimension, the costliest group first.
    pub async fn totals_by(&self, by: Dimension, limit: usize) -> Result<Vec<Group>, Failure> {
        let grouping = Grouping {
            by: Some(by),
            limit: Some(limit),
            ..Grouping::default()
        };
        self.groups(&self.filter, &grouping).await
    }

    pub async fn groups(
        &self,
        filter: &Filter,
        grouping: &Grouping,
    ) -> Result<Vec<Group>, Failure> {
        Ok(self.reader.store.totals(filter, grouping).await?)
    }

    /// Adds the requests up for each step of the period.
    pub async fn series(&self) -> Result<Vec<Group>, Failure> {
        let step = self.period.step();
        Ok(self.reader.store.series(&self.filter, step).await?)
    }

    /// Returns the page of groups at the URL's offset.
    pub async fn page_of(&self, grouping: Grouping) -> Result<(Vec<Group>, Pager), Failure> {
        let grouping = Grouping {
            skip_empty: true,
            offset: self.offset,
            limit: Some(PAGE_SIZE + 1),
            ..grouping
        };
        let mut groups = self.groups(&self.filter, &grouping).await?;
        let pager = Pager::by_offset(&self.url, &mut groups, self.offset, PAGE_SIZE);
        Ok((groups, pager))
    }

    /// Renders the page with the choice of periods, and the filters that are set.
    pub fn show(&self, title: &str, body: &impl Template) -> PageResult {
        let controls = Controls {
            periods: Some(self.period_tabs()),
            filters: self.filter_links(),
            warnings: self.warnings(),
        };
        self.page.show_with(controls, title, body)
    }

    /// Renders a page about one thing, such as a request, to which no period applies.
    pub fn show_without_period(&self, title: &str, body: &impl Template) -> PageResult {
        self.page.show(title, body)
    }

    /// Renders the page that says why there are no requests.
    pub fn show_empty(&self, title: &str) -> PageResult {
        let body = EmptyPage {
            url: &self.url,
            is_filtered: self.is_filtered(),
            is_off: self.caller().capture().is_err(),
        };
        self.show(title, &body)
    }

    fn period_tabs(&self) -> Tabs {
        let is_about_period =
            |name: &str| name == "all" || TIME_FILTERS.iter().any(|(filter, _)| *filter == name);
        let undated = self
            .url
            .keeping(&self.url.path, |name| !is_about_period(name));
        let tabs = Preset::ALL.map(|preset| Tab {
            text: preset.label().into(),
            url: undated.with("range", preset.parameter()),
            is_current: self.preset == Some(preset),
        });
        Tabs {
            label: "Period",
            links: tabs.into(),
        }
    }

    fn filter_links(&self) -> Vec<TextLink> {
        let mut links = Vec::new();
        for (name, label) in FILTERS.into_iter().chain(TIME_FILTERS) {
            if self.url.has(name) {
                let text = format!("{label}: {}", self.url.get(name));
                links.push(TextLink::new(text, self.url.without(name)));
            }
        }
        links
    }

    fn warnings(&self) -> Vec<TextLink> {
        let limit = count(self.reader.store.scan_limit());
        let mut links = Vec::new();
        for Truncation { subject, since } in &self.truncations {
            let since = when(*since);
            let text = format!(
                "{subject} only the time since {since} UTC, as a page reads at most {limit} \
                 records."
            );
            links.push(TextLink::new(text, self.url.with("all", "true")));
        }
        links
    }
}

/// Splits the value of a group of [`Dimension::Composite`] into one for each dimension. The last
/// takes the rest, so it can be any text.
pub fn group_values<const N: usize>(group: &Group) -> [&str; N] {
    let mut values = group.value.splitn(N, Dimension::JOINT);
    std::array::from_fn(|_| values.next().unwrap_or_default())
}
