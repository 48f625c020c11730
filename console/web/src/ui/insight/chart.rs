//! Bars and lines over time, as SVG in a box of 100 by 100 that the page stretches.

use askama::Template;
use askama::filters::HtmlSafe;
use penstock_ledger::{Group, Totals};
use penstock_record::{DAY, HOUR, now};

use super::figures::{self, dated};
use super::period::Period;

/// The most labels on the axis of time.
const MAX_TICKS: i64 = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Count,
    Share,
    Millis,
    /// Billionths of a dollar.
    Usd,
}

/// A name, the class that colours it, and a value for each step that has one.
pub struct Series(pub &'static str, pub &'static str, pub Vec<Option<f64>>);

/// The steps of a period.
pub struct Axis {
    starts: Vec<i64>,
    step: i64,
}

#[derive(Template)]
#[template(path = "insight/chart.html")]
pub struct Chart {
    title: &'static str,
    summary: String,
    shapes: Vec<Shape>,
    /// From the top.
    levels: Vec<String>,
    rules: String,
    /// Each with its place, in percent.
    ticks: Vec<(f64, String)>,
    /// What each step's tooltip says, with where it starts.
    spots: Vec<(f64, String)>,
    width: f64,
}

struct Shape {
    name: &'static str,
    ink: &'static str,
    kind: &'static str,
    path: String,
}

impl HtmlSafe for Chart {}

impl Unit {
    fn exact(self, value: f64) -> String {
        match self {
            Self::Count => figures::count(value as u64),
            Self::Share => figures::percent(value),
            Self::Millis => figures::millis(value),
            Self::Usd => figures::usd(value as u64),
        }
    }

    fn brief(self, value: f64) -> String {
        match self {
            _ if value == 0.0 => "0".into(),
            Self::Count => figures::short(value),
            Self::Share => format!("{}%", figures::short(value * 100.0)),
            Self::Millis => figures::millis(value),
            Self::Usd => format!("${}", figures::short(value / 1e9)),
        }
    }

    /// A round distance between levels, and how many of those reach this value.
    fn scale(self, most: f64) -> (f64, usize) {
        let least = [1.0, 0.01, 1.0, 1e6][self as usize];
        let rough = (most / 4.0).max(least);
        let power = 10f64.powf(rough.log10().floor());
        let distance = [1.0, 2.0, 5.0]
            .map(|it| it * power)
            .into_iter()
            .find(|it| *it >= rough)
            .unwrap_or(10.0 * power);
        (distance, ((most / distance).ceil() as usize).max(1))
    }
}

impl Axis {
    pub fn of(period: Period) -> Self {
        Self {
            starts: period.starts(now()),
            step: period.step(),
        }
    }

    pub fn series<'a>(
        &self,
        (name, ink): (&'static str, &'static str),
        groups: impl IntoIterator<Item = &'a Group> + Clone,
        value: impl Fn(&Totals) -> Option<f64>,
    ) -> Series {
        let at = |start: &i64| {
            value(
                &groups
                    .clone()
                    .into_iter()
                    .find(|group| group.start == *start)?
                    .totals,
            )
        };
        Series(name, ink, self.starts.iter().map(at).collect())
    }

    /// Stacked, the first at the bottom.
    pub fn bars(&self, title: &'static str, unit: Unit, series: &[Series]) -> Chart {
        let below = |index: usize, at: usize| {
            series[..index]
                .iter()
                .filter_map(|it| it.2[at])
                .sum::<f64>()
        };
        let most = (0..self.starts.len())
            .map(|at| below(series.len(), at))
            .fold(0.0, f64::max);
        self.chart(title, (unit, most), series, "bars", |index, at, height| {
            let value = series[index].2[at].filter(|value| *value > 0.0)?;
            let (left, width) = (self.width() * (at as f64 + 0.12), self.width() * 0.76);
            let bottom = 100.0 - height(below(index, at));
            Some(format!(
                "M{left:.2} {bottom:.2}v-{:.2}h{width:.2}V{bottom:.2}z",
                height(value).max(0.5)
            ))
        })
    }

    /// A step without requests breaks a line, and a value between two such steps is a dot.
    pub fn lines(&self, title: &'static str, unit: Unit, series: &[Series]) -> Chart {
        let most = series
            .iter()
            .flat_map(|it| &it.2)
            .flatten()
            .copied()
            .fold(0.0, f64::max);
        self.chart(title, (unit, most), series, "line", |index, at, height| {
            let values = &series[index].2;
            let point = format!(
                "{:.2} {:.2}",
                self.width() * (at as f64 + 0.5),
                100.0 - height(values[at]?)
            );
            Some(if at > 0 && values[at - 1].is_some() {
                format!("L{point}")
            } else {
                format!("M{point}h0.3")
            })
        })
    }

    fn width(&self) -> f64 {
        100.0 / self.starts.len().max(1) as f64
    }

    /// `draw` gives a piece of a path for a series and a step, given the height of a value.
    fn chart(
        &self,
        title: &'static str,
        (unit, most): (Unit, f64),
        series: &[Series],
        kind: &'static str,
        draw: impl Fn(usize, usize, &dyn Fn(f64) -> f64) -> Option<String>,
    ) -> Chart {
        let (distance, levels) = unit.scale(most);
        let height = |value: f64| value / (distance * levels as f64) * 100.0;
        let shapes = series
            .iter()
            .enumerate()
            .map(|(index, &Series(name, ink, _))| {
                let path = (0..self.starts.len())
                    .filter_map(|at| draw(index, at, &height))
                    .collect();
                Shape {
                    name,
                    ink,
                    kind,
                    path,
                }
            });
        let spots = self.starts.iter().enumerate().map(|(at, start)| {
            let values = series
                .iter()
                .filter_map(|it| Some(format!("\n{}: {}", it.0, unit.exact(it.2[at]?))));
            let time = dated(
                *start,
                if self.step < DAY {
                    "%b %-d, %H:%M UTC"
                } else {
                    "%b %-d"
                },
            );
            (self.width() * at as f64, time + &values.collect::<String>())
        });
        Chart {
            title,
            summary: format!(
                "{title}, in steps of {}. The highest is {}.",
                figures::millis(self.step as f64),
                unit.exact(most)
            ),
            shapes: shapes.collect(),
            levels: (0..=levels)
                .rev()
                .map(|level| unit.brief(distance * level as f64))
                .collect(),
            rules: (0..=levels)
                .map(|level| format!("M0 {:.2}H100", height(distance * level as f64)))
                .collect(),
            ticks: self.ticks(),
            spots: spots.collect(),
            width: self.width(),
        }
    }

    fn ticks(&self) -> Vec<(f64, String)> {
        let least = (self.starts.len() as i64 * self.step / MAX_TICKS).max(self.step);
        let round = [HOUR / 12, HOUR / 6, HOUR / 2, HOUR, 3 * HOUR, 6 * HOUR, DAY];
        let every = round
            .into_iter()
            .find(|it| *it >= least)
            .unwrap_or(self.step * (least / self.step + 1));
        let marked = self
            .starts
            .iter()
            .enumerate()
            .filter(|(_, start)| start.rem_euclid(every) < self.step);
        let label = |start: i64| dated(start, if start % DAY == 0 { "%b %-d" } else { "%H:%M" });
        let placed = marked.map(|(at, start)| (self.width() * (at as f64 + 0.5), label(*start)));
        placed.collect()
    }
}
