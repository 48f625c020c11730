//! Who a Gateway's proxies are to the API server, and what they may ask of it.

use std::collections::BTreeSet;

use penstock_crds::{self as crds, Kind};
use penstock_snapshot::store;
use serde_json::{Value, json};

use super::{child, console_secret};
use crate::Resource;

const RBAC: &str = "rbac.authorization.k8s.io/v1";

pub(super) fn service_account(gateway: &Resource, spec: &crds::Deployment) -> Value {
    let mut account = child(gateway, "v1", "ServiceAccount", gateway.name(), json!({}));
    account["metadata"]["annotations"] = json!(spec.service_account_annotations);
    account
}

pub(super) fn role(gateway: &Resource, spec: &crds::GatewaySpec) -> Value {
    let name = gateway.name();
    let plurals = Kind::ALL.map(|kind| kind.api_resource().plural);
    let (gateways, members) = plurals.split_at(1);
    let mut rules = vec![
        rule_for_one(
            "configmaps",
            &store::head_name(name),
            &["get", "list", "watch"],
        ),
        rule_for_one(
            "secrets",
            &store::credentials_name(name),
            &["get", "list", "watch"],
        ),
        // Chunks are named after their content, so a Role cannot list them beforehand.
        json!({"apiGroups": [""], "resources": ["configmaps"], "verbs": ["get"]}),
        // The console shows each resource's status, and where it comes from.
        json!({"apiGroups": ["penstock.dev"], "resources": plurals, "verbs": ["list"]}),
    ];
    if spec.console.as_ref().is_some_and(|console| console.manage) {
        rules.extend([
            json!({"apiGroups": ["penstock.dev"], "resources": members, "verbs": ["create", "patch", "delete"]}),
            json!({"apiGroups": ["penstock.dev"], "resources": gateways, "resourceNames": [name], "verbs": ["patch"]}),
            rule_for_one("secrets", &console_secret(name), &["create", "patch"]),
        ]);
    }
    child(gateway, RBAC, "Role", name, json!({"rules": rules}))
}

/// Gives the proxies' Role to these ServiceAccounts of the Gateway's namespace.
pub fn role_binding(gateway: &Resource, accounts: &BTreeSet<&str>) -> Value {
    let subject = |account| json!({"kind": "ServiceAccount", "name": account, "namespace": gateway.namespace});
    let content = json!({
        "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": gateway.name()},
        "subjects": accounts.iter().map(subject).collect::<Value>(),
    });
    child(gateway, RBAC, "RoleBinding", gateway.name(), content)
}

fn rule_for_one(resource: &str, name: &str, verbs: &[&str]) -> Value {
    json!({"apiGroups": [""], "resources": [resource], "resourceNames": [name], "verbs": verbs})
}
