//! Who a Gateway's proxies are to the API server, and what they may ask of it.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::ServiceAccount;
use k8s_openapi::api::rbac::v1::{PolicyRule, Role, RoleBinding, RoleRef, Subject};
use penstock_crds::{self as crds, API_GROUP, Kind};
use penstock_snapshot::store;
use serde_json::Value;

use super::console_secret;
use super::object::{metadata, strings, to_json};
use crate::Resource;

const CORE_GROUP: &str = "";
const WATCH_VERBS: &[&str] = &["get", "list", "watch"];

/// Returns the ServiceAccount for a Gateway that brings none of its own.
pub(super) fn service_account(gateway: &Resource, spec: &crds::Deployment) -> Value {
    let mut metadata = metadata(gateway, gateway.name());
    metadata.annotations = Some(spec.service_account_annotations.clone());
    to_json(&ServiceAccount {
        metadata,
        ..ServiceAccount::default()
    })
}

/// Returns the Role of a Gateway's proxies.
pub(super) fn role(gateway: &Resource, spec: &crds::GatewaySpec) -> Value {
    let name = gateway.name();
    let config_maps = || core_rule("configmaps");
    let secrets = || core_rule("secrets");

    let mut rules = vec![
        allow(only(config_maps(), &store::head_name(name)), WATCH_VERBS),
        allow(only(secrets(), &store::credentials_name(name)), WATCH_VERBS),
        // Chunks are named after their content, so a Role cannot list them beforehand.
        allow(config_maps(), &["get"]),
        // The console shows each resource's status, and where it comes from.
        allow(penstock_rule(Kind::ALL), &["list"]),
    ];
    if spec.console.as_ref().is_some_and(|console| console.manage) {
        let members = Kind::ALL.into_iter().filter(|kind| *kind != Kind::Gateway);
        rules.extend([
            allow(penstock_rule(members), &["create", "patch", "delete"]),
            allow(only(penstock_rule([Kind::Gateway]), name), &["patch"]),
            allow(only(secrets(), &console_secret(name)), &["create", "patch"]),
        ]);
    }
    to_json(&Role {
        metadata: metadata(gateway, name),
        rules: Some(rules),
    })
}

/// Returns the binding that gives the proxies' Role to these ServiceAccounts of their namespace.
pub fn role_binding(gateway: &Resource, accounts: &BTreeSet<&str>) -> Value {
    let subject = |account: &&str| Subject {
        kind: "ServiceAccount".into(),
        name: (*account).into(),
        namespace: gateway.namespace.clone(),
        api_group: None,
    };
    to_json(&RoleBinding {
        metadata: metadata(gateway, gateway.name()),
        role_ref: RoleRef {
            api_group: Some("rbac.authorization.k8s.io".into()),
            kind: "Role".into(),
            name: gateway.name().into(),
        },
        subjects: Some(accounts.iter().map(subject).collect()),
    })
}

/// Starts a rule about one of Kubernetes' core resources.
fn core_rule(resource: &str) -> PolicyRule {
    PolicyRule {
        api_groups: Some(strings(&[CORE_GROUP])),
        resources: Some(strings(&[resource])),
        ..PolicyRule::default()
    }
}

/// Starts a rule about some of Penstock's kinds.
fn penstock_rule(kinds: impl IntoIterator<Item = Kind>) -> PolicyRule {
    let plurals = kinds.into_iter().map(|kind| kind.api_resource().plural);
    PolicyRule {
        api_groups: Some(strings(&[API_GROUP])),
        resources: Some(plurals.collect()),
        ..PolicyRule::default()
    }
}

/// Confines a rule to the object with this name.
fn only(rule: PolicyRule, name: &str) -> PolicyRule {
    PolicyRule {
        resource_names: Some(strings(&[name])),
        ..rule
    }
}

fn allow(rule: PolicyRule, verbs: &[&str]) -> PolicyRule {
    PolicyRule {
        verbs: strings(verbs),
        ..rule
    }
}
