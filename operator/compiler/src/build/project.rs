//! Projects, and the scopes that GatewayKeys share with them.

use std::time::Duration;

use penstock_crds::{self as crds, Kind, ProjectSpec};
use penstock_snapshot::{Appearance, DEFAULT_NAME, ModelPattern, Project, ProjectAlerts, Scopes};

use super::{Scope, limits, units};
use crate::Resource;
use crate::problem::{Findings, suggest};

pub(super) fn build(spec: &ProjectSpec, scope: &Scope<'_>, findings: &mut Findings) -> Project {
    let ProjectSpec {
        display_name,
        description,
        color,
        icon,
        ..
    } = spec.clone();
    let mut limits = limits::build(spec.limits.as_ref(), "spec.limits", findings);
    if spec.revoke_keys_on_breach {
        if !limits.amounts.keys().any(|limit| limit.is_budget()) {
            findings.invalid(
                "spec.revokeKeysOnBreach",
                "needs a budget in this Project's limits, such as costPerMonth",
            );
        }
        // It is how the operator hears of the breach.
        limits.alert_at.insert(100);
    }
    Project {
        org: spec.org.clone().filter(|org| org != DEFAULT_NAME),
        appearance: Appearance {
            display_name,
            description,
            color,
            icon,
        },
        namespaces: spec.namespaces.iter().cloned().collect(),
        scopes: scopes(spec.scopes.as_deref(), Some(scope), findings),
        granted: spec.scopes.is_some(),
        limits,
        revoke_keys: spec.revoke_keys_on_breach,
        alerts: spec.alerts.as_ref().map(|spec| alerts(spec, findings)),
    }
}

fn alerts(spec: &crds::ProjectAlerts, findings: &mut Findings) -> ProjectAlerts {
    if spec.error_rate.is_none() && spec.latency_p95.is_none() {
        findings.invalid("spec.alerts", "needs errorRate, latencyP95 or both");
    }
    let window = units::timeout(spec.window.as_ref(), "spec.alerts.window", findings)
        .unwrap_or(Duration::from_secs(300));
    if window.as_secs() == 0 {
        findings.invalid("spec.alerts.window", "must be at least 1s");
    }
    ProjectAlerts {
        error_rate: spec.error_rate.as_ref().map(units::millionths),
        latency: units::timeout(
            spec.latency_p95.as_ref(),
            "spec.alerts.latencyP95",
            findings,
        ),
        window,
        min_requests: spec.min_requests.unwrap_or(20),
    }
}

/// Builds the scopes of a key or Project. `None` admits everything.
///
/// A scope that names nothing in `known` admits nothing. That is only a warning, because narrowing
/// must always work.
pub(crate) fn scopes(
    written: Option<&[String]>,
    known: Option<&Scope<'_>>,
    findings: &mut Findings,
) -> Option<Scopes> {
    let mut scopes = Scopes::default();
    let mut admits_everything = false;
    for (index, scope) in written?.iter().enumerate() {
        let field = format!("spec.scopes[{index}]");
        match scope.split_once(':').filter(|(_, name)| !name.is_empty()) {
            Some(("provider", name)) => {
                warn_if_unknown(Kind::Provider, name, known, field, findings);
                scopes.providers.push(name.to_owned());
            }
            Some(("function", name)) => {
                warn_if_unknown(Kind::Function, name, known, field, findings);
                scopes.functions.push(name.to_owned());
            }
            Some(("model", name)) => scopes.models.push(ModelPattern::new(name)),
            _ if scope == "*" => admits_everything = true,
            _ => findings.invalid(
                field,
                "must be *, provider:<name>, model:<name> or function:<name>",
            ),
        }
    }
    if admits_everything {
        None
    } else {
        Some(scopes)
    }
}

fn warn_if_unknown(
    kind: Kind,
    name: &str,
    known: Option<&Scope<'_>>,
    field: String,
    findings: &mut Findings,
) {
    if let Some(known) = known
        && known.get(kind, name).is_none()
    {
        let names = known.of_kind(kind).map(Resource::name);
        let hint = suggest(name, names, "this scope admits nothing");
        findings.warn(field, format!("there is no {kind} {name}; {hint}"));
    }
}
