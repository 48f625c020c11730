//! Builds the policy's guards: personal data and the firewall.

use std::time::Duration;

use penstock_crds::{self as crds, ClassifierAction, Kind};
use penstock_snapshot::{Classifier, Detector, Firewall, Pii, PiiMode, PiiScope, PiiStage};

use super::{Scope, units};
use crate::problem::Findings;
use crate::secrets;

pub(super) fn pii(spec: Option<&crds::Pii>, scope: &Scope<'_>, findings: &mut Findings) -> Pii {
    let defaults = Pii::default();
    let Some(spec) = spec.cloned() else {
        return defaults;
    };
    for (index, pattern) in spec.patterns.iter().enumerate() {
        findings.check(
            &format!("spec.policy.pii.patterns[{index}].regex"),
            penstock_guard::pattern(&pattern.regex),
        );
    }
    let salt = spec
        .salt_ref
        .map(|reference| secrets::secret_key(&reference, || "PII_SALT".into()));
    if let Some(key) = &salt {
        findings.accept(secrets::credential(
            scope.secrets,
            key,
            "spec.policy.pii.saltRef",
        ));
    }
    let scopes = spec.scopes.into_iter().enumerate().map(|(index, written)| {
        let field = format!("spec.policy.pii.scopes[{index}].match");
        let crds::PiiMatch {
            org,
            project,
            key,
            provider,
            route_prefix: path,
        } = written.match_;
        let built = PiiScope {
            org,
            project,
            key,
            provider,
            path,
            mode: mode(written.mode),
        };
        check_pii_scope(&built, &field, scope, findings);
        built
    });
    Pii {
        scopes: scopes.collect(),
        mode: spec.mode.map(mode),
        detectors: spec.detectors.map_or(defaults.detectors, |all| {
            all.into_iter().map(detector).collect()
        }),
        patterns: spec
            .patterns
            .into_iter()
            .map(|pattern| (pattern.name.to_uppercase(), pattern.regex))
            .collect(),
        fields: spec.field_denylist.unwrap_or(defaults.fields),
        headers: spec
            .header_denylist
            .iter()
            .map(|name| name.to_lowercase())
            .collect(),
        stages: spec
            .stages
            .map_or(defaults.stages, |all| all.into_iter().map(stage).collect()),
        placeholder: spec.placeholder.unwrap_or(defaults.placeholder),
        salt,
    }
}

fn check_pii_scope(built: &PiiScope, field: &str, scope: &Scope<'_>, findings: &mut Findings) {
    let conditions = [
        &built.org,
        &built.project,
        &built.key,
        &built.provider,
        &built.path,
    ];
    if conditions.into_iter().all(Option::is_none) {
        findings.invalid(
            field,
            "needs one of org, project, key, provider and routePrefix",
        );
    }
    let project = built.project.as_ref().filter(|name| *name != "default");
    for (kind, name) in [
        (Kind::Project, project),
        (Kind::Provider, built.provider.as_ref()),
    ] {
        if let Some(name) = name
            && scope.get(kind, name).is_none()
        {
            findings.warnings.push(scope.missing(kind, name, field));
        }
    }
}

pub(super) fn firewall(
    spec: Option<&crds::Firewall>,
    scope: &Scope<'_>,
    findings: &mut Findings,
) -> Firewall {
    let Some(spec) = spec else {
        return Firewall::default();
    };
    for (index, _) in spec
        .blocklist
        .iter()
        .enumerate()
        .filter(|(_, term)| penstock_guard::fold(term).trim_ascii().is_empty())
    {
        findings.invalid(
            format!("spec.policy.firewall.blocklist[{index}]"),
            "is blank, and would block everything; remove it",
        );
    }
    let classifier = spec.classifier.as_ref().map(|spec| {
        let field = |name| format!("spec.policy.firewall.classifier.{name}");
        match scope
            .get(Kind::Function, &spec.function)
            .map(|function| &function.written)
        {
            None => findings.add(scope.missing(Kind::Function, &spec.function, &field("function"))),
            Some(function)
                if function["project"].is_null()
                    && function["endpoint"]
                        .as_str()
                        .is_none_or(|endpoint| endpoint == "Chat") => {}
            Some(_) => findings.invalid(
                field("function"),
                "must be a Function with the endpoint Chat, and of no project",
            ),
        }
        let blocks = spec.action != Some(ClassifierAction::Flag);
        let verdict_ttl = spec
            .verdict_ttl
            .as_ref()
            .and_then(|written| findings.check(&field("verdictTtl"), units::duration(written)));
        Classifier {
            function: spec.function.clone(),
            instructions: spec.instructions.clone(),
            threshold: spec.threshold.as_ref().map_or(800_000, units::millionths),
            blocks,
            timeout: units::timeout(spec.timeout.as_ref(), &field("timeout"), findings)
                .unwrap_or(Duration::from_secs(5)),
            fail_open: spec.fail_open.unwrap_or(!blocks),
            verdict_ttl: verdict_ttl.unwrap_or(Duration::from_secs(3600)),
        }
    });
    Firewall {
        blocklist: spec.blocklist.clone(),
        classifier,
    }
}

fn mode(mode: crds::PiiMode) -> PiiMode {
    match mode {
        crds::PiiMode::Disabled => PiiMode::Disabled,
        crds::PiiMode::RedactStorage => PiiMode::RedactStorage,
        crds::PiiMode::RedactUpstream => PiiMode::RedactUpstream,
        crds::PiiMode::Block => PiiMode::Block,
    }
}

fn detector(detector: crds::Detector) -> Detector {
    match detector {
        crds::Detector::Email => Detector::Email,
        crds::Detector::Phone => Detector::Phone,
        crds::Detector::Ssn => Detector::Ssn,
        crds::Detector::Card => Detector::Card,
        crds::Detector::Iban => Detector::Iban,
        crds::Detector::Token => Detector::Token,
    }
}

fn stage(stage: crds::PiiStage) -> PiiStage {
    match stage {
        crds::PiiStage::RequestHeaders => PiiStage::RequestHeaders,
        crds::PiiStage::RequestBody => PiiStage::RequestBody,
        crds::PiiStage::ResponseHeaders => PiiStage::ResponseHeaders,
        crds::PiiStage::ResponseBody => PiiStage::ResponseBody,
    }
}
