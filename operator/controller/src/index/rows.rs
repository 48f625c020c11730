//! What the index keeps of one resource, and of one child.

use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::api::DynamicObject;
use penstock_compiler::Resource;
use penstock_compiler::children::GATEWAY_LABEL;
use penstock_crds::{Kind, Status};
use serde::Deserialize;
use serde_json::json;

/// One of Penstock's resources.
#[derive(Clone)]
pub(crate) struct ResourceRow {
    /// The resource. It is the same allocation for as long as the generation is the same.
    pub resource: Arc<Resource>,
    pub status: Status,
    /// The resourceVersion that `status` is from.
    pub status_version: u128,
}

impl ResourceRow {
    /// Reads an object, given its earlier row. Returns `None` for one that is being deleted.
    pub fn read(kind: Kind, object: &DynamicObject, before: Option<&Self>) -> Option<Self> {
        let metadata = &object.metadata;
        if metadata.deletion_timestamp.is_some() {
            return None;
        }
        let before = before.filter(|before| Some(&before.resource.uid) == metadata.uid.as_ref());

        let resource = match before {
            Some(before) if Some(before.resource.generation) == metadata.generation => {
                before.resource.clone()
            }
            Some(_) | None => Arc::new(Resource::read(kind, &json!(object))),
        };

        let version = metadata.resource_version.as_deref().unwrap_or_default();
        let status_version = version.parse().unwrap_or(u128::MAX);
        match before {
            // The operator has written a status since, and the watch has yet to say so.
            Some(before) if before.status_version > status_version => Some(Self {
                resource,
                ..before.clone()
            }),
            Some(_) | None => Some(Self {
                resource,
                status: Status::deserialize(&object.data["status"]).unwrap_or_default(),
                status_version,
            }),
        }
    }
}

/// Enough of a child to notice that it has changed.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ChildRow {
    pub version: String,
    /// The Gateway that its label names.
    pub gateway: Option<String>,
    /// The uid of its first owner.
    pub owner_uid: Option<String>,
}

impl ChildRow {
    pub fn read(metadata: &ObjectMeta) -> Self {
        // A generation leaves out the changes of status. It also leaves out labels and owners, so
        // those are kept beside it.
        let version = match (metadata.generation, &metadata.uid) {
            (Some(generation), Some(uid)) => format!("{uid}/{generation}"),
            _ => metadata.resource_version.clone().unwrap_or_default(),
        };
        let labels = metadata.labels.as_ref();
        let first_owner = metadata.owner_references.iter().flatten().next();
        Self {
            version,
            gateway: labels.and_then(|labels| labels.get(GATEWAY_LABEL)).cloned(),
            owner_uid: first_owner.map(|owner| owner.uid.clone()),
        }
    }

    pub fn is_owned_by(&self, owner: &Resource) -> bool {
        self.owner_uid.as_ref() == Some(&owner.uid)
    }
}
