//! Tables and tiles. What goes into them is text, which their templates escape.

use askama::Template;
use askama::filters::HtmlSafe;

use super::figures::{self, NONE};
use super::page_url::PageUrl;

#[derive(Template)]
#[template(path = "insight/table.html")]
pub struct Table {
    label: String,
    pub heads: Vec<Head>,
    pub rows: Vec<Vec<Cell>>,
}

pub struct Head {
    pub text: &'static str,
    /// The link that sorts by this column, and whether the table is already sorted by it.
    pub sorting: Option<(PageUrl, bool)>,
}

#[derive(Template, Default)]
#[template(path = "insight/cell.html")]
pub struct Cell {
    text: String,
    link: Option<PageUrl>,
    /// What follows the text, in smaller letters.
    note: String,
    /// Each badge's class and text.
    badges: Vec<(&'static str, String)>,
    /// A bar's class, and how full it is.
    bar: Option<(&'static str, f64)>,
    /// The parts of a horizontal band.
    segments: Vec<Segment>,
    is_number: bool,
}

/// A part of a band. Its start and length are percentages of the cell's width.
pub struct Segment {
    pub class: &'static str,
    pub start: f64,
    pub length: f64,
}

/// A figure in large type.
pub struct Tile {
    name: &'static str,
    value: String,
    /// The line under the figure.
    note: String,
}

pub struct TextLink {
    pub text: String,
    pub url: PageUrl,
}

pub struct Tab {
    pub text: String,
    pub url: PageUrl,
    pub is_current: bool,
}

/// A row of figures.
#[derive(Template)]
#[template(path = "insight/tiles.html")]
pub struct Tiles(pub Vec<Tile>);

/// Links to the same page, of which one is the current.
#[derive(Template)]
#[template(path = "insight/tabs.html")]
pub struct Tabs {
    pub label: &'static str,
    pub links: Vec<Tab>,
}

#[derive(Template, Default)]
#[template(path = "insight/pager.html")]
pub struct Pager {
    pub note: String,
    pub links: Vec<TextLink>,
}

impl HtmlSafe for Table {}
impl HtmlSafe for Cell {}
impl HtmlSafe for Tiles {}
impl HtmlSafe for Tabs {}
impl HtmlSafe for Pager {}

impl Tile {
    pub fn new(name: &'static str, value: String, note: String) -> Self {
        Self { name, value, note }
    }
}

impl TextLink {
    pub fn new(text: impl Into<String>, url: PageUrl) -> Self {
        Self {
            text: text.into(),
            url,
        }
    }
}

impl Table {
    pub fn new<const N: usize>(
        label: &str,
        heads: [&'static str; N],
        rows: impl Iterator<Item = [Cell; N]>,
    ) -> Self {
        let heads = heads
            .map(|text| Head {
                text,
                sorting: None,
            })
            .into();
        Self {
            label: label.into(),
            heads,
            rows: rows.map(Vec::from).collect(),
        }
    }

    fn is_numeric(&self, column: &usize) -> bool {
        self.rows.first().is_some_and(|row| row[*column].is_number)
    }
}

impl Cell {
    pub fn text(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            ..Self::default()
        }
    }

    pub fn number(text: String) -> Self {
        Self {
            text,
            is_number: true,
            ..Self::default()
        }
    }

    pub fn count(number: u64) -> Self {
        Self::number(figures::count(number))
    }

    pub fn usd(billionths: u64) -> Self {
        Self::number(figures::usd(billionths))
    }

    pub fn share(part: u64, whole: u64) -> Self {
        let share = figures::share(part, whole);
        Self {
            text: figures::percent(share),
            bar: Some(("", share)),
            ..Self::default()
        }
    }

    pub fn band(segments: Vec<Segment>) -> Self {
        Self {
            segments,
            ..Self::default()
        }
    }

    /// Makes the text a link. An empty cell gets none.
    pub fn link(self, to: PageUrl) -> Self {
        Self {
            link: (!self.text.is_empty()).then_some(to),
            ..self
        }
    }

    pub fn note(self, note: impl Into<String>) -> Self {
        Self {
            note: note.into(),
            ..self
        }
    }

    pub fn badge(mut self, tone: &'static str, text: impl Into<String>) -> Self {
        self.badges.push((tone, text.into()));
        self
    }

    /// Sets the class that colours the bar.
    pub fn tone(self, tone: &'static str) -> Self {
        Self {
            bar: self.bar.map(|(_, share)| (tone, share)),
            ..self
        }
    }

    pub fn is_empty(&self) -> bool {
        self.text.is_empty() && self.badges.is_empty() && self.segments.is_empty()
    }

    fn placeholder(&self) -> &'static str {
        if self.is_empty() { NONE } else { "" }
    }
}

impl Pager {
    /// Pages a list by its offset. The caller reads more items than a page has, which shows that
    /// there is a next page, and this drops the surplus.
    pub fn by_offset<T>(url: &PageUrl, items: &mut Vec<T>, offset: u64, size: usize) -> Self {
        let url_at = |offset: u64| match offset {
            0 => url.without("offset"),
            _ => url.with("offset", &offset.to_string()),
        };
        let mut pager = Self::default();
        if offset > 0 {
            pager.add("Previous", url_at(offset.saturating_sub(size as u64)));
        }
        if items.len() > size {
            pager.add("Next", url_at(offset + size as u64));
        }
        items.truncate(size);
        pager
    }

    pub fn add(&mut self, text: &str, url: PageUrl) {
        self.links.push(TextLink::new(text, url));
    }
}
