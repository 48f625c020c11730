//! Reads what the operator has published: once for a restarted operator, and continually for a proxy.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::{BoxFuture, LocalBoxFuture, try_join_all};
use futures_util::{Stream, StreamExt};
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{Config, watcher};
use kube::{Api, Client};
use penstock_compiler::State;
use penstock_snapshot::store::{self, Chunk, Head};
use penstock_snapshot::{Credentials, Key, Snapshot};
use serde::de::DeserializeOwned;

use crate::Error;
use crate::watch::patiently;

const RETRY: Duration = Duration::from_secs(1);

type Load<'a> = Box<dyn Fn(&Snapshot, &Credentials) + 'a>;

/// What a Gateway was serving; nothing if it has never had a head.
pub fn state<'a>(api: &'a Api<ConfigMap>, gateway: &'a str, has_served: bool) -> BoxFuture<'a, Result<State, Error>> {
    Box::pin(async move {
        match head(api, gateway).await {
            Err(Error::MissingChunk(_)) if !has_served => Ok(State::default()),
            head => fetch(api, &head?.state).await,
        }
    })
}

pub(crate) async fn head(api: &Api<ConfigMap>, gateway: &str) -> Result<Head, Error> {
    let name = store::head_name(gateway);
    let found = api.get_opt(&name).await.map_err(Error::api(format!("ConfigMap {name}")))?;
    Ok(Head::read(found.as_ref().and_then(head_text).ok_or(Error::MissingChunk(name))?)?)
}

/// The keys behind a head; none if they have been lost.
pub(crate) async fn keys(api: &Api<ConfigMap>, head: &Head) -> Result<Vec<Key>, Error> {
    fetch(api, &head.keys).await.or_else(|error| if error.is_passing() { Err(error) } else { Ok(Vec::new()) })
}

/// Calls `load` with each new snapshot or credential of a Gateway in the client's namespace. It never ends, and while
/// anything is missing or unreadable it tells `trouble` and leaves the last snapshot in place.
pub fn follow<'a>(
    client: Client,
    gateway: &'a str,
    load: Load<'a>,
    trouble: Box<dyn Fn(Option<String>) + 'a>,
) -> LocalBoxFuture<'a, ()> {
    Box::pin(keep_loading(client, gateway, load, trouble))
}

async fn keep_loading(
    client: Client,
    gateway: &str,
    load: impl Fn(&Snapshot, &Credentials),
    trouble: impl Fn(Option<String>),
) {
    let mut failures = 0;
    let config_maps = Api::<ConfigMap>::default_namespaced(client.clone());
    let mut heads = pin!(versions(config_maps.clone(), store::head_name(gateway)));
    let mut secrets = pin!(versions(Api::<Secret>::default_namespaced(client), store::credentials_name(gateway)));
    let (mut unread, mut current, mut credentials) = (None, None, Credentials::new());
    loop {
        tokio::select! {
            Some(head) = heads.next() => unread = head_text(&head).cloned(),
            Some(secret) = secrets.next() => {
                let text = |(id, value): (String, k8s_openapi::ByteString)| (id, String::from_utf8_lossy(&value.0).into_owned().into());
                credentials = secret.data.into_iter().flatten().map(text).collect();
            }
            () = tokio::time::sleep(RETRY), if unread.is_some() => {}
            else => return,
        }
        if let Some(text) = &unread {
            match read(&config_maps, text, current.as_ref()).await {
                Ok(next) => {
                    (current, unread, failures) = (Some(next), None, 0);
                    trouble(None);
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot read the new snapshot; keeping the last one");
                    // Once may be a snapshot that a newer one has just replaced.
                    failures += 1;
                    trouble((failures > 1).then(|| error.to_string()));
                }
            }
        }
        // The head and the Secret change one after the other, and may be seen in either order.
        let complete = |(_, snapshot): &&(Head, Snapshot)| {
            snapshot.routing.credentials.iter().all(|id| credentials.contains_key(id))
        };
        if let Some((_, snapshot)) = current.as_ref().filter(complete) {
            load(snapshot, &credentials);
            tracing::info!(revision = snapshot.revision, "serving");
        }
    }
}

/// The versions of one object, skipping those that a newer one has already replaced.
fn versions<K>(api: Api<K>, name: String) -> impl Stream<Item = K>
where
    K: kube::Resource + Clone + std::fmt::Debug + DeserializeOwned + Send + 'static,
{
    let events = watcher(api, Config::default().fields(&format!("metadata.name={name}"))).applied_objects();
    patiently("the snapshot", events).ready_chunks(64).filter_map(async |mut waiting| waiting.pop())
}

async fn read(api: &Api<ConfigMap>, head: &str, last: Option<&(Head, Snapshot)>) -> Result<(Head, Snapshot), Error> {
    let head = Head::read(head)?;
    let routing = match last.filter(|(last, _)| last.routing == head.routing) {
        Some((_, last)) => last.routing.clone(),
        None => fetch(api, &head.routing).await?,
    };
    let keys = match last.filter(|(last, _)| last.keys == head.keys) {
        Some((_, last)) => last.keys.clone(),
        None => fetch(api, &head.keys).await?,
    };
    let snapshot = Snapshot { revision: head.revision, routing, keys };
    Ok((head, snapshot))
}

fn head_text(head: &ConfigMap) -> Option<&String> {
    head.data.as_ref()?.get(store::HEAD_KEY)
}

async fn fetch<T: DeserializeOwned>(api: &Api<ConfigMap>, names: &[String]) -> Result<T, Error> {
    let chunks = names.iter().cloned().map(|name| async move {
        let found = api.get_opt(&name).await.map_err(Error::api(format!("ConfigMap {name}")))?;
        match found.and_then(|config_map| config_map.binary_data?.remove(store::CHUNK_KEY)) {
            Some(bytes) => Ok(Chunk { name, bytes: bytes.0 }),
            None => Err(Error::MissingChunk(name)),
        }
    });
    Ok(store::unpack(&try_join_all(chunks).await?)?)
}
