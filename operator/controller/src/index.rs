//! What the operator knows of the cluster. Watches fill it, and reading it takes no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::api::DynamicObject;
use penstock_compiler::Resource;
use penstock_compiler::children::GATEWAY_LABEL;
use penstock_crds::{Kind, Status};
use serde::Deserialize;
use serde_json::json;

use crate::pods::ProxyPod;
use crate::rollout::Refusal;

/// The kinds of a Gateway's children, by API version.
pub(crate) const CHILD_KINDS: [(&str, &str); 8] = [
    ("v1", "ConfigMap"),
    ("v1", "PersistentVolumeClaim"),
    ("v1", "Service"),
    ("v1", "ServiceAccount"),
    ("apps/v1", "Deployment"),
    ("policy/v1", "PodDisruptionBudget"),
    ("rbac.authorization.k8s.io/v1", "Role"),
    ("rbac.authorization.k8s.io/v1", "RoleBinding"),
];

pub(crate) struct Index {
    pub resources: BTreeMap<Kind, Table<Watched>>,
    /// The operator's own children of each kind.
    pub objects: BTreeMap<&'static str, Table<Seen>>,
    pub pods: Table<ProxyPod>,
    pub refusals: Table<Refusal>,
    /// How often each Secret that has been asked for has changed. A cluster's other Secrets take no memory.
    pub wanted: Table<u64>,
    /// Each Gateway's namespace with each other namespace from which a key has ever named it.
    visits: Mutex<BTreeSet<(String, String)>>,
}

impl Index {
    pub fn new() -> Self {
        let kinds = CHILD_KINDS
            .into_iter()
            .map(|(_, kind)| kind)
            .chain(["Secret"]);
        Self {
            resources: Kind::ALL
                .into_iter()
                .map(|kind| (kind, Table::default()))
                .collect(),
            objects: kinds.map(|kind| (kind, Table::default())).collect(),
            pods: Table::default(),
            refusals: Table::default(),
            wanted: Table::default(),
            visits: Mutex::default(),
        }
    }

    fn visits(&self) -> MutexGuard<'_, BTreeSet<(String, String)>> {
        self.visits.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn note(&self, resource: &Resource) {
        self.visits().extend(
            resource
                .home
                .clone()
                .zip(resource.guest_from().map(str::to_owned)),
        );
    }

    /// This namespace, and those from which keys may belong to its Gateways.
    pub fn with_guests(&self, home: &str) -> Vec<String> {
        let visits = self.visits();
        let guests = visits
            .iter()
            .filter(|(to, _)| to == home)
            .map(|(_, from)| from.as_str());
        guests.chain([home]).map(str::to_owned).collect()
    }

    /// This namespace, and those to whose Gateways its keys may belong.
    pub fn with_homes(&self, guest: &str) -> Vec<String> {
        let visits = self.visits();
        let homes = visits
            .iter()
            .filter(|(_, from)| from == guest)
            .map(|(to, _)| to.as_str());
        homes.chain([guest]).map(str::to_owned).collect()
    }

    /// What belongs to the Gateways of this namespace.
    pub fn resources_in(&self, home: &str) -> Vec<Arc<Resource>> {
        let belongs = |_: &String, row: &Watched| {
            (row.resource.home.as_deref() == Some(home)).then(|| row.resource.clone())
        };
        let namespaces = self.with_guests(home);
        self.resources
            .values()
            .flat_map(|table| namespaces.iter().flat_map(|it| table.rows(it, belongs)))
            .collect()
    }

    pub fn has_resources(&self, home: &str) -> bool {
        let namespaces = self.with_guests(home);
        self.resources
            .values()
            .any(|table| namespaces.iter().any(|it| table.lock().contains_key(it)))
    }

    /// The pods of every Gateway in this namespace.
    pub fn pods_in(&self, namespace: &str) -> Vec<ProxyPod> {
        self.pods.rows(namespace, |_, pod| Some(pod.clone()))
    }

    /// The pods of this Gateway that get traffic.
    pub fn proxies_of(&self, namespace: &str, gateway: &str) -> Vec<ProxyPod> {
        self.pods.rows(namespace, |_, pod| {
            (pod.gateway == gateway && pod.is_serving()).then(|| pod.clone())
        })
    }

    /// How often a Secret has changed. From now on, that is counted.
    pub fn want(&self, namespace: &str, name: &str) -> u64 {
        *self
            .wanted
            .lock()
            .entry(namespace.into())
            .or_default()
            .entry(name.into())
            .or_default()
    }

    /// After a watch has lost track, any of them may have changed. Returns their namespaces.
    pub fn doubt_wanted(&self) -> Vec<String> {
        let mut wanted = self.wanted.lock();
        wanted
            .values_mut()
            .flat_map(BTreeMap::values_mut)
            .for_each(|changes| *changes += 1);
        wanted.keys().cloned().collect()
    }

    pub fn seen(&self, kind: &str, namespace: &str, name: &str) -> Option<Seen> {
        self.objects.get(kind)?.get(namespace, name)
    }
}

/// Rows by namespace and name.
pub(crate) type Rows<T> = BTreeMap<String, BTreeMap<String, T>>;

pub(crate) struct Table<T>(Mutex<Rows<T>>);

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone> Table<T> {
    fn lock(&self) -> MutexGuard<'_, Rows<T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get(&self, namespace: &str, name: &str) -> Option<T> {
        self.lock().get(namespace)?.get(name).cloned()
    }

    pub fn rows<R>(&self, namespace: &str, pick: impl Fn(&String, &T) -> Option<R>) -> Vec<R> {
        self.lock()
            .get(namespace)
            .into_iter()
            .flatten()
            .filter_map(|(name, row)| pick(name, row))
            .collect()
    }

    /// Returns whether there is such a row.
    pub fn update(&self, namespace: &str, name: &str, change: impl FnOnce(&mut T)) -> bool {
        self.lock()
            .get_mut(namespace)
            .and_then(|rows| rows.get_mut(name))
            .map(change)
            .is_some()
    }

    pub fn set(&self, namespace: &str, name: &str, row: Option<T>) {
        let mut table = self.lock();
        let rows = table.entry(namespace.to_owned()).or_default();
        match row {
            Some(row) => rows.insert(name.to_owned(), row),
            None => rows.remove(name),
        };
        if rows.is_empty() {
            table.remove(namespace);
        }
    }

    /// Replaces everything in one step, and returns the namespaces that may have changed.
    pub fn replace(&self, rows: Rows<T>) -> BTreeSet<String> {
        let mut table = self.lock();
        let before = std::mem::replace(&mut *table, rows);
        before.into_keys().chain(table.keys().cloned()).collect()
    }
}

/// One of Penstock's resources.
#[derive(Clone)]
pub(crate) struct Watched {
    pub resource: Arc<Resource>,
    pub status: Status,
    /// The resourceVersion that `status` is from.
    pub status_version: u128,
}

impl Watched {
    /// `None` for a resource that is being deleted.
    pub fn read(kind: Kind, object: &DynamicObject, before: Option<&Self>) -> Option<Self> {
        let metadata =
            Some(&object.metadata).filter(|metadata| metadata.deletion_timestamp.is_none())?;
        let before = before.filter(|before| Some(&before.resource.uid) == metadata.uid.as_ref());
        let resource =
            match before.filter(|before| Some(before.resource.generation) == metadata.generation) {
                Some(unchanged) => unchanged.resource.clone(),
                None => Arc::new(Resource::read(kind, &json!(object))),
            };
        let status_version = metadata
            .resource_version
            .as_ref()
            .and_then(|it| it.parse().ok())
            .unwrap_or(u128::MAX);
        Some(
            match before.filter(|before| before.status_version > status_version) {
                // The operator has written since, and the watch has yet to say so.
                Some(newer) => Self {
                    resource,
                    ..newer.clone()
                },
                None => Self {
                    resource,
                    status: Status::deserialize(&object.data["status"]).unwrap_or_default(),
                    status_version,
                },
            },
        )
    }
}

/// Enough of an object to notice that it has changed.
#[derive(Clone, PartialEq)]
pub(crate) struct Seen {
    pub version: String,
    pub gateway: Option<String>,
    /// The uid of its first owner.
    pub owner: Option<String>,
}

impl Seen {
    pub fn of(metadata: &ObjectMeta) -> Self {
        // Where there is a generation, it leaves out the changes of status.
        let version = match (metadata.generation, &metadata.uid) {
            (Some(generation), Some(uid)) => format!("{uid}/{generation}"),
            _ => metadata.resource_version.clone().unwrap_or_default(),
        };
        // It also leaves out labels and owners, so those are kept beside it.
        let gateway = metadata
            .labels
            .as_ref()
            .and_then(|labels| labels.get(GATEWAY_LABEL))
            .cloned();
        Self {
            version,
            gateway,
            owner: metadata
                .owner_references
                .iter()
                .flatten()
                .next()
                .map(|it| it.uid.clone()),
        }
    }
}
