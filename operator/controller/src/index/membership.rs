//! Which namespaces have resources for the Gateways of which.
//!
//! A resource is usually in its Gateway's namespace, but a GatewayKey may be in another.

use std::collections::BTreeMap;

/// The number of resources, by their Gateway's namespace and then by their own. No count is zero.
#[derive(Default)]
pub(super) struct Membership(BTreeMap<String, BTreeMap<String, usize>>);

impl Membership {
    pub fn add(&mut self, gateway_namespace: &str, own_namespace: &str) {
        let counts = self.0.entry(gateway_namespace.to_owned()).or_default();
        *counts.entry(own_namespace.to_owned()).or_default() += 1;
    }

    pub fn remove(&mut self, gateway_namespace: &str, own_namespace: &str) {
        let Some(counts) = self.0.get_mut(gateway_namespace) else {
            return;
        };
        if let Some(count) = counts.get_mut(own_namespace) {
            *count -= 1;
            if *count == 0 {
                counts.remove(own_namespace);
            }
        }
        if counts.is_empty() {
            self.0.remove(gateway_namespace);
        }
    }

    pub fn has_members(&self, gateway_namespace: &str) -> bool {
        self.0.contains_key(gateway_namespace)
    }

    /// Returns every namespace whose Gateways have resources, whether or not those Gateways exist.
    pub fn gateway_namespaces(&self) -> Vec<String> {
        self.0.keys().cloned().collect()
    }

    /// Returns the namespaces that have resources for the Gateways of this one.
    pub fn member_namespaces(&self, gateway_namespace: &str) -> Vec<String> {
        let counts = self.0.get(gateway_namespace);
        counts
            .into_iter()
            .flat_map(BTreeMap::keys)
            .cloned()
            .collect()
    }

    /// Returns the namespaces for whose Gateways this one has resources.
    pub fn gateway_namespaces_of(&self, own_namespace: &str) -> Vec<String> {
        self.0
            .iter()
            .filter(|(_, counts)| counts.contains_key(own_namespace))
            .map(|(gateway_namespace, _)| gateway_namespace.clone())
            .collect()
    }
}
