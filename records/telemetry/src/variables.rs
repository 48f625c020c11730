//! OpenTelemetry's standard `OTEL_*` variables.
//!
//! One that cannot be used is reported in the log, without its value.

use std::collections::BTreeMap;
use std::time::Duration;

use http::HeaderMap;
use penstock_snapshot::Sink;
use percent_encoding::percent_decode_str;

use crate::collector::Signal;
use crate::context::EVERY_TRACE;

/// Reads variables through a function. Its methods take their names without `OTEL_`.
#[derive(Clone, Copy)]
pub(crate) struct OtelVariables<'a>(pub &'a dyn Fn(&str) -> Option<String>);

impl OtelVariables<'_> {
    /// Returns a variable's value. An empty one counts as unset.
    pub fn get(&self, name: &str) -> Option<String> {
        let value = (self.0)(&format!("OTEL_{name}"))?;
        Some(value.trim().to_owned()).filter(|value| !value.is_empty())
    }

    /// Returns whether the variable is this word, or a list that has it.
    pub fn has(&self, name: &str, word: &str) -> bool {
        self.get(name).is_some_and(|list| {
            list.split(',')
                .any(|entry| entry.trim().eq_ignore_ascii_case(word))
        })
    }

    /// Returns an option for this signal alone, as in `EXPORTER_OTLP_TRACES_ENDPOINT`.
    pub fn signal_option(&self, signal: Signal, option: &str) -> Option<String> {
        self.get(&format!("EXPORTER_OTLP_{}_{option}", signal_name(signal)))
    }

    /// Returns an option for this signal, or else for all signals.
    pub fn option(&self, signal: Signal, option: &str) -> Option<String> {
        self.signal_option(signal, option)
            .or_else(|| self.get(&format!("EXPORTER_OTLP_{option}")))
    }

    /// Returns whether this signal is to be exported, if its variable says so either way.
    pub fn exports(&self, signal: Signal) -> Option<bool> {
        let name = format!("{}_EXPORTER", signal_name(signal));
        if self.has(&name, "otlp") {
            return Some(true);
        }
        if self.has(&name, "none") {
            return Some(false);
        }
        if self.get(&name).is_some() {
            tracing::warn!("OTEL_{name} is ignored; set it to otlp or none");
        }
        None
    }

    pub fn is_grpc(&self, signal: Signal) -> Option<bool> {
        let protocol = self.option(signal, "PROTOCOL")?.to_ascii_lowercase();
        if !matches!(protocol.as_str(), "grpc" | "http/protobuf") {
            tracing::warn!(
                "an OTEL_EXPORTER_OTLP protocol is neither grpc nor http/protobuf, \
                 so http/protobuf is used"
            );
        }
        Some(protocol == "grpc")
    }

    /// An endpoint without a scheme is plain HTTP, unless `INSECURE` is false.
    pub fn endpoint(&self, signal: Signal) -> Option<String> {
        let endpoint = self.option(signal, "ENDPOINT")?;
        if endpoint.contains("://") {
            return Some(endpoint);
        }
        let is_secure = self
            .option(signal, "INSECURE")
            .is_some_and(|value| value.eq_ignore_ascii_case("false"));
        let scheme = if is_secure { "https" } else { "http" };
        Some(format!("{scheme}://{endpoint}"))
    }

    pub fn headers(&self, signal: Signal) -> HeaderMap {
        let mut headers = HeaderMap::new();
        let list = self.option(signal, "HEADERS").unwrap_or_default();
        let entries = list.split(',').filter(|entry| !entry.trim().is_empty());
        for (number, entry) in (1..).zip(entries) {
            match Sink::parse_header(entry) {
                Ok((name, value)) => {
                    headers.append(name, value);
                }
                Err(why) => tracing::warn!(
                    "entry {number} of the OTEL_EXPORTER_OTLP headers {why}, and is left out"
                ),
            }
        }
        headers
    }

    pub fn timeout(&self, signal: Signal) -> Option<Duration> {
        parse_milliseconds(
            "an OTEL_EXPORTER_OTLP timeout",
            &self.option(signal, "TIMEOUT")?,
        )
    }

    pub fn metric_interval(&self) -> Option<Duration> {
        parse_milliseconds(
            "OTEL_METRIC_EXPORT_INTERVAL",
            &self.get("METRIC_EXPORT_INTERVAL")?,
        )
    }

    /// Returns the share of traces to sample, in millionths.
    pub fn sample_ratio(&self) -> Option<u32> {
        let ratio = self.get("TRACES_SAMPLER_ARG")?.parse::<f64>().ok();
        if ratio.is_none() {
            tracing::warn!("OTEL_TRACES_SAMPLER_ARG is ignored; set it to a number from 0 to 1");
        }
        ratio.map(|ratio| (ratio * f64::from(EVERY_TRACE)) as u32)
    }

    pub fn resource_attributes(&self) -> BTreeMap<String, String> {
        let decode = |text: &str| {
            percent_decode_str(text.trim())
                .decode_utf8_lossy()
                .into_owned()
        };
        let list = self.get("RESOURCE_ATTRIBUTES").unwrap_or_default();
        let mut attributes = BTreeMap::new();
        for entry in list.split(',') {
            if let Some((name, value)) = entry.split_once('=') {
                attributes.insert(decode(name), decode(value));
            }
        }
        attributes
    }
}

fn signal_name(signal: Signal) -> &'static str {
    match signal {
        Signal::Traces => "TRACES",
        Signal::Metrics => "METRICS",
    }
}

fn parse_milliseconds(what: &str, text: &str) -> Option<Duration> {
    let number = text.parse().ok().filter(|number| *number > 0);
    if number.is_none() {
        tracing::warn!("{what} is ignored; set it to a number of milliseconds above 0");
    }
    number.map(Duration::from_millis)
}
