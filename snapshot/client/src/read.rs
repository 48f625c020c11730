//! Reads the parts of a snapshot, once.

use futures_util::future::try_join_all;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::{Api, Client};
use penstock_snapshot::Credentials;
use penstock_snapshot::store::{self, Chunk, Head};
use serde::de::DeserializeOwned;

use crate::{ApiError, Error};

/// Reads the snapshots of the Gateways in one namespace.
pub struct SnapshotReader {
    config_maps: Api<ConfigMap>,
}

impl SnapshotReader {
    pub fn new(client: Client, namespace: &str) -> Self {
        Self {
            config_maps: Api::namespaced(client, namespace),
        }
    }

    /// Returns a Gateway's head.
    pub async fn head(&self, gateway: &str) -> Result<Head, Error> {
        let name = store::head_name(gateway);
        let config_map = self.config_map(&name).await?;
        let text = head_text(&config_map).ok_or(Error::MissingConfigMap(name))?;
        Ok(Head::read(text)?)
    }

    /// Returns what the operator remembers of a Gateway, or `None` if the Gateway has no head.
    pub async fn state<T: DeserializeOwned>(&self, gateway: &str) -> Result<Option<T>, Error> {
        match self.head(gateway).await {
            Ok(head) => self.part(&head.state).await.map(Some),
            Err(Error::MissingConfigMap(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Returns the part of a snapshot that is in these chunks, such as `head.keys`.
    pub async fn part<T: DeserializeOwned>(&self, chunk_names: &[String]) -> Result<T, Error> {
        let chunks = try_join_all(chunk_names.iter().map(|name| self.chunk(name))).await?;
        Ok(store::unpack(&chunks)?)
    }

    async fn chunk(&self, name: &str) -> Result<Chunk, Error> {
        let mut data = self.config_map(name).await?.binary_data.unwrap_or_default();
        match data.remove(store::CHUNK_KEY) {
            Some(bytes) => Ok(Chunk {
                name: name.to_owned(),
                bytes: bytes.0,
            }),
            None => Err(Error::MissingConfigMap(name.to_owned())),
        }
    }

    async fn config_map(&self, name: &str) -> Result<ConfigMap, Error> {
        match self.config_maps.get_opt(name).await {
            Ok(Some(config_map)) => Ok(config_map),
            Ok(None) => Err(Error::MissingConfigMap(name.to_owned())),
            Err(error) => Err(ApiError::new(format!("ConfigMap {name}"), error).into()),
        }
    }
}

/// Returns the values in a Gateway's generated Secret.
pub fn credentials(secret: Secret) -> Credentials {
    let mut credentials = Credentials::new();
    for (id, bytes) in secret.data.unwrap_or_default() {
        let value = String::from_utf8_lossy(&bytes.0).into_owned();
        credentials.insert(id, value.into());
    }
    credentials
}

/// Returns the JSON in a head's ConfigMap.
pub(crate) fn head_text(head: &ConfigMap) -> Option<&String> {
    head.data.as_ref()?.get(store::HEAD_KEY)
}
