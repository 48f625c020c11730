//! What anyone may ask about this proxy, without signing in.

use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use penstock_ledger::LogStore;
use serde::Serialize;
use tokio::sync::Mutex;
use utoipa::ToSchema;

use crate::SharedConsole;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// Anyone may ask, so the store is asked no more often than this, and waited for no longer.
const COUNT_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) type HealthCache = Mutex<Option<RecordCount>>;

/// The latest count of the log's records.
pub(crate) struct RecordCount {
    counted_at: Instant,
    /// The count, or `None` if the store did not answer.
    records: Option<u64>,
}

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
pub(super) async fn health(State(console): State<SharedConsole>) -> Json<Health> {
    let ledger = &console.proxy.ledger;
    let store = ledger.store();
    let records = count_records(store.as_deref(), &console.health).await;
    let is_healthy = records.is_some() && ledger.write_error().is_none();
    Json(Health {
        status: if is_healthy { "ok" } else { "degraded" },
        version: VERSION,
        uptime_sec: console.started.elapsed().as_secs(),
        storage_driver: store.as_deref().map_or("none", LogStore::driver),
        trace_count: records.unwrap_or(0),
        db_size_bytes: store.as_deref().and_then(LogStore::file_size),
    })
}

async fn count_records(store: Option<&LogStore>, cache: &HealthCache) -> Option<u64> {
    let mut cache = cache.lock().await;
    if let Some(cached) = &*cache
        && cached.counted_at.elapsed() <= COUNT_INTERVAL
    {
        return cached.records;
    }

    let records = match store {
        Some(store) => match tokio::time::timeout(COUNT_INTERVAL, store.count()).await {
            Ok(counted) => counted.ok(),
            Err(_) => None,
        },
        None => Some(0),
    };
    *cache = Some(RecordCount {
        counted_at: Instant::now(),
        records,
    });
    records
}
