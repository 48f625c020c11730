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

use super::health;
use crate::Proxy;

/// Routes `/healthz`, `/readyz`, `/status`, `/limits` and `/metrics`.
pub fn admin_routes(proxy: Arc<Proxy>) -> Router {
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/status", get(status))
        .route("/limits", get(limits))
        .route("/metrics", get(metrics))
        .with_state(proxy)
}

/// Answers with a registry in Prometheus's text format.
pub fn metrics_reply(registry: &Registry) -> Response {
    match TextEncoder::new().encode_to_string(&registry.gather()) {
        Ok(text) => ([(CONTENT_TYPE, TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

async fn readiness(State(proxy): State<Arc<Proxy>>) -> Response {
    health::answer(&proxy).into_response()
}

async fn limits(State(proxy): State<Arc<Proxy>>) -> Response {
    Json(proxy.report()).into_response()
}

async fn metrics(State(proxy): State<Arc<Proxy>>) -> Response {
    proxy.metrics.refresh(&proxy.meter);
    metrics_reply(&proxy.metrics.registry)
}

async fn status(State(proxy): State<Arc<Proxy>>) -> Response {
    let config = proxy.try_config();
    let behind = proxy.behind.load_full();
    let status = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "revision": config.as_ref().map(|config| config.revision),
        "release": config.as_ref().and_then(|config| config.routing.release.as_ref()),
        "canary": proxy.tally(),
        "error": behind.as_ref().map(|behind| &behind.cause),
        "keysCurrent": behind.as_ref().is_none_or(|behind| behind.has_current_keys),
    });
    Json(status).into_response()
}
