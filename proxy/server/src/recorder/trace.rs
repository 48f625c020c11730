//! What telemetry needs of a request besides its record.

use std::sync::Arc;

use http::HeaderMap;
use http::request::Parts;
use penstock_record::{Record, Redact};
use penstock_snapshot::Routing;
use penstock_telemetry::{
    FinishedRequest, ModelCall, ProviderServer, Telemetry, TelemetrySettings, TraceContext,
};
use secrecy::SecretString;

use crate::config::ActiveConfig;
use crate::listener::OverTls;
use crate::proxy::Proxy;

/// A caller's credential for the collector's token exchange is in this header.
pub(super) const PLATFORM_CREDENTIAL: &str = "x-penstock-authorization";

#[derive(Clone)]
pub(super) struct Trace {
    telemetry: Arc<Telemetry>,
    context: TraceContext,
    credential: Option<SecretString>,
    /// The configuration that serves the request, which knows each Provider's address.
    routing: Arc<Routing>,
    /// Whether a span will describe the call's settings and its reply.
    pub wants_model_call: bool,
}

impl Trace {
    /// Returns `None` while telemetry is off.
    pub fn start(proxy: &Proxy, config: &ActiveConfig, id: &str, head: &Parts) -> Option<Self> {
        if !config.telemetry.is_on() {
            return None;
        }
        let header = |name| head.headers.get(name)?.to_str().ok();
        let mut context = TraceContext::new(id, header("traceparent"));
        context.uses_tls = head.extensions.get::<OverTls>().is_some();
        let credential = header(PLATFORM_CREDENTIAL);
        Some(Self {
            telemetry: proxy.telemetry.clone(),
            context,
            credential: credential.map(|value| value.trim_start_matches("Bearer ").into()),
            routing: config.routing.clone(),
            wants_model_call: config.telemetry.wants_model_call(&context),
        })
    }

    pub fn child(&self, id: &str) -> Self {
        Self {
            context: self.context.child(id),
            ..self.clone()
        }
    }

    pub fn propagate(&self, settings: &TelemetrySettings, headers: &mut HeaderMap) {
        if let Ok(parent) = settings.traceparent(&self.context).parse() {
            headers.insert("traceparent", parent);
        }
    }

    pub fn export(
        self,
        record: &Record,
        redact_later: impl FnOnce() -> Option<Redact>,
        model_call: Option<ModelCall>,
    ) {
        if !self.telemetry.wants(&self.context) {
            return;
        }
        let server_of = |provider: &String| match self.routing.providers.get(provider) {
            Some(provider) => ProviderServer::of(&provider.upstream),
            None => ProviderServer::default(),
        };
        let attempts = record.detail.attempts.iter();
        let is_authenticated = !record.project.is_empty();
        self.telemetry.observe(FinishedRequest {
            record: record.clone(),
            redact: redact_later(),
            context: self.context,
            // Only a caller who was let in may have the gateway trade a credential.
            credential: self.credential.filter(|_| is_authenticated),
            call: model_call,
            servers: attempts
                .map(|attempt| server_of(&attempt.provider))
                .collect(),
        });
    }
}
