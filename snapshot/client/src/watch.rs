//! Watches that outlast the API server's absence.

use std::fmt::Debug;
use std::ops::Range;
use std::time::Duration;

use futures_util::{Stream, StreamExt};
use kube::Api;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{self, Config, watcher};
use serde::de::DeserializeOwned;

/// The wait after an error. It never grows, so that a watch is back soon after the server.
const RETRY_MILLISECONDS: Range<u64> = 500..2000;
/// How many waiting versions of an object are skipped in one step.
const MAX_SKIPPED: usize = 64;

/// Returns a watch's events. An error is logged, and the watch tries again after a second or two.
pub fn without_errors<T>(
    what: &str,
    events: impl Stream<Item = watcher::Result<T>>,
) -> impl Stream<Item = T> {
    events.filter_map(move |event| async move {
        if let Err(error) = &event {
            tracing::warn!(what, %error, "cannot watch; trying again");
            let wait = Duration::from_millis(fastrand::u64(RETRY_MILLISECONDS));
            tokio::time::sleep(wait).await;
        }
        event.ok()
    })
}

/// Returns the versions of one object, skipping those that a newer one has already replaced.
pub(crate) fn newest_versions<K>(api: Api<K>, name: String) -> impl Stream<Item = K>
where
    K: kube::Resource + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let by_name = Config::default().fields(&format!("metadata.name={name}"));
    without_errors("the snapshot", watcher(api, by_name).applied_objects())
        .ready_chunks(MAX_SKIPPED)
        .filter_map(async |mut waiting| waiting.pop())
}
