//! Checks a Provider's list of fallbacks.

use std::collections::BTreeSet;

use penstock_crds::{Kind, Mode, ProviderSpec, ProviderType};

use super::Scope;
use crate::configuration::Configuration;
use crate::problem::Findings;
use crate::{Problem, Spec};

pub(super) fn check(
    name: &str,
    spec: &ProviderSpec,
    scope: &Scope<'_>,
    served: &Configuration,
    findings: &mut Findings,
) {
    let served_fallbacks = match served.providers.get(name) {
        Some(served) => &served.compiled.fallback[..],
        None => &[],
    };
    for (index, fallback) in spec.fallback.iter().enumerate() {
        let field = format!("spec.fallback[{index}]");
        if scope.get(Kind::Provider, fallback).is_none() {
            findings.add(scope.missing(Kind::Provider, fallback, &field));
        }
        if spec_of(fallback, scope).is_some_and(takes_callers_credential) {
            let message = format!(
                "Provider {fallback} is skipped, as a caller's credential never goes to a \
                 fallback; give it mode Managed"
            );
            findings.warn(&field, message);
        }
        // The edit that closes a cycle is at fault, not the Providers that were already serving.
        if !served_fallbacks.contains(fallback)
            && let Some(path) = path_between(fallback, name, scope)
        {
            let message = format!(
                "the fallbacks form a cycle, {name} -> {path}; remove one, or use a Route with \
                 both as targets"
            );
            findings.add(Problem::conflict(field, message));
        }
    }
}

fn spec_of<'a>(name: &str, scope: &'a Scope<'_>) -> Option<&'a ProviderSpec> {
    match &scope.get(Kind::Provider, name)?.spec {
        Ok(Spec::Provider(spec)) => Some(spec),
        _ => None,
    }
}

fn takes_callers_credential(spec: &ProviderSpec) -> bool {
    let works_without = matches!(
        spec.type_,
        ProviderType::Ollama | ProviderType::Mock | ProviderType::Http
    );
    spec.mode != Some(Mode::Managed) && !works_without
}

/// Returns a chain of fallbacks from one Provider to another, written `a -> b -> c`.
fn path_between<'a>(from: &'a str, to: &str, scope: &'a Scope<'_>) -> Option<String> {
    let mut pending = vec![(from, from.to_owned())];
    let mut seen = BTreeSet::from([from]);
    while let Some((name, path)) = pending.pop() {
        if name == to {
            return Some(path);
        }
        let Some(spec) = spec_of(name, scope) else {
            continue;
        };
        for next in &spec.fallback {
            if seen.insert(next) {
                pending.push((next, format!("{path:.512} -> {next}")));
            }
        }
    }
    None
}
