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
    /// It counts only while no file declares a Gateway.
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
    /// The last inventory, with the version of the changes that it has.
    inventory: watch::Sender<Option<(u64, Inventory)>>,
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
            inventory: watch::Sender::new(None),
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

    /// Keeps nothing of a change that cannot be saved.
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

    /// A file that declares one of the console's resources takes it over for good, so that deleting
    /// it there deletes it.
    pub fn add_to(
        &self,
        group: &mut Group,
        understood: bool,
        errors: &mut Vec<String>,
    ) -> ConsoleChanges {
        let adopted: Vec<_> = {
            let changes = self.changes();
            let valid = group
                .members
                .iter()
                .filter(|resource| resource.spec.is_ok());
            valid
                .map(|resource| resource.id.to_string())
                .filter(|id| changes.resources.contains_key(id))
                .collect()
        };
        if !adopted.is_empty() {
            let forgotten =
                self.change(|changes| changes.resources.retain(|id, _| !adopted.contains(id)));
            if let Err(error) = forgotten {
                errors.push(format!("{error:#}"));
            }
        }
        let changes = self.changes().clone();
        let read = |object: &Value| {
            Some(Resource::read(
                Kind::named(object["kind"].as_str()?)?,
                object,
            ))
        };
        let own = changes
            .resources
            .values()
            .filter_map(read)
            .filter(|resource| resource.gateway == group.gateway.name());
        let own: Vec<_> = own
            .filter(|resource| group.members.iter().all(|member| member.id != resource.id))
            .map(Arc::new)
            .collect();
        group.members.extend(own);
        group.members.sort_by(|a, b| a.id.cmp(&b.id));
        if let Some(policy) = changes
            .policy
            .as_ref()
            .filter(|_| group.implied && understood)
        {
            let spec = json!({"releasePolicy": "Immediate", "policy": policy});
            group.gateway = Resource::read(
                Kind::Gateway,
                &json!({"metadata": {"name": group.gateway.name()}, "spec": spec}),
            )
            .into();
        }
        changes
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
        let item = |resource: &Arc<Resource>| Item {
            resource: resource.clone(),
            status: verdicts
                .get(&resource.id)
                .map(|verdict| {
                    status(
                        verdict,
                        Fleet::At(u64::MAX),
                        resource.generation,
                        &blank,
                        now,
                    )
                })
                .unwrap_or_default(),
            origin: manifests
                .place(&group.namespace, &resource.id)
                .map(|place| format!("the file {place}")),
        };
        let gateway = item(&group.gateway);
        let members = group.members.iter().map(item).collect();
        let inventory = Inventory {
            gateway,
            members,
            state,
            is_writable: true,
            taken: Default::default(),
        };
        self.inventory
            .send_replace(Some((changes.version, inventory)));
    }
}

#[async_trait]
impl Workspace for LocalWorkspace {
    async fn read(&self) -> Result<Inventory> {
        let inventory = self
            .inventory
            .borrow()
            .as_ref()
            .map(|(_, inventory)| inventory.clone());
        inventory.ok_or(Error::Unavailable(
            "the manifests have not been read yet".into(),
        ))
    }

    async fn write(&self, _: &Inventory, plan: &Plan) -> Result<()> {
        let version = self.change(|changes| changes.apply(plan));
        let version = version.map_err(|error| {
            tracing::warn!(
                error = format!("{error:#}"),
                "cannot save the console's change"
            );
            Error::Unavailable(
                "the data directory cannot be written, so nothing was changed".into(),
            )
        })?;
        self.has_unread_write.store(true, Ordering::Release);
        let mut published = self.inventory.subscribe();
        let served = published.wait_for(|published| {
            published
                .as_ref()
                .is_some_and(|(served, _)| *served >= version)
        });
        let late = |_| {
            Error::Unavailable(
                "the change is saved, and not served yet; see what `penstock run` has printed"
                    .into(),
            )
        };
        tokio::time::timeout(SERVE_TIMEOUT, served)
            .await
            .map(drop)
            .map_err(late)
    }

    fn is_standalone(&self) -> bool {
        true
    }
}
