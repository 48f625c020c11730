//! The console's resources on a laptop. They are kept in the data directory, and served beside the
//! user's files.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use penstock_compiler::status::{Fleet, status};
use penstock_compiler::{Resource, State, Verdicts};
use penstock_crds::{Kind, Status};
use penstock_manage::{Error, Inventory, Item, Plan, Result, Workspace, async_trait, manifest};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::watch;

use super::data;
use crate::manifests::{Group, Manifests};

const FORMAT: u32 = 1;
const SERVE_TIMEOUT: Duration = Duration::from_secs(30);

/// All that the console has written.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct ConsoleChanges {
    format: u32,
    /// Manifests by `Kind/name`.
    resources: BTreeMap<String, Value>,
    /// The Gateway's policy, which applies only while no file declares a Gateway.
    policy: Option<Value>,
    credentials: BTreeMap<String, String>,
    /// A number that rises with each write.
    #[serde(skip)]
    version: u64,
}

pub struct LocalWorkspace {
    path: PathBuf,
    changes: Mutex<ConsoleChanges>,
    has_unread_write: AtomicBool,
    served: watch::Sender<Option<ServedInventory>>,
}

struct ServedInventory {
    /// The version of the console's changes that it includes.
    version: u64,
    inventory: Inventory,
}

impl ConsoleChanges {
    fn apply(&mut self, plan: &Plan) {
        for (key, value) in &plan.credentials {
            match value {
                Some(value) => self
                    .credentials
                    .insert(key.clone(), value.expose_secret().into()),
                None => self.credentials.remove(key),
            };
        }
        for resource in &plan.writes {
            if resource.id.kind == Kind::Gateway {
                let policy = resource.written["policy"].as_object().cloned();
                self.policy = Some(policy.unwrap_or_default().into());
            } else {
                self.resources
                    .insert(resource.id.to_string(), manifest(resource));
            }
        }
        for id in &plan.deletes {
            self.resources.remove(&id.to_string());
        }
    }

    /// Returns a credential that the console was given.
    pub fn credential(&self, key: &str) -> Option<SecretString> {
        self.credentials.get(key).map(|value| value.as_str().into())
    }
}

impl LocalWorkspace {
    pub fn open(path: PathBuf) -> anyhow::Result<Arc<Self>> {
        let changes =
            data::read(&path, FORMAT, "without what was made in the console")?.unwrap_or_default();
        Ok(Arc::new(Self {
            path,
            changes: Mutex::new(changes),
            has_unread_write: false.into(),
            served: watch::Sender::new(None),
        }))
    }

    pub fn has_unread_write(&self) -> bool {
        self.has_unread_write.load(Ordering::Acquire)
    }

    pub fn mark_read(&self) {
        self.has_unread_write.store(false, Ordering::Release);
    }

    fn changes(&self) -> MutexGuard<'_, ConsoleChanges> {
        self.changes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes and saves a change, and returns its version. A change that cannot be saved is undone.
    fn change(&self, change: impl FnOnce(&mut ConsoleChanges)) -> anyhow::Result<u64> {
        let mut changes = self.changes();
        let mut new = ConsoleChanges {
            format: FORMAT,
            version: changes.version + 1,
            ..changes.clone()
        };
        change(&mut new);
        data::write(&self.path, &serde_json::to_vec_pretty(&new)?)?;
        *changes = new;
        Ok(changes.version)
    }

    /// Adds the console's resources to those from the files, and returns all that it has written.
    ///
    /// Its policy applies only if the files were read cleanly, since a damaged document could be
    /// a Gateway.
    pub fn add_to(
        &self,
        group: &mut Group,
        was_read_cleanly: bool,
        errors: &mut Vec<String>,
    ) -> ConsoleChanges {
        if let Err(error) = self.hand_over_to_files(group) {
            errors.push(format!("{error:#}"));
        }
        let changes = self.changes().clone();

        for object in changes.resources.values() {
            let Some(kind) = object["kind"].as_str().and_then(Kind::named) else {
                continue;
            };
            let resource = Resource::read(kind, object);
            let is_in_a_file = group.members.iter().any(|member| member.id == resource.id);
            if resource.gateway == group.gateway.name() && !is_in_a_file {
                group.members.push(Arc::new(resource));
            }
        }
        group.members.sort_by(|left, right| left.id.cmp(&right.id));

        if let Some(policy) = &changes.policy
            && group.implied
            && was_read_cleanly
        {
            group.replace_gateway_spec(json!({"releasePolicy": "Immediate", "policy": policy}));
        }
        changes
    }

    /// Forgets each of the console's resources that a file declares. The file takes it over for
    /// good, so that deleting it there deletes it.
    fn hand_over_to_files(&self, group: &Group) -> anyhow::Result<()> {
        let mut taken_over = Vec::new();
        for resource in &group.members {
            let id = resource.id.to_string();
            if resource.spec.is_ok() && self.changes().resources.contains_key(&id) {
                taken_over.push(id);
            }
        }
        if !taken_over.is_empty() {
            self.change(|changes| changes.resources.retain(|id, _| !taken_over.contains(id)))?;
        }
        Ok(())
    }

    /// Tells the console what has become of the resources.
    pub fn publish(
        &self,
        changes: &ConsoleChanges,
        manifests: &Manifests,
        group: &Group,
        verdicts: &Verdicts,
        state: Arc<State>,
    ) {
        let now = Timestamp::now();
        let blank = Status::default();
        let item = |resource: &Arc<Resource>| {
            // The only proxy is in this process, so it serves every revision at once.
            let fleet = Fleet::At(u64::MAX);
            let status = match verdicts.get(&resource.id) {
                Some(verdict) => status(verdict, fleet, resource.generation, &blank, now),
                None => Status::default(),
            };
            let place = manifests.place(&group.namespace, &resource.id);
            Item {
                resource: resource.clone(),
                status,
                origin: place.map(|place| format!("the file {place}")),
            }
        };
        let inventory = Inventory {
            gateway: item(&group.gateway),
            members: group.members.iter().map(item).collect(),
            state,
            is_writable: true,
            taken: Default::default(),
        };
        self.served.send_replace(Some(ServedInventory {
            version: changes.version,
            inventory,
        }));
    }
}

#[async_trait]
impl Workspace for LocalWorkspace {
    async fn read(&self) -> Result<Inventory> {
        match &*self.served.borrow() {
            Some(served) => Ok(served.inventory.clone()),
            None => Err(Error::Unavailable(
                "the manifests have not been read yet".into(),
            )),
        }
    }

    /// Saves the change, and waits until it is served.
    async fn write(&self, _: &Inventory, plan: &Plan) -> Result<()> {
        let version = match self.change(|changes| changes.apply(plan)) {
            Ok(version) => version,
            Err(error) => {
                let error = format!("{error:#}");
                tracing::warn!(error, "cannot save the console's change");
                return Err(Error::Unavailable(
                    "the data directory cannot be written, so nothing was changed".into(),
                ));
            }
        };
        self.has_unread_write.store(true, Ordering::Release);

        let mut updates = self.served.subscribe();
        let is_served = updates.wait_for(|served| {
            served
                .as_ref()
                .is_some_and(|served| served.version >= version)
        });
        match tokio::time::timeout(SERVE_TIMEOUT, is_served).await {
            Ok(_) => Ok(()),
            Err(_) => Err(Error::Unavailable(
                "the change is saved, and not served yet; see what `penstock run` has printed"
                    .into(),
            )),
        }
    }

    fn is_standalone(&self) -> bool {
        true
    }
}
