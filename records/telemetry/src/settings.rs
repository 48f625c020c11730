//! The Gateway's sinks, with what the standard `OTEL_*` variables change about them.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::Duration;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use penstock_snapshot::{self as snapshot, Credentials, SecretKey};
use secrecy::{ExposeSecret, SecretString};

use crate::TraceContext;
use crate::collector::{Collector, Signal, bearer_header};
use crate::context::EVERY_TRACE;
use crate::exchange::{ExchangeAccount, ExchangeSettings};
use crate::measurements::MetricNames;
use crate::variables::OtelVariables;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_METRIC_INTERVAL: Duration = Duration::from_secs(30);

/// What is exported, and where to. By default nothing is.
#[derive(Default)]
pub struct TelemetrySettings {
    /// The sink for the spans of requests and their stages.
    pub(crate) application: Option<ActiveSink>,
    /// Where the variables send metrics. It gets no spans.
    pub(crate) application_metrics: Option<ActiveSink>,
    /// The sink for the spans of calls to models.
    pub(crate) genai: Option<ActiveSink>,
    pub(crate) genai_takes_metrics: bool,
    exchange: Option<ExchangeSettings>,
    /// How often metrics are sent, if any sink takes them.
    pub(crate) metric_interval: Option<Duration>,
    pub(crate) metric_names: MetricNames,
    /// Whether GenAI spans have prompts and completions.
    pub captures_content: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum SinkKind {
    Application,
    GenAi,
}

/// A sink that has its Secrets, and is ready to be sent to.
pub(crate) struct ActiveSink {
    pub kind: SinkKind,
    pub collector: Collector,
    /// The share of traces in millionths. With `None`, not even a caller can ask for spans.
    sample_ratio: Option<u32>,
    /// The attributes that describe this proxy.
    pub resource: BTreeMap<String, String>,
}

/// Makes sinks from their specs.
struct SinkBuilder<'a> {
    credentials: &'a Credentials,
    variables: OtelVariables<'a>,
}

impl TelemetrySettings {
    /// `read_variable` returns a variable of the environment by its name.
    pub fn new(
        spec: &snapshot::Telemetry,
        credentials: &Credentials,
        read_variable: impl Fn(&str) -> Option<String>,
    ) -> Self {
        let variables = OtelVariables(&read_variable);
        let mut settings = Self::default();
        if variables.has("SDK_DISABLED", "true") {
            return settings;
        }

        let builder = SinkBuilder {
            credentials,
            variables,
        };
        settings.application = builder.application_sink(spec.application.as_ref(), Signal::Traces);
        if let Some(genai) = &spec.genai {
            settings.genai = builder.sink(&genai.sink, SinkKind::GenAi, Signal::Traces);
            settings.captures_content = genai.capture_content;
            settings.exchange = genai.exchange.as_ref().map(|exchange| ExchangeSettings {
                url: exchange.url.clone(),
                credential: exchange.token.as_ref().and_then(|key| builder.secret(key)),
                project: exchange.project.clone(),
            });
        }
        if variables.exports(Signal::Traces) == Some(false) {
            for sink in settings.application.iter_mut().chain(&mut settings.genai) {
                sink.sample_ratio = None;
            }
        }
        settings.configure_metrics(spec, &builder);
        settings
    }

    fn configure_metrics(&mut self, spec: &snapshot::Telemetry, builder: &SinkBuilder<'_>) {
        let variables = builder.variables;
        let exports_metrics = variables.exports(Signal::Metrics);
        let genai_asks = spec.genai.as_ref().is_some_and(|genai| genai.metrics);
        self.genai_takes_metrics = genai_asks && exports_metrics != Some(false);

        // By convention an endpoint is enough to turn metrics on. Beside the GenAI sink's, they
        // would count twice.
        let is_implied = variables.endpoint(Signal::Metrics).is_some() && !self.genai_takes_metrics;
        if exports_metrics.unwrap_or(is_implied) {
            self.application_metrics =
                builder.application_sink(spec.application.as_ref(), Signal::Metrics);
        }

        if self.genai_takes_metrics || self.application_metrics.is_some() {
            let interval = variables.metric_interval();
            self.metric_interval = Some(interval.unwrap_or(DEFAULT_METRIC_INTERVAL));
        } else if exports_metrics == Some(true) {
            tracing::warn!(
                "OTEL_METRICS_EXPORTER is otlp, but metrics have nowhere to go; \
                 set OTEL_EXPORTER_OTLP_ENDPOINT"
            );
        }
        if variables.has("SEMCONV_STABILITY_OPT_IN", "gen_ai_latest_experimental") {
            self.metric_names = MetricNames::Latest;
        }
    }

    /// Returns whether there is any sink.
    pub fn is_on(&self) -> bool {
        self.application.is_some() || self.application_metrics.is_some() || self.genai.is_some()
    }

    /// Returns whether a span or a metric will be made from this request's [`crate::ModelCall`].
    pub fn wants_model_call(&self, context: &TraceContext) -> bool {
        self.metric_interval.is_some() || self.genai_samples(context)
    }

    /// Returns the `traceparent` for providers, which makes the gateway's span their parent.
    pub fn traceparent(&self, context: &TraceContext) -> String {
        context.to_header(self.samples(context))
    }

    pub(crate) fn samples(&self, context: &TraceContext) -> bool {
        self.application_samples(context) || self.genai_samples(context)
    }

    pub(crate) fn application_samples(&self, context: &TraceContext) -> bool {
        self.application
            .as_ref()
            .is_some_and(|sink| sink.samples(context))
    }

    pub(crate) fn genai_samples(&self, context: &TraceContext) -> bool {
        self.genai
            .as_ref()
            .is_some_and(|sink| sink.samples(context))
    }

    pub(crate) fn exchange_account(
        &self,
        credential: Option<&SecretString>,
        project: &str,
    ) -> Option<ExchangeAccount> {
        self.exchange.as_ref()?.account(credential, project)
    }
}

impl SinkKind {
    /// Returns the sink's name in metrics and in the log.
    pub fn label(self) -> &'static str {
        match self {
            Self::Application => "application",
            Self::GenAi => "genai",
        }
    }

    fn default_service_name(self) -> &'static str {
        match self {
            Self::Application => "penstock",
            Self::GenAi => "penstock-genai",
        }
    }
}

impl ActiveSink {
    fn samples(&self, context: &TraceContext) -> bool {
        self.sample_ratio
            .is_some_and(|ratio| context.is_sampled(ratio))
    }
}

impl SinkBuilder<'_> {
    /// Returns the Gateway's `otlp` sink for one signal, as the variables change it.
    ///
    /// The variables can also make a sink by themselves.
    fn application_sink(
        &self,
        configured: Option<&snapshot::Sink>,
        signal: Signal,
    ) -> Option<ActiveSink> {
        let variables = self.variables;
        let mut spec = match variables.endpoint(signal) {
            Some(endpoint) => redirected(configured, endpoint),
            None => configured?.clone(),
        };
        spec.grpc = variables.is_grpc(signal).unwrap_or(spec.grpc);
        spec.ratio = variables.sample_ratio().unwrap_or(spec.ratio);

        let mut sink = self.sink(&spec, SinkKind::Application, signal)?;
        if let Some(name) = variables.get("SERVICE_NAME") {
            sink.resource.insert("service.name".into(), name);
        }
        sink.collector.headers.extend(variables.headers(signal));
        sink.collector.is_whole_url = variables.signal_option(signal, "ENDPOINT").is_some();
        Some(sink)
    }

    /// Returns `None` if a Secret is missing or unusable, which the Gateway's status reports.
    fn sink(&self, spec: &snapshot::Sink, kind: SinkKind, signal: Signal) -> Option<ActiveSink> {
        let ca = match &spec.ca {
            Some(key) => Some(self.secret(key)?),
            None => None,
        };
        let timeout = self.variables.timeout(signal).unwrap_or(DEFAULT_TIMEOUT);
        let headers = self.headers(spec)?;
        let Ok(url) = spec.endpoint.parse() else {
            tracing::warn!("an OTLP endpoint is not a URL, so nothing is sent there");
            return None;
        };

        Some(ActiveSink {
            kind,
            collector: Collector {
                url,
                is_grpc: spec.grpc,
                is_whole_url: false,
                headers,
                ca,
                timeout,
                client: OnceLock::new(),
            },
            sample_ratio: Some(spec.ratio),
            resource: self.resource(spec, kind),
        })
    }

    fn resource(&self, spec: &snapshot::Sink, kind: SinkKind) -> BTreeMap<String, String> {
        let service_name = spec
            .service_name
            .as_deref()
            .unwrap_or(kind.default_service_name());
        let mut resource = BTreeMap::new();
        resource.insert("service.name".into(), service_name.into());
        resource.insert("service.version".into(), env!("CARGO_PKG_VERSION").into());
        resource.insert("service.instance.id".into(), instance_id());
        if let Some(environment) = &spec.environment {
            resource.insert("deployment.environment.name".into(), environment.clone());
        }
        resource.extend(self.variables.resource_attributes());
        resource
    }

    fn headers(&self, spec: &snapshot::Sink) -> Option<HeaderMap> {
        let mut headers = HeaderMap::new();
        if let Some(key) = &spec.headers {
            headers = snapshot::Sink::parse_headers(self.secret(key)?.expose_secret()).ok()?;
        }
        if let Some(key) = &spec.bearer_token {
            headers.insert(AUTHORIZATION, bearer_header(&self.secret(key)?)?);
        }
        Some(headers)
    }

    fn secret(&self, key: &SecretKey) -> Option<SecretString> {
        self.credentials.get(&key.id()).cloned()
    }
}

/// Returns a sink with the endpoint of a variable.
///
/// It has no credentials, because those in a resource go only to the address in that resource.
fn redirected(configured: Option<&snapshot::Sink>, endpoint: String) -> snapshot::Sink {
    snapshot::Sink {
        endpoint,
        grpc: configured.is_some_and(|sink| sink.grpc),
        ratio: configured.map_or(EVERY_TRACE, |sink| sink.ratio),
        service_name: configured.and_then(|sink| sink.service_name.clone()),
        environment: configured.and_then(|sink| sink.environment.clone()),
        bearer_token: None,
        headers: None,
        ca: configured.and_then(|sink| sink.ca.clone()),
    }
}

/// Returns what tells one replica's metrics from another's.
fn instance_id() -> String {
    std::env::var("HOSTNAME").unwrap_or_else(|_| std::process::id().to_string())
}
