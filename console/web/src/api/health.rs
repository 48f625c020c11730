use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use tokio::sync::Mutex;
use utoipa::ToSchema;

use crate::Shared;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// Anyone may ask, so the store is asked no more often than this, and waited for no longer.
const FRESH: Duration = Duration::from_secs(1);

/// When the records were last counted, and how many there were.
pub(crate) type HealthCache = Mutex<Option<(Instant, Option<u64>)>>;

#[derive(Serialize, ToSchema)]
pub(super) struct About {
    name: &'static str,
    version: &'static str,
    status: &'static str,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Health {
    /// `ok`, or `degraded` while the request log's store does not answer.
    status: &'static str,
    version: &'static str,
    uptime_sec: u64,
    /// `sqlite`, `postgres`, `clickhouse` or `none`.
    storage_driver: &'static str,
    trace_count: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    db_size_bytes: Option<u64>,
}

/// The name and the version.
#[utoipa::path(get, path = "/", security(()), responses((status = OK, body = About)))]
pub(super) async fn about() -> Json<About> {
    Json(About {
        name: "Penstock",
        version: VERSION,
        status: "ok",
    })
}

/// How this proxy and its store are.
#[utoipa::path(get, path = "/api/health", security(()), responses((status = OK, body = Health)))]
pub(super) async fn health(State(console): State<Shared>) -> Json<Health> {
    let (store, mut cache) = (console.proxy.ledger.store(), console.health.lock().await);
    if cache.is_none_or(|(at, _)| at.elapsed() > FRESH) {
        let count = match &store {
            Some(store) => tokio::time::timeout(FRESH, store.count())
                .await
                .ok()
                .and_then(Result::ok),
            None => Some(0),
        };
        *cache = Some((Instant::now(), count));
    }
    let count = cache.and_then(|(_, count)| count);
    Json(Health {
        status: if count.is_some() && console.proxy.ledger.trouble().is_none() {
            "ok"
        } else {
            "degraded"
        },
        version: VERSION,
        uptime_sec: console.started.elapsed().as_secs(),
        storage_driver: store.as_ref().map_or("none", |store| store.driver()),
        trace_count: count.unwrap_or(0),
        db_size_bytes: store.and_then(|store| store.size()),
    })
}
