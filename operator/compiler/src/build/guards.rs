use std::time::Duration;

use penstock_crds::{self as crds, ClassifierAction, Kind};
use penstock_snapshot::{Classifier, Detector, Firewall, Pii, PiiMode, PiiScope, PiiStage};

use super::{Scope, units};
use crate::problem::Findings;
use crate::secrets;

pub(super) fn pii(spec: Option<&crds::Pii>, scope: &Scope<'_>, findings: &mut Findings) -> Pii {
    let (Some(spec), usual) = (spec.cloned(), Pii::default()) else {
        return Pii::default();
    };
    for (index, pattern) in spec.patterns.iter().enumerate() {
        findings.check(
            &format!("spec.policy.pii.patterns[{index}].regex"),
            penstock_guard::pattern(&pattern.regex),
        );
    }
    let salt = spec
        .salt_ref
        .map(|it| secrets::secret_key(&it, || "PII_SALT".into()));
    findings.problems.extend(
        salt.as_ref().and_then(|key| {
            secrets::credential(scope.secrets, key, "spec.policy.pii.saltRef").err()
        }),
    );
    let scopes = spec.scopes.into_iter().enumerate().map(|(index, it)| {
        let (
            crds::PiiMatch {
                org,
                project,
                key,
                provider,
                route_prefix: path,
            },
            field,
        ) = (it.match_, format!("spec.policy.pii.scopes[{index}].match"));
        if [&org, &project, &key, &provider, &path]
            .iter()
            .all(|it| it.is_none())
        {
            findings.invalid(
                &field,
                "needs one of org, project, key, provider and routePrefix",
            );
        }
        let named = [
            (
                Kind::Project,
                project.as_ref().filter(|it| *it != "default"),
            ),
            (Kind::Provider, provider.as_ref()),
        ];
        for (kind, name) in named
            .into_iter()
            .filter_map(|(kind, name)| Some((kind, name?)))
        {
            findings.warnings.extend(
                scope
                    .get(kind, name)
                    .is_none()
                    .then(|| scope.missing(kind, name, &field)),
            );
        }
        PiiScope {
            org,
            project,
            key,
            provider,
            path,
            mode: mode(it.mode),
        }
    });
    Pii {
        scopes: scopes.collect(),
        mode: spec.mode.map(mode),
        detectors: spec.detectors.map_or(usual.detectors, |all| {
            all.into_iter().map(detector).collect()
        }),
        patterns: spec
            .patterns
            .into_iter()
            .map(|it| (it.name.to_uppercase(), it.regex))
            .collect(),
        fields: spec.field_denylist.unwrap_or(usual.fields),
        headers: spec
            .header_denylist
            .iter()
            .map(|name| name.to_lowercase())
            .collect(),
        stages: spec
            .stages
            .map_or(usual.stages, |all| all.into_iter().map(stage).collect()),
        placeholder: spec.placeholder.unwrap_or(usual.placeholder),
        salt,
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
            .map(|it| &it.written)
        {
            None => findings.add(scope.missing(Kind::Function, &spec.function, &field("function"))),
            Some(it)
                if it["project"].is_null()
                    && it["endpoint"].as_str().is_none_or(|it| it == "Chat") => {}
            Some(_) => findings.invalid(
                field("function"),
                "must be a Function with the endpoint Chat, and of no project",
            ),
        }
        let blocks = spec.action != Some(ClassifierAction::Flag);
        let verdict_ttl = spec
            .verdict_ttl
            .as_ref()
            .and_then(|it| findings.check(&field("verdictTtl"), units::duration(it)));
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
