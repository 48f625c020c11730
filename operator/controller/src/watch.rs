//! Keeps the index current, and says which namespace has work.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{ApiResource, DynamicObject, PartialObjectMeta};
use kube::core::DynamicResourceScope;
use kube::runtime::watcher::{self, Config, Event, watcher};
use kube::{Api, Client, ResourceExt};
use penstock_compiler::children::{MANAGED_BY, PROXY_SELECTOR};
use penstock_crds::Kind;
use tokio::sync::mpsc::UnboundedSender;

use crate::Operator;
use crate::apply::api_resource;
use crate::index::{CHILD_KINDS, Index, Rows, Seen, Table, Watched};
use crate::pods::ProxyPod;
use crate::rollout::Refusal;

/// What a watch has to say.
pub(crate) enum News {
    /// It has listed everything for the first time.
    Synced,
    /// Something that is compiled has changed in this namespace.
    Input(String),
    /// A Gateway's child has, most often because the operator wrote it.
    Child(String),
    /// Something that only bears on status has.
    Progress(String),
    /// A proxy's pod has. That bears on status, and on a rollout that waits for it.
    Pod(String),
}

type Wake = fn(String) -> News;

/// One future for each watch. None of them ends.
pub(crate) fn all<'a>(
    operator: &'a Operator,
    news: &'a UnboundedSender<News>,
) -> Vec<BoxFuture<'a, ()>> {
    let Operator {
        client,
        index,
        namespace,
        ..
    } = operator;
    let resources = Kind::ALL.into_iter().map(|kind| {
        // Untyped, so that an object that cannot be read is one Stalled resource and not a broken watch.
        let api = within::<DynamicObject>(client, namespace.as_deref(), &kind.api_resource());
        let read = move |object: &DynamicObject, before: Option<&Watched>| {
            Watched::read(kind, object, before).inspect(|row| index.note(&row.resource))
        };
        let wake = |a: &Watched, b: &Watched| match Arc::ptr_eq(&a.resource, &b.resource) {
            true => (a.status != b.status).then_some(News::Progress as Wake),
            false => Some(News::Input as Wake),
        };
        follow(
            kind.name(),
            watcher(api, Config::default()),
            &index.resources[&kind],
            read,
            (News::Input, wake),
            news,
        )
        .boxed()
    });
    let objects = CHILD_KINDS
        .into_iter()
        .chain([("v1", "Secret")])
        .map(|(version, kind)| {
            // Metadata alone: the operator fetches only the Secrets that a resource refers to.
            let api = within::<PartialObjectMeta<DynamicObject>>(
                client,
                namespace.as_deref(),
                &api_resource(version, kind),
            );
            let config = if kind == "Secret" {
                Config::default()
            } else {
                Config::default().labels(&format!("{MANAGED_BY}=penstock"))
            };
            let read = move |object: &PartialObjectMeta<_>, _: Option<&Seen>| {
                Some(Seen::of(&object.metadata))
                    .filter(|seen| kind != "Secret" || seen.gateway.is_some())
            };
            let events = watcher(api, config).inspect_ok(move |event| {
                let namespaces = if kind == "Secret" {
                    count_change(index, event)
                } else {
                    Vec::new()
                };
                namespaces
                    .into_iter()
                    .for_each(|namespace| drop(news.send(News::Input(namespace))));
            });
            let changed: Wake = if kind == "Secret" {
                News::Input
            } else {
                News::Child
            };
            let wake = move |a: &Seen, b: &Seen| (a != b).then_some(changed);
            follow(
                kind,
                events,
                &index.objects[kind],
                read,
                (changed, wake),
                news,
            )
            .boxed()
        });
    let events = watcher(
        typed::<Pod>(client, namespace.as_deref()),
        Config::default().labels(PROXY_SELECTOR),
    );
    let wake = |a: &ProxyPod, b: &ProxyPod| (a != b).then_some(News::Pod as Wake);
    let pods = follow(
        "Pod",
        events,
        &index.pods,
        |pod, _| ProxyPod::read(pod),
        (News::Pod, wake),
        news,
    );

    let managed = Config::default().labels(&format!("{MANAGED_BY}=penstock"));
    let events = watcher(typed::<Deployment>(client, namespace.as_deref()), managed);
    let read = |deployment: &Deployment, _: Option<&Refusal>| Refusal::read(deployment);
    let wake = |a: &Refusal, b: &Refusal| (a != b).then_some(News::Progress as Wake);
    let deployments = follow(
        "Deployment",
        events,
        &index.refusals,
        read,
        (News::Progress, wake),
        news,
    );

    resources
        .chain(objects)
        .chain([pods.boxed(), deployments.boxed()])
        .collect()
}

/// Returns the namespaces in which a Secret that is referred to may have changed.
fn count_change(index: &Index, event: &Event<PartialObjectMeta<DynamicObject>>) -> Vec<String> {
    match event {
        Event::Apply(secret) | Event::Delete(secret) => {
            let count = |namespace: &String| {
                index
                    .wanted
                    .update(namespace, &secret.name_any(), |changes| *changes += 1)
            };
            secret.namespace().filter(count).into_iter().collect()
        }
        Event::InitDone => index.doubt_wanted(),
        Event::Init | Event::InitApply(_) => Vec::new(),
    }
}

/// In one namespace, or in all.
fn within<K>(client: &Client, namespace: Option<&str>, resource: &ApiResource) -> Api<K>
where
    K: kube::Resource<DynamicType = ApiResource, Scope = DynamicResourceScope>,
{
    namespace.map_or_else(
        || Api::all_with(client.clone(), resource),
        |name| Api::namespaced_with(client.clone(), name, resource),
    )
}

/// The same for a built-in kind.
fn typed<K>(client: &Client, namespace: Option<&str>) -> Api<K>
where
    K: kube::Resource<DynamicType = (), Scope = NamespaceResourceScope>,
{
    namespace.map_or_else(
        || Api::all(client.clone()),
        |name| Api::namespaced(client.clone(), name),
    )
}

/// Mirrors one kind into a table. `wake` is the news of a row that comes or goes, and of one that changes.
async fn follow<K, T: Clone>(
    kind: &'static str,
    events: impl Stream<Item = watcher::Result<Event<K>>>,
    table: &Table<T>,
    read: impl Fn(&K, Option<&T>) -> Option<T>,
    (came_or_went, changed): (Wake, impl Fn(&T, &T) -> Option<Wake>),
    news: &UnboundedSender<News>,
) where
    K: kube::Resource,
{
    let tell = |message| drop(news.send(message));
    let mut events = pin!(patiently(kind, events));
    let (mut listing, mut synced) = (Rows::new(), false);
    while let Some(event) = events.next().await {
        let (object, exists) = match &event {
            Event::Init => {
                listing.clear();
                continue;
            }
            Event::InitDone => {
                table
                    .replace(std::mem::take(&mut listing))
                    .into_iter()
                    .map(came_or_went)
                    .for_each(tell);
                (!std::mem::replace(&mut synced, true))
                    .then_some(News::Synced)
                    .map(tell);
                continue;
            }
            Event::InitApply(object) | Event::Apply(object) => (object, true),
            Event::Delete(object) => (object, false),
        };
        let (namespace, name) = (object.namespace().unwrap_or_default(), object.name_any());
        let before = table.get(&namespace, &name);
        let row = exists.then(|| read(object, before.as_ref())).flatten();
        if matches!(event, Event::InitApply(_)) {
            row.map(|row| listing.entry(namespace).or_default().insert(name, row));
            continue;
        }
        let wake = match (&before, &row) {
            (Some(before), Some(row)) => changed(before, row),
            (None, None) => None,
            _ => Some(came_or_went),
        };
        table.set(&namespace, &name, row);
        if let Some(wake) = wake {
            tell(wake(namespace));
        }
    }
}

/// A watch's events without its errors. It tries again every second or two, so that it is back soon after the server.
pub(crate) fn patiently<T>(
    what: &str,
    events: impl Stream<Item = watcher::Result<T>>,
) -> impl Stream<Item = T> {
    events.filter_map(move |event| async move {
        if let Err(error) = &event {
            tracing::warn!(what, %error, "cannot watch; trying again");
            tokio::time::sleep(Duration::from_millis(fastrand::u64(500..2000))).await;
        }
        event.ok()
    })
}
