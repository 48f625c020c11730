//! The GenAI conventions' client metrics, as totals since the process began.

use std::collections::BTreeMap;

use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::metrics::v1::{
    AggregationTemporality, Histogram, HistogramDataPoint, Metric, NumberDataPoint, Sum, metric,
    number_data_point,
};

use crate::Server;
use crate::genai::{Operation, provider_attributes};
use crate::spans::texts;

/// Callers choose model names, so beyond this many series the rest have the model `other`.
const MAX_SERIES: usize = 3000;
const BOUNDS: usize = 14;

/// The conventions have renamed these metrics, and ask that a program keeps its old names until a user opts in.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum MetricNames {
    #[default]
    Original,
    Latest,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    SecondsHistogram,
    TokensHistogram,
    TokensCounter,
}

/// One value for one metric.
struct Measurement<'a> {
    name: &'static str,
    kind: Kind,
    /// The attribute that this metric has beyond those that all share. An empty value leaves it out.
    extra: (&'static str, &'a str),
    value: f64,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Labels {
    operation: &'static str,
    provider: String,
    server: Option<Server>,
    request_model: String,
    response_model: String,
    extra: (&'static str, String),
}

#[derive(Default)]
struct Totals {
    buckets: [u64; BOUNDS + 1],
    sum: f64,
}

type Series = BTreeMap<Labels, Totals>;

pub(crate) struct Metrics {
    since: u64,
    by_name: BTreeMap<(&'static str, Kind), Series>,
}

impl Metrics {
    pub fn new() -> Self {
        Self {
            since: nanoseconds(),
            by_name: BTreeMap::new(),
        }
    }

    pub fn add(&mut self, operation: &Operation<'_>, names: MetricNames) {
        let Some(last) = operation.record.detail.attempts.last() else {
            return;
        };
        let measurements = match names {
            MetricNames::Original => original(operation),
            MetricNames::Latest => latest(operation),
        };
        for Measurement {
            name,
            kind,
            extra,
            value,
        } in measurements
        {
            let mut labels = Labels {
                operation: operation.name,
                provider: last.provider.clone(),
                server: operation.servers.last().cloned(),
                // Only a model that a provider has accepted is worth a series.
                request_model: if last.outcome == "ok" {
                    last.model.clone()
                } else {
                    String::new()
                },
                response_model: operation.reply.model.clone().unwrap_or_default(),
                extra: (extra.0, extra.1.to_owned()),
            };
            let is_full = self.by_name.values().map(Series::len).sum::<usize>() >= MAX_SERIES;
            let series = self.by_name.entry((name, kind)).or_default();
            if is_full && !series.contains_key(&labels) {
                labels.request_model = "other".into();
                labels.response_model.clear();
            }
            let totals = series.entry(labels).or_default();
            totals.buckets[kind.bounds().partition_point(|bound| *bound < value)] += 1;
            totals.sum += value;
        }
    }

    pub fn collect(&self) -> Vec<Metric> {
        let metrics = self.by_name.iter().map(|(&(name, kind), series)| Metric {
            name: name.into(),
            unit: if kind == Kind::SecondsHistogram {
                "s"
            } else {
                "{token}"
            }
            .into(),
            data: Some(if kind == Kind::TokensCounter {
                self.counter(series)
            } else {
                self.histogram(kind, series)
            }),
            ..Metric::default()
        });
        metrics.collect()
    }

    fn histogram(&self, kind: Kind, series: &Series) -> metric::Data {
        let points = series.iter().map(|(labels, totals)| HistogramDataPoint {
            attributes: labels.attributes(),
            start_time_unix_nano: self.since,
            time_unix_nano: nanoseconds(),
            count: totals.buckets.iter().sum(),
            sum: Some(totals.sum),
            bucket_counts: totals.buckets.to_vec(),
            explicit_bounds: kind.bounds().into(),
            ..HistogramDataPoint::default()
        });
        metric::Data::Histogram(Histogram {
            data_points: points.collect(),
            aggregation_temporality: AggregationTemporality::Cumulative.into(),
        })
    }

    fn counter(&self, series: &Series) -> metric::Data {
        let points = series.iter().map(|(labels, totals)| NumberDataPoint {
            attributes: labels.attributes(),
            start_time_unix_nano: self.since,
            time_unix_nano: nanoseconds(),
            value: Some(number_data_point::Value::AsInt(totals.sum as i64)),
            ..NumberDataPoint::default()
        });
        metric::Data::Sum(Sum {
            data_points: points.collect(),
            aggregation_temporality: AggregationTemporality::Cumulative.into(),
            is_monotonic: true,
        })
    }
}

impl Kind {
    fn bounds(self) -> [f64; BOUNDS] {
        std::array::from_fn(|at| match self {
            Self::SecondsHistogram => 0.01 * 2f64.powi(at as i32),
            Self::TokensHistogram | Self::TokensCounter => 4f64.powi(at as i32),
        })
    }
}

impl Labels {
    fn attributes(&self) -> Vec<KeyValue> {
        let mut attributes = texts([
            ("gen_ai.operation.name", self.operation),
            ("gen_ai.request.model", &self.request_model),
            ("gen_ai.response.model", &self.response_model),
            (self.extra.0, &self.extra.1),
        ]);
        attributes.extend(provider_attributes(&self.provider, self.server.as_ref()));
        attributes
    }
}

/// The metrics of the semantic conventions up to version 1.41.
fn original<'a>(operation: &Operation<'a>) -> Vec<Measurement<'a>> {
    let usage = |type_, tokens: u64| Measurement {
        name: "gen_ai.client.token.usage",
        kind: Kind::TokensHistogram,
        extra: ("gen_ai.token.type", type_),
        value: tokens as f64,
    };
    let all = [
        duration("gen_ai.client.operation.duration", operation),
        usage("input", operation.record.input_tokens),
        usage("output", operation.record.output_tokens),
    ];
    all.into_iter().filter(|it| it.value > 0.0).collect()
}

/// The metrics of version 0.1.0 of the GenAI conventions.
fn latest<'a>(operation: &Operation<'a>) -> Vec<Measurement<'a>> {
    let record = operation.record;
    // A histogram counts every operation, also one that failed or reported no usage.
    let histogram = |name, tokens: u64| Measurement {
        name,
        kind: Kind::TokensHistogram,
        extra: error_type(operation),
        value: tokens as f64,
    };
    if operation.name == "embeddings" {
        return vec![
            duration("gen_ai.client.embeddings.duration", operation),
            histogram(
                "gen_ai.client.embeddings.operation.input_tokens",
                record.input_tokens,
            ),
        ];
    }

    let mut measurements = vec![
        duration("gen_ai.client.inference.duration", operation),
        histogram(
            "gen_ai.client.inference.operation.input_tokens",
            record.input_tokens,
        ),
        histogram(
            "gen_ai.client.inference.operation.output_tokens",
            record.output_tokens,
        ),
    ];
    // A record does not tell text from images or audio. The reasoning counter has no modality at all.
    let counters = [
        (
            "gen_ai.client.inference.usage.input_tokens",
            "unknown",
            record.input_tokens,
        ),
        (
            "gen_ai.client.inference.usage.output_tokens",
            "unknown",
            record.output_tokens,
        ),
        (
            "gen_ai.client.inference.usage.cache_read.input_tokens",
            "unknown",
            record.cached_tokens,
        ),
        (
            "gen_ai.client.inference.usage.cache_write.input_tokens",
            "unknown",
            record.detail.cache_write_tokens,
        ),
        (
            "gen_ai.client.inference.usage.reasoning.output_tokens",
            "",
            record.detail.reasoning_tokens,
        ),
    ];
    for (name, modality, tokens) in counters {
        if tokens > 0 {
            let extra = ("gen_ai.token.modality", modality);
            measurements.push(Measurement {
                name,
                kind: Kind::TokensCounter,
                extra,
                value: tokens as f64,
            });
        }
    }
    measurements
}

fn duration<'a>(name: &'static str, operation: &Operation<'a>) -> Measurement<'a> {
    let seconds = operation.record.latency as f64 / 1e6;
    Measurement {
        name,
        kind: Kind::SecondsHistogram,
        extra: error_type(operation),
        value: seconds,
    }
}

fn error_type<'a>(operation: &Operation<'a>) -> (&'static str, &'a str) {
    let record = operation.record;
    (
        "error.type",
        if record.failed {
            &record.detail.outcome
        } else {
            ""
        },
    )
}

fn nanoseconds() -> u64 {
    penstock_ledger::now().unsigned_abs() * 1_000_000
}
