//! Watches the API server, and feeds what it sees to the index.

use std::fmt::Debug;
use std::pin::pin;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use k8s_openapi::NamespaceResourceScope;
use kube::Api;
use kube::api::ApiResource;
use kube::core::DynamicResourceScope;
use kube::runtime::watcher::{Config, Event, watcher};
use penstock_compiler::children::{MANAGED_BY, PROXY_SELECTOR};
use penstock_crds::Kind;
use penstock_snapshot_client::without_errors;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc::UnboundedSender;

use crate::Operator;
use crate::child_kind::ChildKind;
use crate::index::{WatchEvent, WatchEvents};

/// Returns one future for each watch. None of them ends.
pub(crate) fn all<'a>(
    operator: &'a Operator,
    sender: &'a UnboundedSender<WatchEvent>,
) -> Vec<BoxFuture<'a, ()>> {
    let index = &operator.index;
    let managed = || Config::default().labels(&format!("{MANAGED_BY}=penstock"));
    let mut watches = Vec::new();

    // These are untyped, so that a bad object is one Stalled resource and not a broken watch.
    for kind in Kind::ALL {
        let api = dynamic_api(operator, &kind.api_resource());
        let feed = move |event: &_| index.feed_resource(kind, event);
        watches.push(watch(kind.name(), api, Config::default(), feed, sender));
    }

    // These have metadata alone: the operator fetches only the Secrets that a resource refers to.
    for &kind in ChildKind::ALL {
        let api = dynamic_api(operator, &kind.api_resource());
        let config = if kind == ChildKind::Secret {
            Config::default()
        } else {
            managed()
        };
        let feed = move |event: &_| index.feed_child(kind, event);
        watches.push(watch(kind.name(), api, config, feed, sender));
    }

    let proxies = Config::default().labels(PROXY_SELECTOR);
    let feed = |event: &_| index.feed_pod(event);
    watches.push(watch("Pod", typed_api(operator), proxies, feed, sender));

    let feed = |event: &_| index.feed_deployment(event);
    watches.push(watch(
        "Deployment",
        typed_api(operator),
        managed(),
        feed,
        sender,
    ));

    watches
}

/// Gives each event of one watch to `feed`, and sends on what that returns.
fn watch<'a, K>(
    kind: &'static str,
    api: Api<K>,
    config: Config,
    feed: impl Fn(&Event<K>) -> WatchEvents + Send + 'a,
    sender: &'a UnboundedSender<WatchEvent>,
) -> BoxFuture<'a, ()>
where
    K: kube::Resource + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let forward = async move {
        let mut events = pin!(without_errors(kind, watcher(api, config)));
        let mut is_synced = false;
        while let Some(event) = events.next().await {
            let mut outgoing = feed(&event);
            if matches!(event, Event::InitDone) && !is_synced {
                is_synced = true;
                outgoing.insert(WatchEvent::Synced);
            }
            for event in outgoing {
                if sender.send(event).is_err() {
                    return;
                }
            }
        }
    };
    forward.boxed()
}

/// Returns the API for a kind in the namespaces that the operator serves.
fn dynamic_api<K>(operator: &Operator, resource: &ApiResource) -> Api<K>
where
    K: kube::Resource<DynamicType = ApiResource, Scope = DynamicResourceScope>,
{
    let client = operator.client.clone();
    match &operator.namespace {
        Some(namespace) => Api::namespaced_with(client, namespace, resource),
        None => Api::all_with(client, resource),
    }
}

/// Returns the API for a built-in kind in the namespaces that the operator serves.
fn typed_api<K>(operator: &Operator) -> Api<K>
where
    K: kube::Resource<DynamicType = (), Scope = NamespaceResourceScope>,
{
    let client = operator.client.clone();
    match &operator.namespace {
        Some(namespace) => Api::namespaced(client, namespace),
        None => Api::all(client),
    }
}
