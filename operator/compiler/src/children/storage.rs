//! The ConfigMaps and Secrets that hold a Gateway's snapshot, its credentials and issued tokens.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use penstock_snapshot::Credentials;
use penstock_snapshot::store::{self, Chunk, Head};
use secrecy::ExposeSecret;
use serde_json::{Value, json};

use super::object::{metadata, to_json};
use super::{KEY_ANNOTATION, NEXT_TOKEN, ROTATION_ANNOTATION, service};
use crate::{IssuedSecret, Resource, Tokens};

/// Returns the name of the Secret for the credentials that people give the console.
pub fn console_secret(gateway: &str) -> String {
    format!("{gateway}-console-providers")
}

/// Returns the one Secret that the proxies read.
pub fn credentials(gateway: &Resource, credentials: &Credentials) -> Value {
    let data = credentials
        .iter()
        .map(|(id, value)| (id.clone(), ByteString(value.expose_secret().into())))
        .collect();
    to_json(&Secret {
        metadata: metadata(gateway, &store::credentials_name(gateway.name())),
        data: Some(data),
        ..Secret::default()
    })
}

/// Returns the ConfigMap that holds one chunk of a snapshot.
pub fn chunk(gateway: &Resource, chunk: &Chunk) -> Value {
    let bytes = ByteString(chunk.bytes.clone());
    to_json(&ConfigMap {
        metadata: metadata(gateway, &chunk.name),
        immutable: Some(true),
        binary_data: Some(BTreeMap::from([(store::CHUNK_KEY.into(), bytes)])),
        data: None,
    })
}

/// Returns the ConfigMap that names the chunks of the current snapshot.
pub fn head(gateway: &Resource, head: &Head) -> Value {
    let text = json!(head).to_string();
    to_json(&ConfigMap {
        metadata: metadata(gateway, &store::head_name(gateway.name())),
        data: Some(BTreeMap::from([(store::HEAD_KEY.into(), text)])),
        ..ConfigMap::default()
    })
}

/// Returns the Secret that an app loads with `envFrom`, as a merge patch: it has a null for each
/// field of a rotation that is not needed, which removes that field.
pub fn issued_secret(key: &Resource, name: &str, tokens: &Tokens) -> Value {
    let mut data = BTreeMap::new();
    for (variable, value) in IssuedSecret::variables(&tokens.token, &service::origin(key)) {
        data.insert(variable.to_owned(), ByteString(value.into()));
    }
    let mut metadata = metadata(key, name);
    let owner = (KEY_ANNOTATION.into(), key.own_name().into());
    metadata.annotations = Some(BTreeMap::from([owner]));

    let mut secret = to_json(&Secret {
        metadata,
        data: Some(data),
        ..Secret::default()
    });
    let next = tokens.next.as_ref().map(ExposeSecret::expose_secret);
    secret["data"][NEXT_TOKEN] = json!(next.map(|token| ByteString(token.into())));
    secret["metadata"]["annotations"][ROTATION_ANNOTATION] = json!(tokens.record);
    secret
}
