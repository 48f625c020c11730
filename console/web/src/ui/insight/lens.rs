//! What all these pages start from, and end in: a caller's part of the log, narrowed by the address.

use crate::caller::Caller;
use askama::Template;
use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Response};
use http::request::Parts;
use penstock_ledger::{
    DetailCondition, Dimension, Filter, Group, Grouping, GuardOutcome, Totals, step_start,
};
use penstock_manage::Actor;
use penstock_record::{DAY, HOUR, now};
use serde::Deserialize;

use super::address::{Address, FILTERS};
use super::figures::{count, when};
use super::form::Form;
use super::period::{Period, Range};
use super::requests::FIELDS;
use super::table::{Pager, Tabs};
use crate::Shared;
use crate::access::Reader;
use crate::api::Selection;
use crate::failure::Failure;
use crate::input::{self, Query};
use crate::ui::{Frame, render};

/// Groups in a page of them.
const PAGE: usize = 50;

pub type Shown = Result<Response, Failure>;

/// A page that needs no log.
pub struct Page {
    frame: Frame,
    pub at: Address,
    pub offset: u64,
    is_generated: bool,
}

/// A page of the log. Its period is 7 days unless the address names one.
pub struct Lens {
    page: Page,
    pub reader: Reader,
    pub filter: Filter,
    pub period: Period,
    /// Whether it reads every record that a question needs, however long that takes.
    pub reads_all: bool,
    range: Option<Range>,
    /// What covers only the newest records: what it is, of what records, and since when.
    cuts: Vec<(&'static str, i64)>,
}

/// For a page about the present, which can do without a log. Its usual period is 24 hours.
pub enum Logged {
    Yes(Box<Lens>),
    No(Box<Page>),
}

#[derive(Deserialize)]
struct Choices {
    range: Option<Range>,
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

#[derive(Deserialize)]
struct Position {
    offset: Option<i64>,
}

#[derive(Template)]
#[template(path = "insight/page.html")]
struct Framed<'a> {
    frame: &'a Frame,
    title: &'a str,
    is_generated: bool,
    ranges: Option<Tabs>,
    /// Each filter, and the page without it.
    chips: Vec<(String, Address)>,
    /// What is left out, and the page with it.
    cuts: Vec<(String, Address)>,
    body: String,
}

#[derive(Template)]
#[template(path = "insight/off.html")]
struct Off;

#[derive(Template)]
#[template(path = "insight/quiet.html")]
struct Quiet<'a> {
    at: &'a Address,
    is_filtered: bool,
    is_off: bool,
}

#[derive(Template)]
#[template(path = "insight/refused.html")]
struct Refused<'a> {
    error: &'a str,
    form: Form,
    at: &'a Address,
}

impl FromRequestParts<Shared> for Page {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, console: &Shared) -> Result<Self, Failure> {
        let frame = Frame::from_request_parts(head, console).await?;
        let Query(Position { offset }) = Query::from_request_parts(head, console).await?;
        let (at, is_generated) = (Address::of(&head.uri), console.proxy.ledger.is_generated());
        Ok(Self {
            frame,
            at,
            offset: input::offset(offset)?,
            is_generated,
        })
    }
}

impl Page {
    pub fn caller(&self) -> &Caller {
        &self.frame.identity.caller
    }

    pub fn actor(&self) -> &Actor {
        &self.frame.identity.actor
    }

    pub fn show(&self, title: &str, body: &impl Template) -> Shown {
        render(self.framed(title, body)?)
    }

    fn framed<'a>(&'a self, title: &'a str, body: &impl Template) -> Result<Framed<'a>, Failure> {
        let body = body
            .render()
            .map_err(|error| Failure::new(500, "internal", error.to_string()))?;
        let (frame, is_generated) = (&self.frame, self.is_generated);
        Ok(Framed {
            frame,
            title,
            is_generated,
            ranges: None,
            chips: Vec::new(),
            cuts: Vec::new(),
            body,
        })
    }
}

impl Logged {
    /// `usual` is the period of an address that names none.
    async fn read(head: &mut Parts, console: &Shared, usual: Range) -> Result<Self, Response> {
        let page = Page::from_request_parts(head, console)
            .await
            .map_err(IntoResponse::into_response)?;
        let reader = match Reader::from_request_parts(head, console).await {
            Err(failure) if failure.code == "log_off" => return Ok(Self::No(page.into())),
            reader => reader.map_err(IntoResponse::into_response)?,
        };
        let asked = async {
            let Query(selection) = Query::<Selection>::from_request_parts(head, console).await?;
            let Query(choices) = Query::<Choices>::from_request_parts(head, console).await?;
            Ok::<_, Failure>((selection.filter(&reader, None)?, choices))
        };
        match asked.await {
            Ok((filter, choices)) => Ok(Self::Yes(
                Lens::new(page, reader, filter, choices, usual).into(),
            )),
            Err(failure) => {
                let refusal = Refused {
                    error: &failure.error,
                    form: Form::new(&page.at, &FIELDS),
                    at: &page.at,
                };
                Err((failure.status(), page.show("Filters", &refusal)).into_response())
            }
        }
    }
}

impl FromRequestParts<Shared> for Logged {
    type Rejection = Response;

    async fn from_request_parts(head: &mut Parts, console: &Shared) -> Result<Self, Response> {
        Self::read(head, console, Range::Day).await
    }
}

impl FromRequestParts<Shared> for Lens {
    type Rejection = Response;

    async fn from_request_parts(head: &mut Parts, console: &Shared) -> Result<Self, Response> {
        match Logged::read(head, console, Range::Week).await? {
            Logged::Yes(lens) => Ok(*lens),
            Logged::No(page) => Err(page.show("Request log", &Off).into_response()),
        }
    }
}

impl std::ops::Deref for Lens {
    type Target = Page;

    fn deref(&self) -> &Page {
        &self.page
    }
}

impl Lens {
    fn new(page: Page, reader: Reader, mut filter: Filter, choices: Choices, usual: Range) -> Self {
        let (
            Choices {
                range,
                cache,
                guard,
                all,
            },
            now,
        ) = (choices, now());
        let is_custom = filter.from.is_some() || filter.until.is_some();
        let Period { from, until } = range
            .unwrap_or(usual)
            .period(now, filter.from, filter.until);
        // Nothing is kept of the time before, and nothing has happened in the time after.
        let (oldest, latest) = (
            step_start(reader.ledger.retention_start(), DAY),
            step_start(now, DAY) + DAY,
        );
        let from = if is_custom {
            from.clamp(oldest.min(latest), latest)
        } else {
            from
        };
        let period = Period {
            from,
            until: until.clamp(from, latest),
        };
        (filter.from, filter.until) = (Some(period.from), Some(period.until));
        filter.notes.extend(cache.map(|it| {
            if matches!(it, Cache::Hit) {
                DetailCondition::CacheHit
            } else {
                DetailCondition::CacheMiss
            }
        }));
        filter
            .notes
            .extend(guard.map(|verdict| DetailCondition::Guarded(Some(verdict))));
        let range = (!is_custom).then_some(range.unwrap_or(usual));
        Self {
            page,
            reader,
            filter,
            period,
            reads_all: all == Some(true),
            range,
            cuts: Vec::new(),
        }
    }

    pub fn is_filtered(&self) -> bool {
        self.range.is_none()
            || FILTERS
                .iter()
                .any(|(name, _)| !self.at.get(name).is_empty())
    }

    /// Shortens the period to one stride of records, for a question that no rollup answers.
    pub async fn bound(&mut self) -> Result<(), Failure> {
        if let Some(edge) = self.edge(&self.filter).await? {
            (self.filter.from, self.period.from) = (Some(edge), edge);
            self.cuts.push(("These figures cover", edge));
        }
        Ok(())
    }

    /// The same, unless the rollups have both the filter and the steps of the period.
    pub async fn bound_sums(&mut self) -> Result<(), Failure> {
        if self.filter.is_rolled_up() && self.period.step() >= HOUR {
            Ok(())
        } else {
            self.bound().await
        }
    }

    /// The filter for the scores of its requests.
    pub async fn scored(&mut self) -> Result<Filter, Failure> {
        let mut scored = self.filter.clone();
        scored.only_scored = true;
        if let Some(edge) = self.edge(&scored).await? {
            scored.from = Some(edge);
            self.cuts.push(("Feedback covers", edge));
        }
        Ok(scored)
    }

    async fn edge(&self, filter: &Filter) -> Result<Option<i64>, Failure> {
        Ok(if self.reads_all {
            None
        } else {
            self.reader.store.scan_start(filter).await?
        })
    }

    pub async fn whole(&self) -> Result<Totals, Failure> {
        Ok(self
            .reader
            .store
            .totals(&self.filter, &Grouping::default())
            .await?
            .pop()
            .unwrap_or_default()
            .totals)
    }

    /// The dearest first.
    pub async fn sums(&self, by: Dimension, limit: usize) -> Result<Vec<Group>, Failure> {
        let grouping = Grouping {
            by: Some(by),
            limit: Some(limit),
            ..Grouping::default()
        };
        Ok(self.reader.store.totals(&self.filter, &grouping).await?)
    }

    /// The groups at the address's offset.
    pub async fn page_of(&self, grouping: Grouping) -> Result<(Vec<Group>, Pager), Failure> {
        let grouping = Grouping {
            skip_empty: true,
            offset: self.offset,
            limit: Some(PAGE + 1),
            ..grouping
        };
        let mut groups = self.reader.store.totals(&self.filter, &grouping).await?;
        let pager = Pager::by_offset(&self.at, &mut groups, self.offset, PAGE);
        Ok((groups, pager))
    }

    /// With the choice of periods, and the filters that are set.
    pub fn show(&self, title: &str, body: &impl Template) -> Shown {
        let (at, stride) = (&self.at, count(self.reader.store.scan_limit()));
        let undated = at.keeping(&at.path, |name| {
            !["from", "to", "since", "until", "all"].contains(&name)
        });
        let ranges = Range::ALL.map(|(it, name, text)| {
            (
                text.into(),
                undated.with("range", name),
                self.range == Some(it),
            )
        });
        let times = [
            ("from", "From"),
            ("to", "To"),
            ("since", "From"),
            ("until", "To"),
        ];
        let set = FILTERS
            .into_iter()
            .chain(times)
            .filter(|(name, _)| !at.get(name).is_empty());
        let cuts = self.cuts.iter().map(|(what, edge)| {
            (
                format!(
                    "{what} only the time since {} UTC, as a page reads at most {stride} records.",
                    when(*edge)
                ),
                at.with("all", "true"),
            )
        });
        render(Framed {
            ranges: Some(Tabs {
                label: "Period",
                links: ranges.into(),
            }),
            chips: set
                .map(|(name, label)| (format!("{label}: {}", at.get(name)), at.with(name, "")))
                .collect(),
            cuts: cuts.collect(),
            ..self.framed(title, body)?
        })
    }

    /// For what has no period.
    pub fn show_timeless(&self, title: &str, body: &impl Template) -> Shown {
        self.page.show(title, body)
    }

    pub fn show_nothing(&self, title: &str) -> Shown {
        let is_off = self.caller().capture().is_err();
        self.show(
            title,
            &Quiet {
                at: &self.at,
                is_filtered: self.is_filtered(),
                is_off,
            },
        )
    }
}

/// The values of a group of [`Dimension::Several`]. The last takes the rest, so it can be any text.
pub fn parts<const N: usize>(group: &Group) -> [&str; N] {
    let mut parts = group.value.splitn(N, Dimension::JOINT);
    std::array::from_fn(|_| parts.next().unwrap_or_default())
}
