//! The Secrets that a namespace's resources refer to.
//!
//! The compiler asks, and what it missed is fetched for its next run, so no kind of reference can
//! be forgotten. A Secret that a whole pass has not asked for is dropped.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use futures_util::{StreamExt, TryStreamExt, stream};
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, ResourceExt};
use penstock_compiler::{Issued, Resource, Secrets, Tokens, cluster};
use penstock_snapshot::SecretKey;
use secrecy::SecretString;

use crate::child_kind::ChildKind;
use crate::index::{SecretId, SecretSubscription, lock};
use crate::{Error, Operator};

pub(super) const CONCURRENT_REQUESTS: usize = 16;

/// Secrets by the name that the compiler knows: `NAME`, or `NAMESPACE/NAME` in another namespace.
pub(super) struct SecretCache<'a> {
    operator: &'a Operator,
    namespace: &'a str,
    entries: HashMap<String, CachedSecret<'a>>,
    /// The Secrets that the compiler has asked for in vain.
    missed: Mutex<BTreeSet<String>>,
}

pub(super) struct CachedSecret<'a> {
    /// The Secret, or `None` if it was found not to exist.
    pub secret: Option<Secret>,
    /// The key and tokens for which an issued Secret was last found to be right. Comparing
    /// thousands of them would hold up each pass.
    pub verified_for: Option<(Arc<Resource>, Tokens)>,
    subscription: SecretSubscription<'a>,
    /// Whether the compiler has asked for it in this pass.
    is_used: AtomicBool,
}

impl CachedSecret<'_> {
    pub fn set(&mut self, mut secret: Option<Secret>) {
        if let Some(secret) = &mut secret {
            secret.metadata.managed_fields = None;
        }
        self.secret = secret;
        self.verified_for = None;
    }

    pub fn resource_version(&self) -> Option<String> {
        self.secret.as_ref()?.resource_version()
    }
}

impl<'a> SecretCache<'a> {
    pub fn new(operator: &'a Operator, namespace: &'a str) -> Self {
        Self {
            operator,
            namespace,
            entries: HashMap::new(),
            missed: Mutex::default(),
        }
    }

    /// Returns where the Secret is that the compiler knows by this name.
    pub fn locate(&self, name: &str) -> SecretId {
        let (namespace, name) = name.split_once('/').unwrap_or((self.namespace, name));
        SecretId {
            namespace: namespace.to_owned(),
            name: name.to_owned(),
        }
    }

    pub fn api(&self, id: &SecretId) -> Api<Secret> {
        Api::namespaced(self.operator.client.clone(), &id.namespace)
    }

    pub fn entry_mut(&mut self, name: &str) -> Option<&mut CachedSecret<'a>> {
        self.entries.get_mut(name)
    }

    pub fn forget(&mut self, name: &str) {
        self.entries.remove(name);
    }

    /// Forgets whatever the watch does not confirm. It is called before a pass.
    pub fn forget_changed(&mut self) {
        let index = &self.operator.index;
        self.entries.retain(|_, entry| {
            *entry.is_used.get_mut() = false;
            let id = &entry.subscription.id;
            match index.child(ChildKind::Secret, &id.namespace, &id.name) {
                // A child's version is known, which saves fetching what was just written.
                Some(child) => entry.resource_version() == Some(child.version),
                None => !entry.subscription.has_changed(),
            }
        });
    }

    /// Forgets the Secrets that no resource refers to any more. It is called after a pass.
    pub fn forget_unused(&mut self) {
        self.entries.retain(|_, entry| *entry.is_used.get_mut());
    }

    /// Fetches the Secrets that the compiler has missed, and returns whether there were any.
    pub async fn fetch_missed(&mut self) -> Result<bool, Error> {
        let missed = std::mem::take(&mut *lock(&self.missed));
        if missed.is_empty() {
            return Ok(false);
        }
        let fetched: Vec<_> = stream::iter(missed)
            .map(|name| self.fetch(name))
            .buffer_unordered(CONCURRENT_REQUESTS)
            .try_collect()
            .await?;
        self.entries.extend(fetched);
        Ok(true)
    }

    async fn fetch(&self, name: String) -> Result<(String, CachedSecret<'a>), Error> {
        let id = self.locate(&name);
        // The subscription comes first, so that no change after the read goes unnoticed.
        let mut entry = CachedSecret {
            secret: None,
            verified_for: None,
            subscription: self.operator.index.secrets.subscribe(id.clone()),
            is_used: AtomicBool::new(true),
        };
        let secret = self.api(&id).get_opt(&id.name).await;
        entry.set(secret.map_err(Error::api(format!("Secret {name}")))?);
        Ok((name, entry))
    }

    fn get(&self, name: &str) -> Option<&Secret> {
        let Some(entry) = self.entries.get(name) else {
            lock(&self.missed).insert(name.to_owned());
            return None;
        };
        entry.is_used.store(true, Ordering::Relaxed);
        entry.secret.as_ref()
    }
}

impl Secrets for SecretCache<'_> {
    fn value(&self, key: &SecretKey) -> Result<SecretString, String> {
        cluster::secret_value(self.get(&key.name), key)
    }

    fn issued(&self, secret: &str, key: &Resource) -> Issued {
        cluster::issued_tokens(self.get(secret), key)
    }
}
