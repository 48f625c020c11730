//! Reads what the operator has published.

use futures_util::future::{BoxFuture, try_join_all};
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::Api;
use penstock_compiler::State;
use penstock_snapshot::store::{self, Chunk, Head};
use penstock_snapshot::{Credentials, Key};
use serde::de::DeserializeOwned;

use crate::Error;

/// What a Gateway was serving; nothing if it has never had a head.
pub fn state<'a>(
    api: &'a Api<ConfigMap>,
    gateway: &'a str,
    has_served: bool,
) -> BoxFuture<'a, Result<State, Error>> {
    Box::pin(async move {
        match head(api, gateway).await {
            Err(Error::MissingChunk(_)) if !has_served => Ok(State::default()),
            head => fetch(api, &head?.state).await,
        }
    })
}

pub(crate) async fn head(api: &Api<ConfigMap>, gateway: &str) -> Result<Head, Error> {
    let name = store::head_name(gateway);
    let found = api
        .get_opt(&name)
        .await
        .map_err(Error::api(format!("ConfigMap {name}")))?;
    Ok(Head::read(
        found
            .as_ref()
            .and_then(head_text)
            .ok_or(Error::MissingChunk(name))?,
    )?)
}

/// The keys behind a head; none if they have been lost.
pub(crate) async fn keys(api: &Api<ConfigMap>, head: &Head) -> Result<Vec<Key>, Error> {
    fetch(api, &head.keys).await.or_else(|error| {
        if error.is_passing() {
            Err(error)
        } else {
            Ok(Vec::new())
        }
    })
}

/// The values in a Gateway's generated Secret.
pub(crate) fn credentials(secret: Secret) -> Credentials {
    let values = secret.data.into_iter().flatten();
    values
        .map(|(id, value)| (id, String::from_utf8_lossy(&value.0).into_owned().into()))
        .collect()
}

pub(crate) fn head_text(head: &ConfigMap) -> Option<&String> {
    head.data.as_ref()?.get(store::HEAD_KEY)
}

pub(crate) async fn fetch<T: DeserializeOwned>(
    api: &Api<ConfigMap>,
    names: &[String],
) -> Result<T, Error> {
    let chunks = names.iter().cloned().map(|name| async move {
        let found = api
            .get_opt(&name)
            .await
            .map_err(Error::api(format!("ConfigMap {name}")))?;
        match found.and_then(|config_map| config_map.binary_data?.remove(store::CHUNK_KEY)) {
            Some(bytes) => Ok(Chunk {
                name,
                bytes: bytes.0,
            }),
            None => Err(Error::MissingChunk(name)),
        }
    });
    Ok(store::unpack(&try_join_all(chunks).await?)?)
}
