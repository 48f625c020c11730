//! The checks on a Gateway's `deployment` that its schema cannot make.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::{Affinity, EnvVarSource};
use penstock_crds as crds;
use penstock_snapshot::BaseUrl;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::service::{console_service_name, has_separate_console};
use super::workload::claim_name;
use super::{GATEWAY_LABEL, MANAGED_BY, NAME_LABEL, PREFLIGHT_LABEL};
use crate::build::units;
use crate::problem::Findings;
use crate::{Problem, schema};

/// The operator finds its children and proxies by these.
pub(super) const RESERVED_LABELS: [&str; 4] =
    [NAME_LABEL, MANAGED_BY, GATEWAY_LABEL, PREFLIGHT_LABEL];
const RESERVED: &str = "is how the operator finds its proxies; remove it";

/// The longest name of a Service, and of either part of a label.
const MAX_NAME: usize = 63;
const LABEL_PATTERN: &str = "^([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?$";

pub(super) fn gateway(name: &str, spec: &crds::GatewaySpec, findings: &mut Findings) {
    if has_separate_console(spec) && console_service_name(name).len() > MAX_NAME {
        let message = "needs a Service named NAME-console, so the Gateway's name must have at \
                       most 55 characters";
        findings.invalid("spec.console.service", message);
    }
    let sqlite = spec
        .storage
        .as_ref()
        .and_then(|storage| storage.sqlite.as_ref());
    if sqlite.is_some_and(|sqlite| sqlite.existing_claim == Some(claim_name(name))) {
        let message = "is the claim that the operator makes, and deletes with the Gateway; set \
                       keep: true instead";
        findings.invalid("spec.storage.sqlite.existingClaim", message);
    }
    let Some(deployment) = &spec.deployment else {
        return;
    };
    if sqlite.is_some() && deployment.replicas > Some(1) {
        findings.invalid(
            "spec.deployment.replicas",
            "must be 1 with storage.sqlite; use storage.postgres for more",
        );
    }
    self::deployment(deployment, findings);
}

fn deployment(spec: &crds::Deployment, findings: &mut Findings) {
    for (field, value) in [
        ("drainTimeout", &spec.drain_timeout),
        ("shutdownDelay", &spec.shutdown_delay),
    ] {
        if let Some(value) = value {
            findings.check(&format!("spec.deployment.{field}"), units::duration(value));
        }
    }
    units::timeout(
        spec.idle_timeout.as_ref(),
        "spec.deployment.idleTimeout",
        findings,
    );
    if let Some(url) = &spec.https_proxy {
        findings.check("spec.deployment.httpsProxy", url.parse::<BaseUrl>());
    }
    if spec.service_account_name.is_some() && !spec.service_account_annotations.is_empty() {
        let message = "are for the ServiceAccount that the operator makes; annotate your own, \
                       and remove these";
        findings.invalid("spec.deployment.serviceAccountAnnotations", message);
    }
    for name in RESERVED_LABELS
        .into_iter()
        .filter(|name| spec.pod_labels.contains_key(*name))
    {
        findings.invalid(format!("spec.deployment.podLabels.{name}"), RESERVED);
    }
    for (name, value) in &spec.common_labels {
        findings.check(
            &format!("spec.deployment.commonLabels.{name:.128}"),
            label(name, value),
        );
    }
    if let Some(affinity) = &spec.affinity {
        findings.accept(conforms::<Affinity>(affinity, "spec.deployment.affinity"));
    }
    environment(&spec.env, findings);
}

fn environment(variables: &[crds::EnvVar], findings: &mut Findings) {
    let mut names = BTreeSet::new();
    for (index, variable) in variables.iter().enumerate() {
        let field = format!("spec.deployment.env[{index}]");
        if !names.insert(&variable.name) {
            findings.invalid(format!("{field}.name"), "is set twice; remove one");
        }
        let Some(source) = &variable.value_from else {
            continue;
        };
        if variable.value.is_some() {
            findings.invalid(&field, "has both value and valueFrom; remove one");
        }
        findings.accept(conforms::<EnvVarSource>(
            source,
            &format!("{field}.valueFrom"),
        ));
    }
}

/// Checks that a user may give a child this label, and that the API server would take it.
pub(super) fn label(name: &str, value: &str) -> Result<(), &'static str> {
    if RESERVED_LABELS.contains(&name) {
        return Err(RESERVED);
    }
    let is_word = |text| schema::check_pattern(LABEL_PATTERN, text).is_ok();
    let is_domain =
        |text: &str| text.len() <= 253 && schema::check_pattern(crds::NAME_PATTERN, text).is_ok();
    let (has_good_prefix, own_name) = match name.split_once('/') {
        Some((prefix, own_name)) => (is_domain(prefix), own_name),
        None => (true, name),
    };
    if has_good_prefix && !own_name.is_empty() && is_word(own_name) && is_word(value) {
        return Ok(());
    }
    Err(
        "must be a label: its name and value take at most 63 letters, digits and inner dashes, \
         dots or underscores",
    )
}

/// Checks a value against one of Kubernetes' own types. `field` is where the user wrote it.
pub(super) fn conforms<T: DeserializeOwned + Serialize>(
    value: &Value,
    field: &str,
) -> Result<(), Problem> {
    let typed: T = serde_path_to_error::deserialize(value).map_err(|error| {
        // The rest of serde's message repeats the value, which may be a credential in the wrong
        // place.
        let cause = error.inner().to_string();
        let expected = cause
            .rsplit_once(", expected ")
            .map_or("another value", |(_, expected)| expected);
        Problem::invalid(
            format!("{field}.{}", error.path()),
            format!("has the wrong type; Kubernetes expects {expected}"),
        )
    })?;
    // Those types skip a field that they lack, so it is missing once they are written out again.
    match first_lost_field(value, &json!(typed)) {
        Some(path) => Err(Problem::invalid(
            format!("{field}{path}"),
            "is not a field that Kubernetes has here",
        )),
        None => Ok(()),
    }
}

fn first_lost_field(written: &Value, kept: &Value) -> Option<String> {
    match written {
        Value::Object(fields) => fields
            .iter()
            .filter(|(_, field)| !field.is_null())
            .find_map(|(name, field)| {
                let below = match kept.get(name) {
                    Some(kept) => first_lost_field(field, kept)?,
                    None => String::new(),
                };
                Some(format!(".{name:.128}{below}"))
            }),
        Value::Array(items) => items.iter().enumerate().find_map(|(index, item)| {
            Some(format!(
                "[{index}]{}",
                first_lost_field(item, &kept[index])?
            ))
        }),
        _ => None,
    }
}
