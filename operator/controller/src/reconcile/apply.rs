//! Applies a child only when it is missing or differs, so that a pass that finds nothing to do
//! writes nothing.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use k8s_openapi::api::core::v1::Secret;
use kube::api::{DeleteParams, DynamicObject, Patch, PatchParams};
use kube::{Api, ResourceExt};
use penstock_compiler::Resource;
use penstock_compiler::children::{MANAGED_BY, hash};
use serde_json::{Value, json};

use super::compare::{contains, is_ours};
use crate::child_kind::ChildKind;
use crate::index::ChildRow;
use crate::{Error, FIELD_MANAGER, Operator};

/// Holds a hash of all that was applied. It shows that a field which is not wanted any more has
/// been removed, which comparing the wanted fields cannot.
const HASH_ANNOTATION: &str = "penstock.dev/applied";

/// Writes the children in one namespace.
pub(super) struct Applier<'a> {
    operator: &'a Operator,
    namespace: &'a str,
    applied: HashMap<ChildId, AppliedChild>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct ChildId {
    kind: ChildKind,
    name: String,
}

/// A child as it was when it was last found to be right.
struct AppliedChild {
    wanted_hash: String,
    row: ChildRow,
}

impl fmt::Display for ChildId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", self.kind, self.name)
    }
}

impl<'a> Applier<'a> {
    pub fn new(operator: &'a Operator, namespace: &'a str) -> Self {
        Self {
            operator,
            namespace,
            applied: HashMap::new(),
        }
    }

    /// Makes sure that the cluster has this child.
    pub async fn ensure(&mut self, kind: ChildKind, mut wanted: Value) -> Result<(), Error> {
        let wanted_hash = hash(&wanted);
        wanted["metadata"]["annotations"][HASH_ANNOTATION] = wanted_hash.as_str().into();
        let name = wanted["metadata"]["name"]
            .as_str()
            .unwrap_or_default()
            .to_owned();
        let id = ChildId { kind, name };

        let is_as_applied = |row: ChildRow| {
            let applied = self.applied.get(&id);
            applied.is_some_and(|applied| applied.wanted_hash == wanted_hash && applied.row == row)
        };
        if self.watched(&id).is_some_and(is_as_applied) {
            return Ok(());
        }

        // The watch may only be behind, so the API server is asked before anything is written.
        let live = self.api(kind).get_opt(&id.name).await;
        let live = match live.map_err(Error::api(&id))? {
            Some(live) if !is_ours(&live, &wanted) => return Err(Error::NameTaken(id.to_string())),
            Some(live) if is_watched(&live) && is_as_applied(ChildRow::read(&live.metadata)) => {
                live
            }
            Some(live) if contains(&json!(live), &wanted) => live,
            live => self.write(&id, live, &wanted).await?,
        };
        let row = ChildRow::read(&live.metadata);
        self.applied.insert(id, AppliedChild { wanted_hash, row });
        Ok(())
    }

    async fn write(
        &self,
        id: &ChildId,
        live: Option<DynamicObject>,
        wanted: &Value,
    ) -> Result<DynamicObject, Error> {
        let api = self.api(id.kind);
        // Nothing but a deletion can mend an immutable ConfigMap, as after a bad restore.
        if let Some(live) = live
            && live.data["immutable"] == true
            && !contains(&live.data["binaryData"], &wanted["binaryData"])
        {
            let deleted = api.delete(&id.name, &DeleteParams::default()).await;
            deleted.map_err(Error::api(id))?;
        }
        let params = PatchParams::apply(FIELD_MANAGER).force();
        let written = api.patch(&id.name, &params, &Patch::Apply(wanted)).await;
        written.map_err(Error::api(id))
    }

    pub async fn read_secret(&self, name: &str) -> Result<Option<Secret>, Error> {
        let api = Api::<Secret>::namespaced(self.operator.client.clone(), self.namespace);
        let secret = api.get_opt(name).await;
        secret.map_err(Error::api(format!("Secret {name}")))
    }

    /// Returns whether the watches show any child other than as it was left.
    pub fn has_drifted(&self) -> bool {
        self.applied
            .iter()
            .any(|(id, applied)| self.watched(id).as_ref() != Some(&applied.row))
    }

    /// Forgets the children that are gone, such as those of a deleted Gateway.
    pub fn forget_deleted(&mut self) {
        let index = &self.operator.index;
        self.applied
            .retain(|id, _| index.child(id.kind, self.namespace, &id.name).is_some());
    }

    /// Deletes a Gateway's ConfigMaps, apart from those with these names.
    pub async fn delete_config_maps_except(
        &mut self,
        gateway: &str,
        needed: &BTreeSet<&str>,
    ) -> Result<(), Error> {
        let kind = ChildKind::ConfigMap;
        let unneeded = self
            .operator
            .index
            .select_children(kind, self.namespace, |name, row| {
                let is_unneeded = row.gateway.as_deref() == Some(gateway) && !needed.contains(name);
                is_unneeded.then(|| name.to_owned())
            });
        for name in unneeded {
            self.delete(&ChildId { kind, name }).await?;
        }
        Ok(())
    }

    /// Deletes a child that its Gateway does not need. Another's object of that name is left alone.
    pub async fn remove(
        &mut self,
        kind: ChildKind,
        name: &str,
        gateway: &Resource,
    ) -> Result<(), Error> {
        let name = name.to_owned();
        let id = ChildId { kind, name };
        if self
            .watched(&id)
            .is_some_and(|row| row.is_owned_by(gateway))
        {
            self.delete(&id).await?;
        }
        Ok(())
    }

    async fn delete(&mut self, id: &ChildId) -> Result<(), Error> {
        self.applied.remove(id);
        match self
            .api(id.kind)
            .delete(&id.name, &DeleteParams::default())
            .await
        {
            Ok(_) => Ok(()),
            Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
            Err(error) => Err(Error::api(id)(error)),
        }
    }

    fn watched(&self, id: &ChildId) -> Option<ChildRow> {
        self.operator.index.child(id.kind, self.namespace, &id.name)
    }

    fn api(&self, kind: ChildKind) -> Api<DynamicObject> {
        let client = self.operator.client.clone();
        Api::namespaced_with(client, self.namespace, &kind.api_resource())
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.applied.is_empty()
    }
}

/// Returns whether an object has the label without which the watch does not show it.
fn is_watched(live: &DynamicObject) -> bool {
    let manager = live.labels().get(MANAGED_BY);
    manager.is_some_and(|manager| manager == "penstock")
}
