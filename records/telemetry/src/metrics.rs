//! Adds measurements up since the process began, and writes the sums as OTLP's metrics.

use std::collections::BTreeMap;

use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::metrics::v1::{
    AggregationTemporality, Histogram, HistogramDataPoint, Metric, NumberDataPoint, Sum, metric,
    number_data_point,
};

use crate::ProviderServer;
use crate::genai::{GenAiOperation, provider_attributes};
use crate::measurements::{Instrument, InstrumentKind, MetricNames};
use crate::otlp::text_attributes;

/// Callers choose model names, so beyond this many series the rest have the model `other`.
pub(crate) const MAX_SERIES: usize = 3000;
const BUCKET_BOUNDS: usize = 14;

/// What tells one series of a metric from another.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SeriesKey {
    operation: &'static str,
    provider: String,
    server: Option<ProviderServer>,
    request_model: String,
    response_model: String,
    extra_value: String,
}

#[derive(Default)]
struct SeriesValue {
    buckets: [u64; BUCKET_BOUNDS + 1],
    sum: f64,
}

type SeriesMap = BTreeMap<SeriesKey, SeriesValue>;

pub(crate) struct MetricAggregator {
    start_unix_nanos: u64,
    by_instrument: BTreeMap<Instrument, SeriesMap>,
}

impl MetricAggregator {
    pub fn new() -> Self {
        Self {
            start_unix_nanos: now_unix_nanos(),
            by_instrument: BTreeMap::new(),
        }
    }

    /// Adds a request, unless no provider was tried for it.
    pub fn add(&mut self, operation: &GenAiOperation<'_>, names: MetricNames) {
        let Some(attempt) = operation.record.detail.attempts.last() else {
            return;
        };
        // Only a model that a provider has accepted is worth a series.
        let request_model = if attempt.outcome == "ok" {
            attempt.model.as_str()
        } else {
            ""
        };

        for measurement in names.measure(operation) {
            let mut key = SeriesKey {
                operation: operation.name,
                provider: attempt.provider.clone(),
                server: operation.servers.last().cloned(),
                request_model: request_model.to_owned(),
                response_model: operation.call.reply.model.clone().unwrap_or_default(),
                extra_value: measurement.extra_value.to_owned(),
            };
            let is_full = self.series_count() >= MAX_SERIES;
            let all_series = self
                .by_instrument
                .entry(measurement.instrument)
                .or_default();
            if is_full && !all_series.contains_key(&key) {
                key.request_model = "other".into();
                key.response_model.clear();
            }

            let bounds = bucket_bounds(measurement.instrument.kind);
            let series = all_series.entry(key).or_default();
            series.buckets[bounds.partition_point(|bound| *bound < measurement.value)] += 1;
            series.sum += measurement.value;
        }
    }

    fn series_count(&self) -> usize {
        self.by_instrument.values().map(SeriesMap::len).sum()
    }

    pub fn to_otlp(&self) -> Vec<Metric> {
        let mut metrics = Vec::new();
        for (instrument, series) in &self.by_instrument {
            let unit = match instrument.kind {
                InstrumentKind::SecondsHistogram => "s",
                InstrumentKind::TokensHistogram | InstrumentKind::TokensCounter => "{token}",
            };
            let data = match instrument.kind {
                InstrumentKind::SecondsHistogram | InstrumentKind::TokensHistogram => {
                    self.histogram(instrument, series)
                }
                InstrumentKind::TokensCounter => self.counter(instrument, series),
            };
            metrics.push(Metric {
                name: instrument.name.into(),
                unit: unit.into(),
                data: Some(data),
                ..Metric::default()
            });
        }
        metrics
    }

    fn histogram(&self, instrument: &Instrument, series: &SeriesMap) -> metric::Data {
        let points = series.iter().map(|(key, value)| HistogramDataPoint {
            attributes: key.attributes(instrument),
            start_time_unix_nano: self.start_unix_nanos,
            time_unix_nano: now_unix_nanos(),
            count: value.buckets.iter().sum(),
            sum: Some(value.sum),
            bucket_counts: value.buckets.to_vec(),
            explicit_bounds: bucket_bounds(instrument.kind).into(),
            ..HistogramDataPoint::default()
        });
        metric::Data::Histogram(Histogram {
            data_points: points.collect(),
            aggregation_temporality: AggregationTemporality::Cumulative.into(),
        })
    }

    fn counter(&self, instrument: &Instrument, series: &SeriesMap) -> metric::Data {
        let points = series.iter().map(|(key, value)| NumberDataPoint {
            attributes: key.attributes(instrument),
            start_time_unix_nano: self.start_unix_nanos,
            time_unix_nano: now_unix_nanos(),
            value: Some(number_data_point::Value::AsInt(value.sum as i64)),
            ..NumberDataPoint::default()
        });
        metric::Data::Sum(Sum {
            data_points: points.collect(),
            aggregation_temporality: AggregationTemporality::Cumulative.into(),
            is_monotonic: true,
        })
    }
}

impl SeriesKey {
    fn attributes(&self, instrument: &Instrument) -> Vec<KeyValue> {
        let mut attributes = text_attributes([
            ("gen_ai.operation.name", self.operation),
            ("gen_ai.request.model", &self.request_model),
            ("gen_ai.response.model", &self.response_model),
            (instrument.extra_key, &self.extra_value),
        ]);
        attributes.extend(provider_attributes(&self.provider, self.server.as_ref()));
        attributes
    }
}

/// Returns the bounds that the conventions advise: 10 ms and its doubles, or the powers of 4.
fn bucket_bounds(kind: InstrumentKind) -> [f64; BUCKET_BOUNDS] {
    std::array::from_fn(|index| match kind {
        InstrumentKind::SecondsHistogram => 0.01 * 2f64.powi(index as i32),
        InstrumentKind::TokensHistogram | InstrumentKind::TokensCounter => 4f64.powi(index as i32),
    })
}

fn now_unix_nanos() -> u64 {
    penstock_record::now().unsigned_abs() * 1_000_000
}
