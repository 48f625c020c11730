//! Tables and tiles. What goes into them is text, which their templates escape.

use askama::Template;
use askama::filters::HtmlSafe;

use super::address::Address;
use super::figures::{self, NONE};

#[derive(Template)]
#[template(path = "insight/table.html")]
pub struct Table {
    label: String,
    pub heads: Vec<Head>,
    pub rows: Vec<Vec<Cell>>,
}

pub struct Head {
    pub text: &'static str,
    /// Where the table is sorted by it, and whether that is here.
    pub sorting: Option<(Address, bool)>,
}

#[derive(Template, Default)]
#[template(path = "insight/cell.html")]
pub struct Cell {
    text: String,
    link: Option<Address>,
    /// In smaller letters, after the text.
    note: String,
    badges: Vec<(&'static str, String)>,
    /// A bar's class, and how full it is.
    bar: Option<(&'static str, f64)>,
    /// Pieces of a band: each one's class, start and length, in percent.
    pieces: Vec<(&'static str, f64, f64)>,
    is_number: bool,
}

/// A few figures in large type: each one's name, itself, and a line about it.
#[derive(Template)]
#[template(path = "insight/tiles.html")]
pub struct Tiles(pub Vec<(&'static str, String, String)>);

/// Links to the same page, of which one is the current.
#[derive(Template)]
#[template(path = "insight/tabs.html")]
pub struct Tabs {
    pub label: &'static str,
    pub links: Vec<(String, Address, bool)>,
}

#[derive(Template, Default)]
#[template(path = "insight/pager.html")]
pub struct Pager {
    pub note: String,
    pub links: Vec<(&'static str, Address)>,
}

impl HtmlSafe for Table {}
impl HtmlSafe for Cell {}
impl HtmlSafe for Tiles {}
impl HtmlSafe for Tabs {}
impl HtmlSafe for Pager {}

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

    pub fn band(pieces: Vec<(&'static str, f64, f64)>) -> Self {
        Self {
            pieces,
            ..Self::default()
        }
    }

    /// An empty cell stays without one.
    pub fn link(self, to: Address) -> Self {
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

    pub fn tone(self, tone: &'static str) -> Self {
        Self {
            bar: self.bar.map(|(_, share)| (tone, share)),
            ..self
        }
    }

    pub fn is_empty(&self) -> bool {
        self.text.is_empty() && self.badges.is_empty() && self.pieces.is_empty()
    }

    fn placeholder(&self) -> &'static str {
        if self.is_empty() { NONE } else { "" }
    }
}

impl Pager {
    /// For a list that is read by its offset, one item more than a page at a time. That item is dropped.
    pub fn by_offset<T>(at: &Address, items: &mut Vec<T>, offset: u64, size: usize) -> Self {
        let to = |offset: u64| {
            at.with(
                "offset",
                &if offset > 0 {
                    offset.to_string()
                } else {
                    String::new()
                },
            )
        };
        let previous = (offset > 0).then(|| ("Previous", to(offset.saturating_sub(size as u64))));
        let next = (items.len() > size).then(|| ("Next", to(offset + size as u64)));
        items.truncate(size);
        Self {
            note: String::new(),
            links: previous.into_iter().chain(next).collect(),
        }
    }
}
