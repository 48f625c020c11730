//! Builds the policy's guards: personal data and the firewall.

use std::time::Duration;

use penstock_crds::{self as crds, ClassifierAction, Kind};
use penstock_snapshot::{Classifier, Detector, Firewall, Pii, PiiMode, PiiScope, PiiStage};

use super::{Scope, units};
use crate::problem::Findings;
use crate::secrets;

/// The score from which a classifier flags a prompt, in millionths.
const DEFAULT_CLASSIFIER_THRESHOLD: u32 = 800_000;
const DEFAULT_CLASSIFIER_TIMEOUT: Duration = Duration::from_secs(5);
const DEFAULT_VERDICT_TTL: Duration = Duration::from_secs(3600);

pub(super) fn pii(spec: Option<&crds::Pii>, scope: &Scope<'_>, findings: &mut Findings) -> Pii {
    let mut pii = Pii::default();
    let Some(spec) = spec.cloned() else {
        return pii;
    };
    pii.mode = spec.mode.map(mode);

    for (index, pattern) in spec.patterns.into_iter().enumerate() {
        let field = format!("spec.policy.pii.patterns[{index}].regex");
        findings.check(&field, penstock_guard::pattern(&pattern.regex));
        pii.patterns
            .push((pattern.name.to_uppercase(), pattern.regex));
    }
    if let Some(reference) = &spec.salt_ref {
        let key = secrets::secret_key(reference, || "PII_SALT".into());
        let field = "spec.policy.pii.saltRef";
        findings.accept(secrets::credential(scope.secrets, &key, field));
        pii.salt = Some(key);
    }
    for (index, written) in spec.scopes.into_iter().enumerate() {
        let built = PiiScope {
            org: written.match_.org,
            project: written.match_.project,
            key: written.match_.key,
            provider: written.match_.provider,
            path: written.match_.route_prefix,
            mode: mode(written.mode),
        };
        let field = format!("spec.policy.pii.scopes[{index}].match");
        check_pii_scope(&built, &field, scope, findings);
        pii.scopes.push(built);
    }

    if let Some(detectors) = spec.detectors {
        pii.detectors = detectors.into_iter().map(detector).collect();
    }
    if let Some(stages) = spec.stages {
        pii.stages = stages.into_iter().map(stage).collect();
    }
    if let Some(fields) = spec.field_denylist {
        pii.fields = fields;
    }
    if let Some(placeholder) = spec.placeholder {
        pii.placeholder = placeholder;
    }
    let header_names = spec.header_denylist.iter();
    pii.headers = header_names.map(|name| name.to_lowercase()).collect();
    pii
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
    for (index, term) in spec.blocklist.iter().enumerate() {
        if penstock_guard::fold(term).trim_ascii().is_empty() {
            findings.invalid(
                format!("spec.policy.firewall.blocklist[{index}]"),
                "is blank, and would block everything; remove it",
            );
        }
    }
    Firewall {
        blocklist: spec.blocklist.clone(),
        classifier: spec
            .classifier
            .as_ref()
            .map(|spec| classifier(spec, scope, findings)),
    }
}

fn classifier(spec: &crds::Classifier, scope: &Scope<'_>, findings: &mut Findings) -> Classifier {
    let field = |name| format!("spec.policy.firewall.classifier.{name}");
    match scope.get(Kind::Function, &spec.function) {
        None => findings.add(scope.missing(Kind::Function, &spec.function, &field("function"))),
        Some(function) => {
            let endpoint = function.written["endpoint"].as_str().unwrap_or("Chat");
            if endpoint != "Chat" || !function.written["project"].is_null() {
                findings.invalid(
                    field("function"),
                    "must be a Function with the endpoint Chat, and of no project",
                );
            }
        }
    }

    let verdict_ttl = match &spec.verdict_ttl {
        Some(written) => findings.check(&field("verdictTtl"), units::duration(written)),
        None => None,
    };
    let timeout = units::timeout(spec.timeout.as_ref(), &field("timeout"), findings);
    let threshold = spec.threshold.as_ref().map(units::millionths);
    let blocks = spec.action != Some(ClassifierAction::Flag);
    Classifier {
        function: spec.function.clone(),
        instructions: spec.instructions.clone(),
        threshold: threshold.unwrap_or(DEFAULT_CLASSIFIER_THRESHOLD),
        blocks,
        timeout: timeout.unwrap_or(DEFAULT_CLASSIFIER_TIMEOUT),
        fail_open: spec.fail_open.unwrap_or(!blocks),
        verdict_ttl: verdict_ttl.unwrap_or(DEFAULT_VERDICT_TTL),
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
