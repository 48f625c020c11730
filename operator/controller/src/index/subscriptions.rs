//! Counts the changes of the Secrets that resources refer to. A cluster's other Secrets take no
//! memory, and a count goes with its last subscription.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use super::table::lock;

/// Names a Secret in the cluster.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SecretId {
    pub namespace: String,
    pub name: String,
}

#[derive(Default)]
pub(crate) struct SecretSubscriptions(Mutex<BTreeMap<SecretId, Counters>>);

#[derive(Default)]
struct Counters {
    subscriptions: usize,
    changes: u64,
}

/// Notices the changes of one Secret, from when it is made until it is dropped.
pub(crate) struct SecretSubscription<'a> {
    all: &'a SecretSubscriptions,
    pub id: SecretId,
    changes_at_start: u64,
}

impl SecretSubscriptions {
    pub fn subscribe(&self, id: SecretId) -> SecretSubscription<'_> {
        let mut all = lock(&self.0);
        let counters = all.entry(id.clone()).or_default();
        counters.subscriptions += 1;
        SecretSubscription {
            all: self,
            id,
            changes_at_start: counters.changes,
        }
    }

    /// Counts a change of this Secret, and returns whether anybody has subscribed to it.
    pub(super) fn count_change(&self, id: &SecretId) -> bool {
        let mut all = lock(&self.0);
        let Some(counters) = all.get_mut(id) else {
            return false;
        };
        counters.changes += 1;
        true
    }

    /// Counts a change of every Secret, for a watch that has lost track. Returns their namespaces.
    pub(super) fn count_change_of_all(&self) -> BTreeSet<String> {
        let mut namespaces = BTreeSet::new();
        for (id, counters) in lock(&self.0).iter_mut() {
            counters.changes += 1;
            namespaces.insert(id.namespace.clone());
        }
        namespaces
    }

    #[cfg(test)]
    pub fn names(&self) -> Vec<String> {
        lock(&self.0).keys().map(|id| id.name.clone()).collect()
    }
}

impl SecretSubscription<'_> {
    /// Returns whether the Secret may have changed since the subscription was made.
    pub fn has_changed(&self) -> bool {
        let all = lock(&self.all.0);
        let counters = all.get(&self.id);
        counters.is_none_or(|counters| counters.changes != self.changes_at_start)
    }
}

impl Drop for SecretSubscription<'_> {
    fn drop(&mut self) {
        let mut all = lock(&self.all.0);
        if let Some(counters) = all.get_mut(&self.id) {
            counters.subscriptions -= 1;
            if counters.subscriptions == 0 {
                all.remove(&self.id);
            }
        }
    }
}
