//! What the operator knows of the cluster.
//!
//! The index is fed the events of watches, and answers with the namespaces that have work. It does
//! no I/O, and keeps nothing of an object that is gone.

mod membership;
mod rows;
mod subscriptions;
mod table;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::api::{DynamicObject, PartialObjectMeta};
use kube::runtime::watcher::Event;
use penstock_compiler::Resource;
use penstock_crds::{Kind, Status};

use self::membership::Membership;
pub(crate) use self::rows::{ChildRow, ResourceRow};
use self::subscriptions::SecretSubscriptions;
pub(crate) use self::subscriptions::{SecretId, SecretSubscription};
pub(crate) use self::table::lock;
use self::table::{RowChange, Table};
use crate::child_kind::ChildKind;
use crate::pods::ProxyPod;
use crate::report::ReplicaFailure;

/// What a watch tells the operator.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum WatchEvent {
    /// The Gateways of this namespace have work.
    Changed { namespace: String, trigger: Trigger },
    /// The watch has listed everything for the first time.
    Synced,
}

pub(crate) type WatchEvents = BTreeSet<WatchEvent>;

/// What has changed in a namespace, which decides the task that is woken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Trigger {
    /// A resource or a Secret has changed, so the Gateways must be compiled again.
    Input,
    /// A Gateway's child has changed, most often because the operator wrote it.
    Child,
    /// Something has changed that bears only on status.
    Status,
    /// A proxy's pod has changed. That bears on status, and on a rollout that waits for the pod.
    Pod,
}

pub(crate) struct Index {
    resources: BTreeMap<Kind, Table<ResourceRow>>,
    membership: Mutex<Membership>,
    children: BTreeMap<ChildKind, Table<ChildRow>>,
    pods: Table<ProxyPod>,
    replica_failures: Table<ReplicaFailure>,
    pub secrets: SecretSubscriptions,
}

/// Feeding the index.
impl Index {
    pub fn new() -> Self {
        let resources = Kind::ALL.map(|kind| (kind, Table::default()));
        let children = ChildKind::ALL.iter().map(|kind| (*kind, Table::default()));
        Self {
            resources: resources.into(),
            membership: Mutex::default(),
            children: children.collect(),
            pods: Table::default(),
            replica_failures: Table::default(),
            secrets: SecretSubscriptions::default(),
        }
    }

    pub fn feed_resource(&self, kind: Kind, event: &Event<DynamicObject>) -> WatchEvents {
        let read = |object: &_, before: Option<&_>| ResourceRow::read(kind, object, before);
        let changes = self.resources[&kind].feed(event, read);

        let mut membership = lock(&self.membership);
        let mut events = WatchEvents::new();
        for change in changes {
            let trigger = match (&change.before, &change.after) {
                (Some(before), Some(after)) if Arc::ptr_eq(&before.resource, &after.resource) => {
                    if before.status == after.status {
                        continue;
                    }
                    Trigger::Status
                }
                _ => Trigger::Input,
            };
            // A key may have moved to a Gateway in another namespace, and then both have work.
            if let Some(namespace) = change.after.as_ref().and_then(gateway_namespace) {
                membership.add(namespace, &change.namespace);
                events.insert(changed(namespace, trigger));
            }
            if let Some(namespace) = change.before.as_ref().and_then(gateway_namespace) {
                membership.remove(namespace, &change.namespace);
                events.insert(changed(namespace, trigger));
            }
        }
        events
    }

    pub fn feed_child(
        &self,
        kind: ChildKind,
        event: &Event<PartialObjectMeta<DynamicObject>>,
    ) -> WatchEvents {
        if kind == ChildKind::Secret {
            return self.feed_secret(event);
        }
        let table = &self.children[&kind];
        let changes = table.feed(event, |child, _| Some(ChildRow::read(&child.metadata)));
        events_for(changes, Trigger::Child)
    }

    /// The watch shows every Secret. Those that the operator made are kept as children, and those
    /// that a resource refers to have their changes counted.
    fn feed_secret(&self, event: &Event<PartialObjectMeta<DynamicObject>>) -> WatchEvents {
        let mut namespaces = BTreeSet::new();
        match event {
            Event::Apply(secret) | Event::Delete(secret) => {
                let id = SecretId {
                    namespace: secret.namespace().unwrap_or_default(),
                    name: secret.name_any(),
                };
                if self.secrets.count_change(&id) {
                    namespaces.insert(id.namespace);
                }
            }
            Event::InitDone => namespaces = self.secrets.count_change_of_all(),
            Event::Init | Event::InitApply(_) => {}
        }

        let changes = self.children[&ChildKind::Secret].feed(event, |secret, _| {
            let row = ChildRow::read(&secret.metadata);
            row.gateway.is_some().then_some(row)
        });
        for change in changes {
            if change.before != change.after {
                namespaces.insert(change.namespace);
            }
        }

        let membership = lock(&self.membership);
        namespaces
            .iter()
            .flat_map(|namespace| membership.gateway_namespaces_of(namespace))
            .map(|namespace| changed(&namespace, Trigger::Input))
            .collect()
    }

    pub fn feed_pod(&self, event: &Event<Pod>) -> WatchEvents {
        let changes = self.pods.feed(event, |pod, _| ProxyPod::read(pod));
        events_for(changes, Trigger::Pod)
    }

    pub fn feed_deployment(&self, event: &Event<Deployment>) -> WatchEvents {
        let table = &self.replica_failures;
        let changes = table.feed(event, |deployment, _| ReplicaFailure::read(deployment));
        events_for(changes, Trigger::Status)
    }

    /// Keeps a status that the operator has written, so that it is not written again while the
    /// watch is behind.
    pub fn record_status(&self, resource: &Resource, status: &Status, version: u128) {
        let namespace = resource.namespace.as_deref().unwrap_or_default();
        self.resources[&resource.id.kind].update(namespace, resource.own_name(), |row| {
            if row.status_version < version {
                row.status = status.clone();
                row.status_version = version;
            }
        });
    }
}

/// Reading the index.
impl Index {
    /// Returns every namespace whose Gateways have resources, whether or not those Gateways exist.
    pub fn gateway_namespaces(&self) -> Vec<String> {
        lock(&self.membership).gateway_namespaces()
    }

    /// Returns the namespaces that have resources for the Gateways of this one.
    pub fn member_namespaces(&self, gateway_namespace: &str) -> Vec<String> {
        lock(&self.membership).member_namespaces(gateway_namespace)
    }

    pub fn has_resources(&self, gateway_namespace: &str) -> bool {
        lock(&self.membership).has_members(gateway_namespace)
    }

    /// Returns the Gateways of a namespace and all that belongs to them, in order of kind.
    pub fn resources_of(&self, namespace: &str) -> Vec<Arc<Resource>> {
        let member_namespaces = self.member_namespaces(namespace);
        let belongs_here = |_: &str, row: &ResourceRow| {
            (gateway_namespace(row) == Some(namespace)).then(|| row.resource.clone())
        };
        let mut resources = Vec::new();
        for table in self.resources.values() {
            for member_namespace in &member_namespaces {
                resources.extend(table.select(member_namespace, belongs_here));
            }
        }
        resources
    }

    pub fn resource(&self, kind: Kind, namespace: &str, name: &str) -> Option<ResourceRow> {
        self.resources[&kind].get(namespace, name)
    }

    pub fn child(&self, kind: ChildKind, namespace: &str, name: &str) -> Option<ChildRow> {
        self.children[&kind].get(namespace, name)
    }

    /// Returns what `pick` makes of each child of this kind in a namespace, given its name.
    pub fn select_children<R>(
        &self,
        kind: ChildKind,
        namespace: &str,
        pick: impl Fn(&str, &ChildRow) -> Option<R>,
    ) -> Vec<R> {
        self.children[&kind].select(namespace, pick)
    }

    /// Returns the pods of every Gateway in this namespace.
    pub fn pods(&self, namespace: &str) -> Vec<ProxyPod> {
        self.pods.select(namespace, |_, pod| Some(pod.clone()))
    }

    /// Returns the pods of this Gateway that get traffic.
    pub fn serving_pods(&self, namespace: &str, gateway: &str) -> Vec<ProxyPod> {
        self.pods.select(namespace, |_, pod| {
            (pod.gateway == gateway && pod.is_serving()).then(|| pod.clone())
        })
    }

    /// Returns why the pods of this Gateway's Deployments cannot be created.
    pub fn replica_failures(&self, namespace: &str, gateway: &str) -> Vec<ReplicaFailure> {
        self.replica_failures.select(namespace, |_, failure| {
            (failure.gateway == gateway).then(|| failure.clone())
        })
    }
}

fn gateway_namespace(row: &ResourceRow) -> Option<&str> {
    row.resource.gateway_namespace.as_deref()
}

fn changed(namespace: &str, trigger: Trigger) -> WatchEvent {
    WatchEvent::Changed {
        namespace: namespace.to_owned(),
        trigger,
    }
}

/// Returns an event for each namespace in which a row differs.
fn events_for<T: PartialEq>(changes: Vec<RowChange<T>>, trigger: Trigger) -> WatchEvents {
    changes
        .iter()
        .filter(|change| change.before != change.after)
        .map(|change| changed(&change.namespace, trigger))
        .collect()
}
