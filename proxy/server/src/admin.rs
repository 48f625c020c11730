//! The port for probes, Prometheus and the operator.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use prometheus::{Registry, TEXT_FORMAT, TextEncoder};
use serde_json::json;

use crate::Proxy;

/// `/healthz`, `/readyz`, `/status`, `/limits` and `/metrics`.
pub fn admin_routes(proxy: Arc<Proxy>) -> Router {
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route(
            "/readyz",
            get(async |State(proxy): State<Arc<Proxy>>| proxy.readiness()),
        )
        .route("/status", get(status))
        .route(
            "/limits",
            get(async |State(proxy): State<Arc<Proxy>>| Json(proxy.report())),
        )
        .route("/metrics", get(metrics))
        .with_state(proxy)
}

/// A registry in Prometheus's text format.
pub fn metrics_reply(registry: &Registry) -> Response {
    match TextEncoder::new().encode_to_string(&registry.gather()) {
        Ok(text) => ([(CONTENT_TYPE, TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

async fn metrics(State(proxy): State<Arc<Proxy>>) -> Response {
    proxy.budget_metrics.read(&proxy.meter);
    metrics_reply(&proxy.metrics.registry)
}

async fn status(State(proxy): State<Arc<Proxy>>) -> Response {
    let gateway = proxy.gateway();
    let release = gateway
        .as_ref()
        .and_then(|gateway| gateway.release.as_ref()?.to_str().ok());
    let revision = gateway.as_ref().map(|gateway| gateway.revision);
    let behind = proxy.behind.load_full();
    let status = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "revision": revision,
        "release": release,
        "canary": proxy.tally(),
        "error": behind.as_ref().map(|behind| &behind.cause),
        "keysCurrent": behind.as_ref().is_none_or(|behind| behind.has_current_keys),
    });
    Json(status).into_response()
}
