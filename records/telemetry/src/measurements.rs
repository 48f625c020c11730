//! What one request adds to each of the GenAI conventions' client metrics.

use penstock_record::Record;

use crate::genai::GenAiOperation;
use crate::otlp::micros_as_seconds;

/// Which names the metrics have.
///
/// The conventions have renamed them, and ask that a program keeps the old names until a user opts
/// in to the new ones.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum MetricNames {
    /// Those of the semantic conventions up to version 1.41.
    #[default]
    Original,
    /// Those of version 0.1.0 of the GenAI conventions.
    Latest,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum InstrumentKind {
    SecondsHistogram,
    TokensHistogram,
    TokensCounter,
}

/// One metric.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Instrument {
    pub name: &'static str,
    pub kind: InstrumentKind,
    /// The attribute that this metric has beyond those that all share.
    pub extra_key: &'static str,
}

/// One value for one metric.
pub(crate) struct Measurement<'a> {
    pub instrument: Instrument,
    /// The value of the extra attribute. If it is empty, the attribute is left out.
    pub extra_value: &'a str,
    pub value: f64,
}

impl MetricNames {
    pub fn measure<'a>(self, operation: &GenAiOperation<'a>) -> Vec<Measurement<'a>> {
        match self {
            Self::Original => original(operation.record),
            Self::Latest if operation.name == "embeddings" => latest_embeddings(operation.record),
            Self::Latest => latest_inference(operation.record),
        }
    }
}

fn original(record: &Record) -> Vec<Measurement<'_>> {
    let usage = |token_type, tokens: u64| Measurement {
        instrument: Instrument {
            name: "gen_ai.client.token.usage",
            kind: InstrumentKind::TokensHistogram,
            extra_key: "gen_ai.token.type",
        },
        extra_value: token_type,
        value: tokens as f64,
    };
    let mut measurements = vec![
        duration("gen_ai.client.operation.duration", record),
        usage("input", record.input_tokens),
        usage("output", record.output_tokens),
    ];
    measurements.retain(|measurement| measurement.value > 0.0);
    measurements
}

fn latest_embeddings(record: &Record) -> Vec<Measurement<'_>> {
    let input = "gen_ai.client.embeddings.operation.input_tokens";
    vec![
        duration("gen_ai.client.embeddings.duration", record),
        token_histogram(input, record.input_tokens, record),
    ]
}

fn latest_inference(record: &Record) -> Vec<Measurement<'_>> {
    let input = "gen_ai.client.inference.operation.input_tokens";
    let output = "gen_ai.client.inference.operation.output_tokens";
    let mut measurements = vec![
        duration("gen_ai.client.inference.duration", record),
        token_histogram(input, record.input_tokens, record),
        token_histogram(output, record.output_tokens, record),
    ];

    let counter = |name, tokens: u64| Measurement {
        instrument: Instrument {
            name,
            kind: InstrumentKind::TokensCounter,
            extra_key: "gen_ai.token.modality",
        },
        // A record does not tell text from images or audio.
        extra_value: "unknown",
        value: tokens as f64,
    };
    let detail = &record.detail;
    let counters = [
        counter(
            "gen_ai.client.inference.usage.input_tokens",
            record.input_tokens,
        ),
        counter(
            "gen_ai.client.inference.usage.output_tokens",
            record.output_tokens,
        ),
        counter(
            "gen_ai.client.inference.usage.cache_read.input_tokens",
            record.cached_tokens,
        ),
        counter(
            "gen_ai.client.inference.usage.cache_write.input_tokens",
            detail.cache_write_tokens,
        ),
        Measurement {
            // This counter has no modality at all.
            extra_value: "",
            ..counter(
                "gen_ai.client.inference.usage.reasoning.output_tokens",
                detail.reasoning_tokens,
            )
        },
    ];
    measurements.extend(counters.into_iter().filter(|counter| counter.value > 0.0));
    measurements
}

fn duration<'a>(name: &'static str, record: &'a Record) -> Measurement<'a> {
    let seconds = micros_as_seconds(record.latency);
    by_error_type(name, InstrumentKind::SecondsHistogram, seconds, record)
}

/// Such a histogram counts every operation, also one that failed or reported no usage.
fn token_histogram<'a>(name: &'static str, tokens: u64, record: &'a Record) -> Measurement<'a> {
    by_error_type(name, InstrumentKind::TokensHistogram, tokens as f64, record)
}

fn by_error_type<'a>(
    name: &'static str,
    kind: InstrumentKind,
    value: f64,
    record: &'a Record,
) -> Measurement<'a> {
    Measurement {
        instrument: Instrument {
            name,
            kind,
            extra_key: "error.type",
        },
        extra_value: if record.failed {
            &record.detail.outcome
        } else {
            ""
        },
        value,
    }
}
