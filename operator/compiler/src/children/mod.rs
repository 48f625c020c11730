//! The Kubernetes objects that a Gateway and its keys own. No label or annotation of an owner is copied to them.

mod access;
mod checks;
mod patch;
mod pod;
mod service;
mod strategic_merge;
mod workload;

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use penstock_crds::{API_VERSION, Kind};
use penstock_snapshot::Credentials;
use penstock_snapshot::store::{self, Chunk, Head};
use secrecy::ExposeSecret;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub use self::access::role_binding;
pub use self::pod::PodDefaults;
pub use self::service::{address, console_service_name};
pub(crate) use self::workload::check;
pub use self::workload::{Workload, preflight_name};
use crate::{Issue, Resource, Tokens};

/// On every child, with the value `penstock`.
pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
/// On every child, with its Gateway's name.
pub const GATEWAY_LABEL: &str = "penstock.dev/gateway";
/// On an issued Secret, with its GatewayKey's name.
pub const KEY_ANNOTATION: &str = "penstock.dev/key";
/// On an issued Secret, with what is remembered of its rotations.
pub const ROTATION_ANNOTATION: &str = "penstock.dev/rotation";
/// In an issued Secret, for the moment until every proxy accepts the token that is to take over.
pub const NEXT_TOKEN: &str = "next_token";
/// Selects the proxies of all Gateways.
pub const PROXY_SELECTOR: &str = "app.kubernetes.io/name=penstock-proxy";
/// On a proxy's pod, with a hash of the template that it was made from.
pub const TEMPLATE_ANNOTATION: &str = "penstock.dev/template";
/// On a pod that only shows whether a template can start, and gets no traffic.
pub const PREFLIGHT_LABEL: &str = "penstock.dev/preflight";
pub const TRAFFIC_PORT: u16 = 4000;
pub const TLS_PORT: u16 = 4443;
pub const CONSOLE_PORT: u16 = 4001;
pub const METRICS_PORT: u16 = 4002;
/// Where a proxy's volume is mounted.
pub const DATA_PATH: &str = "/var/lib/penstock";

const NAME_LABEL: &str = "app.kubernetes.io/name";

/// The labels that select one Gateway's proxies.
fn selector(gateway: &str) -> Value {
    json!({NAME_LABEL: "penstock-proxy", GATEWAY_LABEL: gateway})
}

/// The Secret for the credentials that people give the console.
pub fn console_secret(gateway: &str) -> String {
    format!("{gateway}-console-providers")
}

/// The one Secret that the proxies read.
pub fn credentials(gateway: &Resource, credentials: &Credentials) -> Value {
    let data = encoded(
        credentials
            .iter()
            .map(|(id, value)| (id.as_str(), value.expose_secret())),
    );
    child(
        gateway,
        "v1",
        "Secret",
        &store::credentials_name(gateway.name()),
        json!({"data": data}),
    )
}

pub fn chunk(gateway: &Resource, chunk: &Chunk) -> Value {
    let content = json!({"immutable": true, "binaryData": {store::CHUNK_KEY: BASE64_STANDARD.encode(&chunk.bytes)}});
    child(gateway, "v1", "ConfigMap", &chunk.name, content)
}

pub fn head(gateway: &Resource, head: &Head) -> Value {
    let content = json!({"data": {store::HEAD_KEY: json!(head).to_string()}});
    child(
        gateway,
        "v1",
        "ConfigMap",
        &store::head_name(gateway.name()),
        content,
    )
}

/// The Secret that an app loads with `envFrom`. As a merge patch, it removes what is no longer needed.
pub fn issued_secret(key: &Resource, name: &str, tokens: &Tokens) -> Value {
    let variables = Issue::variables(&tokens.token, &service::origin(key));
    let data = encoded(
        variables
            .iter()
            .map(|(name, value)| (*name, value.as_str())),
    );
    let mut secret = child(key, "v1", "Secret", name, json!({"data": data}));
    secret["data"][NEXT_TOKEN] = json!(
        tokens
            .next
            .as_ref()
            .map(|next| BASE64_STANDARD.encode(next.expose_secret()))
    );
    secret["metadata"]["annotations"] =
        json!({KEY_ANNOTATION: key.own_name(), ROTATION_ANNOTATION: tokens.record});
    secret
}

fn encoded<'a>(values: impl Iterator<Item = (&'a str, &'a str)>) -> BTreeMap<&'a str, String> {
    values
        .map(|(key, value)| (key, BASE64_STANDARD.encode(value)))
        .collect()
}

fn child(owner: &Resource, api_version: &str, kind: &str, name: &str, mut content: Value) -> Value {
    prune(&mut content);
    (content["apiVersion"], content["kind"]) = (api_version.into(), kind.into());
    content["metadata"] = json!({
        "name": name,
        "namespace": owner.namespace,
        "labels": labels(owner),
        "ownerReferences": [
            {"apiVersion": API_VERSION, "kind": owner.id.kind.name(), "name": owner.own_name(), "uid": owner.uid, "controller": true}
        ],
    });
    content
}

/// A common label that the API server would refuse is left out, or it would stop the snapshot from being published.
fn labels(owner: &Resource) -> Value {
    let mut labels = json!({MANAGED_BY: "penstock", GATEWAY_LABEL: owner.gateway});
    let common = owner.written["deployment"]["commonLabels"]
        .as_object()
        .filter(|_| owner.id.kind == Kind::Gateway);
    for (name, value) in common.into_iter().flatten() {
        if value
            .as_str()
            .is_some_and(|value| checks::label(name, value).is_ok())
        {
            labels[name] = value.clone();
        }
    }
    labels
}

/// A short hash, which changes whenever the value does.
pub fn hash(value: &Value) -> String {
    hex::encode(&Sha256::digest(value.to_string())[..16])
}

/// Leaves out what is not set, so that server-side apply does not take those fields from their owners.
fn prune(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(prune),
        Value::Object(fields) => fields.retain(|_, field| {
            prune(field);
            !field.is_null() && *field != json!([]) && *field != json!({})
        }),
        _ => {}
    }
}
