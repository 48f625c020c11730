//! What every page of this module has, whether or not it reads the log.

use askama::Template;
use axum::extract::FromRequestParts;
use http::request::Parts;
use penstock_manage::Actor;
use serde::Deserialize;

use super::page_url::PageUrl;
use super::table::{Tabs, TextLink};
use crate::SharedConsole;
use crate::caller::Caller;
use crate::failure::Failure;
use crate::input::{self, Query};
use crate::ui::{Layout, PageResult, render};

/// A request for a page: who asks, and at which URL.
pub struct InsightPage {
    layout: Layout,
    pub url: PageUrl,
    /// How many items of its list the page skips.
    pub offset: u64,
    /// Whether the log holds the demo's made-up traffic.
    is_generated: bool,
}

/// What a page of the log has above its content.
#[derive(Default)]
pub struct Controls {
    pub periods: Option<Tabs>,
    /// The filters that are set, each with a link to the page without it.
    pub filters: Vec<TextLink>,
    /// What the figures leave out, each with a link to the page that includes it.
    pub warnings: Vec<TextLink>,
}

#[derive(Deserialize)]
struct OffsetQuery {
    offset: Option<i64>,
}

#[derive(Template)]
#[template(path = "insight/page.html")]
struct PageTemplate<'a> {
    layout: &'a Layout,
    title: &'a str,
    is_generated: bool,
    controls: Controls,
    /// The content, as HTML.
    body: String,
}

impl FromRequestParts<SharedConsole> for InsightPage {
    type Rejection = Failure;

    async fn from_request_parts(
        head: &mut Parts,
        console: &SharedConsole,
    ) -> Result<Self, Failure> {
        let layout = Layout::from_request_parts(head, console).await?;
        let Query(OffsetQuery { offset }) = Query::from_request_parts(head, console).await?;
        Ok(Self {
            layout,
            url: PageUrl::of(&head.uri),
            offset: input::offset(offset)?,
            is_generated: console.proxy.ledger.is_generated(),
        })
    }
}

impl InsightPage {
    pub fn caller(&self) -> &Caller {
        &self.layout.identity.caller
    }

    pub fn actor(&self) -> &Actor {
        &self.layout.identity.actor
    }

    /// Renders the page around its content.
    pub fn show(&self, title: &str, body: &impl Template) -> PageResult {
        self.show_with(Controls::default(), title, body)
    }

    pub fn show_with(&self, controls: Controls, title: &str, body: &impl Template) -> PageResult {
        let body = body
            .render()
            .map_err(|error| Failure::new(500, "internal", error.to_string()))?;
        render(PageTemplate {
            layout: &self.layout,
            title,
            is_generated: self.is_generated,
            controls,
            body,
        })
    }
}
