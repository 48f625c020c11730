//! Bars and lines over time, as SVG in a box of 100 by 100 that the page stretches.

use askama::Template;
use askama::filters::HtmlSafe;
use penstock_ledger::{Group, Totals};
use penstock_record::{DAY, HOUR, now};

use super::figures::{self, dated};
use super::period::Period;

/// The most labels on the axis of time.
const MAX_TICKS: i64 = 8;
const TICK_INTERVALS: [i64; 7] = [HOUR / 12, HOUR / 6, HOUR / 2, HOUR, 3 * HOUR, 6 * HOUR, DAY];
/// The share of a step that its bar covers.
const BAR_WIDTH: f64 = 0.76;
/// The share of a step that is left free on each side of its bar.
const BAR_MARGIN: f64 = 0.12;
/// The height that keeps a small value visible.
const MIN_BAR_HEIGHT: f64 = 0.5;

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Count,
    Share,
    Millis,
    /// Billionths of a dollar.
    Usd,
}

/// One line, or one layer of bars.
pub struct Series {
    name: &'static str,
    /// The CSS class that colours it.
    class: &'static str,
    /// The value at each step that has one.
    values: Vec<Option<f64>>,
}

/// The steps of a period.
pub struct Axis {
    starts: Vec<i64>,
    step: i64,
}

/// The vertical axis.
struct Scale {
    unit: Unit,
    /// The highest value in the chart.
    highest: f64,
    /// The round distance between two grid lines.
    interval: f64,
    intervals: usize,
}

#[derive(Template)]
#[template(path = "insight/chart.html")]
pub struct Chart {
    title: &'static str,
    /// What a screen reader says in place of the picture.
    summary: String,
    shapes: Vec<Shape>,
    /// The labels of the vertical axis, from the top.
    levels: Vec<String>,
    /// The path of the grid lines.
    rules: String,
    ticks: Vec<PlacedText>,
    tooltips: Vec<PlacedText>,
    /// The width of one step.
    width: f64,
}

struct PlacedText {
    x: f64,
    text: String,
}

/// A series as it is drawn.
struct Shape {
    name: &'static str,
    class: &'static str,
    kind: &'static str,
    path: String,
}

impl HtmlSafe for Chart {}

impl Unit {
    /// Writes a value for a tooltip.
    fn exact(self, value: f64) -> String {
        match self {
            Self::Count => figures::count(value as u64),
            Self::Share => figures::percent(value),
            Self::Millis => figures::millis(value),
            Self::Usd => figures::usd(value as u64),
        }
    }

    /// Writes a value for the axis.
    fn brief(self, value: f64) -> String {
        match self {
            _ if value == 0.0 => "0".into(),
            Self::Count => figures::short(value),
            Self::Share => format!("{}%", figures::short(value * 100.0)),
            Self::Millis => figures::millis(value),
            Self::Usd => format!("${}", figures::short(value / 1e9)),
        }
    }

    fn smallest_interval(self) -> f64 {
        match self {
            Self::Count | Self::Millis => 1.0,
            Self::Share => 0.01,
            Self::Usd => 1e6,
        }
    }
}

impl Scale {
    /// Reaches the highest value in about four intervals of 1, 2 or 5 times a power of ten.
    fn new(unit: Unit, highest: f64) -> Self {
        let rough = (highest / 4.0).max(unit.smallest_interval());
        let power = 10f64.powf(rough.log10().floor());
        let mut candidates = [power, 2.0 * power, 5.0 * power].into_iter();
        let interval = candidates
            .find(|candidate| *candidate >= rough)
            .unwrap_or(10.0 * power);
        let intervals = ((highest / interval).ceil() as usize).max(1);
        Self {
            unit,
            highest,
            interval,
            intervals,
        }
    }

    fn height(&self, value: f64) -> f64 {
        value / (self.interval * self.intervals as f64) * 100.0
    }

    /// Returns the values of the grid lines, from the bottom.
    fn levels(&self) -> impl DoubleEndedIterator<Item = f64> {
        (0..=self.intervals).map(|level| self.interval * level as f64)
    }
}

impl Series {
    fn shape(&self, kind: &'static str, path: String) -> Shape {
        Shape {
            name: self.name,
            class: self.class,
            kind,
            path,
        }
    }
}

impl Axis {
    pub fn of(period: Period) -> Self {
        Self {
            starts: period.starts(now()),
            step: period.step(),
        }
    }

    /// Takes one value from the group of each step.
    pub fn series<'a>(
        &self,
        name: &'static str,
        class: &'static str,
        groups: impl IntoIterator<Item = &'a Group> + Clone,
        value: impl Fn(&Totals) -> Option<f64>,
    ) -> Series {
        let mut values = Vec::new();
        for start in &self.starts {
            let group = groups
                .clone()
                .into_iter()
                .find(|group| group.start == *start);
            values.push(group.and_then(|group| value(&group.totals)));
        }
        Series {
            name,
            class,
            values,
        }
    }

    /// Draws stacked bars, the first series at the bottom.
    pub fn bars(&self, title: &'static str, unit: Unit, series: &[Series]) -> Chart {
        let stacked = |layers: &[Series], step: usize| -> f64 {
            layers.iter().filter_map(|layer| layer.values[step]).sum()
        };
        let tops = (0..self.starts.len()).map(|step| stacked(series, step));
        let scale = Scale::new(unit, tops.fold(0.0, f64::max));
        let width = self.width() * BAR_WIDTH;

        let mut shapes = Vec::new();
        for (index, layer) in series.iter().enumerate() {
            let mut path = String::new();
            for (step, value) in layer.values.iter().enumerate() {
                let Some(value) = value.filter(|value| *value > 0.0) else {
                    continue;
                };
                let left = self.width() * (step as f64 + BAR_MARGIN);
                let bottom = 100.0 - scale.height(stacked(&series[..index], step));
                let height = scale.height(value).max(MIN_BAR_HEIGHT);
                path += &format!("M{left:.2} {bottom:.2}v-{height:.2}h{width:.2}V{bottom:.2}z");
            }
            shapes.push(layer.shape("bars", path));
        }
        self.chart(title, &scale, series, shapes)
    }

    /// Draws lines. A step without requests breaks a line, and a value between two such steps is
    /// a dot.
    pub fn lines(&self, title: &'static str, unit: Unit, series: &[Series]) -> Chart {
        let values = series.iter().flat_map(|line| &line.values).flatten();
        let scale = Scale::new(unit, values.copied().fold(0.0, f64::max));

        let mut shapes = Vec::new();
        for line in series {
            let mut path = String::new();
            for (step, value) in line.values.iter().enumerate() {
                let Some(value) = *value else {
                    continue;
                };
                let x = self.middle(step);
                let y = 100.0 - scale.height(value);
                if step > 0 && line.values[step - 1].is_some() {
                    path += &format!("L{x:.2} {y:.2}");
                } else {
                    path += &format!("M{x:.2} {y:.2}h0.3");
                }
            }
            shapes.push(line.shape("line", path));
        }
        self.chart(title, &scale, series, shapes)
    }

    fn width(&self) -> f64 {
        100.0 / self.starts.len().max(1) as f64
    }

    fn middle(&self, step: usize) -> f64 {
        self.width() * (step as f64 + 0.5)
    }

    /// Puts the axes, the grid and the tooltips around the shapes.
    fn chart(
        &self,
        title: &'static str,
        scale: &Scale,
        series: &[Series],
        shapes: Vec<Shape>,
    ) -> Chart {
        let step = figures::millis(self.step as f64);
        let highest = scale.unit.exact(scale.highest);
        let labels = scale.levels().rev().map(|level| scale.unit.brief(level));
        let rules = scale
            .levels()
            .map(|level| format!("M0 {:.2}H100", scale.height(level)));
        Chart {
            title,
            summary: format!("{title}, in steps of {step}. The highest is {highest}."),
            shapes,
            levels: labels.collect(),
            rules: rules.collect(),
            ticks: self.ticks(),
            tooltips: self.tooltips(scale.unit, series),
            width: self.width(),
        }
    }

    fn tooltips(&self, unit: Unit, all_series: &[Series]) -> Vec<PlacedText> {
        let format = if self.step < DAY {
            "%b %-d, %H:%M UTC"
        } else {
            "%b %-d"
        };
        let mut tooltips = Vec::new();
        for (step, start) in self.starts.iter().enumerate() {
            let mut text = dated(*start, format);
            for series in all_series {
                if let Some(value) = series.values[step] {
                    text += &format!("\n{}: {}", series.name, unit.exact(value));
                }
            }
            let x = self.width() * step as f64;
            tooltips.push(PlacedText { x, text });
        }
        tooltips
    }

    /// Labels the axis of time at round intervals.
    fn ticks(&self) -> Vec<PlacedText> {
        let length = self.starts.len() as i64 * self.step;
        let shortest = (length / MAX_TICKS).max(self.step);
        let whole_steps = self.step * (shortest / self.step + 1);
        let round = TICK_INTERVALS
            .into_iter()
            .find(|interval| *interval >= shortest);
        let interval = round.unwrap_or(whole_steps);

        let mut ticks = Vec::new();
        for (step, start) in self.starts.iter().enumerate() {
            if start.rem_euclid(interval) < self.step {
                let format = if start % DAY == 0 { "%b %-d" } else { "%H:%M" };
                ticks.push(PlacedText {
                    x: self.middle(step),
                    text: dated(*start, format),
                });
            }
        }
        ticks
    }
}
