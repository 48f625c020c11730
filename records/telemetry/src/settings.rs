//! The Gateway's sinks, with what the standard `OTEL_*` variables change about them.

use std::collections::BTreeMap;
use std::time::Duration;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use penstock_snapshot::{self as snapshot, Credentials, SecretKey};
use secrecy::{ExposeSecret, SecretString};

use crate::Context;
use crate::collector::{Collector, Signal};
use crate::exchange::Exchange;
use crate::metrics::MetricNames;
use crate::variables::Variables;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_METRIC_INTERVAL: Duration = Duration::from_secs(30);
/// A sample ratio, in millionths.
const EVERY_TRACE: u32 = 1_000_000;

#[derive(Default)]
pub struct Settings {
    pub(crate) application: Option<Sink>,
    /// Where the variables send metrics. It gets no spans.
    pub(crate) application_metrics: Option<Sink>,
    pub(crate) genai: Option<Sink>,
    pub(crate) genai_takes_metrics: bool,
    pub(crate) exchange: Option<Exchange>,
    /// How often metrics are sent, if any sink takes them.
    pub(crate) metrics_every: Option<Duration>,
    pub(crate) metric_names: MetricNames,
    pub captures_content: bool,
}

pub(crate) struct Sink {
    pub collector: Collector,
    /// In millionths; `None` sends no spans.
    pub ratio: Option<u32>,
    pub resource: BTreeMap<String, String>,
}

/// What sinks are made from, besides their specs.
struct Sources<'a> {
    credentials: &'a Credentials,
    variables: Variables<'a>,
}

impl Settings {
    /// `variable` reads the environment.
    pub fn new(
        spec: &snapshot::Telemetry,
        credentials: &Credentials,
        variable: impl Fn(&str) -> Option<String>,
    ) -> Self {
        let sources = Sources {
            credentials,
            variables: Variables(&variable),
        };
        let variables = &sources.variables;
        if variables.has("SDK_DISABLED", "true") {
            return Self::default();
        }

        let mut settings = Self {
            application: sources.application_sink(spec.application.as_ref(), Signal::Traces),
            ..Self::default()
        };
        let exports_metrics = variables.exports(Signal::Metrics);
        if let Some(genai) = &spec.genai {
            settings.genai = sources.sink(&genai.sink, "penstock-genai", Signal::Traces);
            settings.genai_takes_metrics = genai.metrics && exports_metrics != Some(false);
            settings.captures_content = genai.capture_content;
            settings.exchange = genai.exchange.as_ref().map(|exchange| Exchange {
                url: exchange.url.clone(),
                token: sources.secret(exchange.token.as_ref()).flatten(),
                project: exchange.project.clone(),
            });
        }
        if variables.exports(Signal::Traces) == Some(false) {
            for sink in settings.application.iter_mut().chain(&mut settings.genai) {
                sink.ratio = None;
            }
        }

        // By convention an endpoint is enough to turn metrics on. They would count twice beside the GenAI sink's.
        let is_implied =
            variables.endpoint(Signal::Metrics).is_some() && !settings.genai_takes_metrics;
        if exports_metrics.unwrap_or(is_implied) {
            settings.application_metrics =
                sources.application_sink(spec.application.as_ref(), Signal::Metrics);
        }
        if settings.genai_takes_metrics || settings.application_metrics.is_some() {
            settings.metrics_every = Some(
                variables
                    .metric_interval()
                    .unwrap_or(DEFAULT_METRIC_INTERVAL),
            );
        } else if exports_metrics == Some(true) {
            tracing::warn!(
                "OTEL_METRICS_EXPORTER is otlp, but metrics have nowhere to go; set OTEL_EXPORTER_OTLP_ENDPOINT"
            );
        }
        if variables.has("SEMCONV_STABILITY_OPT_IN", "gen_ai_latest_experimental") {
            settings.metric_names = MetricNames::Latest;
        }
        settings
    }

    pub fn is_on(&self) -> bool {
        self.application.is_some() || self.application_metrics.is_some() || self.genai.is_some()
    }

    /// Whether a span or a metric will be made from this request's [`crate::ModelCall`].
    pub fn wants_model_call(&self, context: &Context) -> bool {
        self.metrics_every.is_some()
            || self
                .genai
                .as_ref()
                .is_some_and(|sink| sink.samples(context))
    }

    pub(crate) fn samples(&self, context: &Context) -> bool {
        self.application
            .iter()
            .chain(&self.genai)
            .any(|sink| sink.samples(context))
    }

    /// The `traceparent` for providers, which makes the gateway's span their parent.
    pub fn traceparent(&self, context: &Context) -> String {
        context.header(self.samples(context))
    }
}

impl Sink {
    pub fn samples(&self, context: &Context) -> bool {
        self.ratio.is_some_and(|ratio| context.is_sampled(ratio))
    }
}

impl Sources<'_> {
    /// The Gateway's `otlp` sink for one signal, as the variables change it. They can also make one by themselves.
    fn application_sink(&self, written: Option<&snapshot::Sink>, signal: Signal) -> Option<Sink> {
        let mut spec = match self.variables.endpoint(signal) {
            Some(endpoint) => redirected(written, endpoint),
            None => written?.clone(),
        };
        spec.grpc = self.variables.is_grpc(signal).unwrap_or(spec.grpc);
        spec.ratio = self.variables.sample_ratio().unwrap_or(spec.ratio);

        let mut sink = self.sink(&spec, "penstock", signal)?;
        if let Some(name) = self.variables.get("SERVICE_NAME") {
            sink.resource.insert("service.name".into(), name);
        }
        sink.collector
            .headers
            .extend(self.variables.headers(signal));
        sink.collector.is_whole_url = self.variables.signal_option(signal, "ENDPOINT").is_some();
        Some(sink)
    }

    fn sink(&self, spec: &snapshot::Sink, default_name: &str, signal: Signal) -> Option<Sink> {
        let mut resource = BTreeMap::from([
            (
                "service.name".to_owned(),
                spec.service_name
                    .as_deref()
                    .unwrap_or(default_name)
                    .to_owned(),
            ),
            (
                "service.version".to_owned(),
                env!("CARGO_PKG_VERSION").to_owned(),
            ),
            ("service.instance.id".to_owned(), instance()),
        ]);
        if let Some(environment) = &spec.environment {
            resource.insert("deployment.environment.name".into(), environment.clone());
        }
        resource.extend(self.variables.resource_attributes());

        let ca = self.secret(spec.ca.as_ref())?;
        let timeout = self.variables.timeout(signal).unwrap_or(DEFAULT_TIMEOUT);
        let collector =
            Collector::new(&spec.endpoint, spec.grpc, self.headers(spec)?, ca, timeout)?;
        Some(Sink {
            collector,
            ratio: Some(spec.ratio),
            resource,
        })
    }

    /// `None` if a Secret is missing or unusable, which the Gateway's status reports.
    fn headers(&self, spec: &snapshot::Sink) -> Option<HeaderMap> {
        let mut headers = match self.secret(spec.headers.as_ref())? {
            Some(list) => snapshot::Sink::parse_headers(list.expose_secret()).ok()?,
            None => HeaderMap::new(),
        };
        if let Some(token) = self.secret(spec.bearer_token.as_ref())? {
            let mut bearer: HeaderValue =
                format!("Bearer {}", token.expose_secret()).parse().ok()?;
            bearer.set_sensitive(true);
            headers.insert(AUTHORIZATION, bearer);
        }
        Some(headers)
    }

    /// The outer `None` means that the Secret is missing, and nothing may be sent without it.
    fn secret(&self, key: Option<&SecretKey>) -> Option<Option<SecretString>> {
        match key {
            Some(key) => self.credentials.get(&key.id()).cloned().map(Some),
            None => Some(None),
        }
    }
}

/// A sink with the endpoint of a variable. The credentials in a resource go only to the address in that resource.
fn redirected(written: Option<&snapshot::Sink>, endpoint: String) -> snapshot::Sink {
    snapshot::Sink {
        endpoint,
        grpc: written.is_some_and(|sink| sink.grpc),
        ratio: written.map_or(EVERY_TRACE, |sink| sink.ratio),
        service_name: written.and_then(|sink| sink.service_name.clone()),
        environment: written.and_then(|sink| sink.environment.clone()),
        bearer_token: None,
        headers: None,
        ca: written.and_then(|sink| sink.ca.clone()),
    }
}

/// Tells one replica's metrics from another's.
fn instance() -> String {
    std::env::var("HOSTNAME").unwrap_or_else(|_| std::process::id().to_string())
}
