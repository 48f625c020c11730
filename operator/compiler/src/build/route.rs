//! Routes, and the targets and steps that Functions share with them.

use std::collections::{BTreeMap, BTreeSet};

use penstock_crds::{self as crds, Kind, RouteSpec};
use penstock_snapshot::{
    Endpoint, ModelPattern, Provider, ProviderType, Route, Step, Strategy, Target,
};

use super::{Scope, cache, provider, units};
use crate::claims::Claim;
use crate::configuration::Served;
use crate::problem::{Findings, suggest};
use crate::{Problem, secrets};

pub(super) fn build(
    spec: &RouteSpec,
    catalogue: &ProviderIndex<'_>,
    findings: &mut Findings,
) -> Route {
    let mut seen = BTreeSet::new();
    for (index, model) in spec.models.iter().enumerate() {
        if !seen.insert(&model.0) {
            findings.invalid(
                format!("spec.models[{index}]"),
                "is listed twice; remove one",
            );
        }
    }
    let project = catalogue.project(&spec.project, findings);
    let mut builder = StepBuilder {
        catalogue,
        findings,
        has_callers_model: true,
    };
    Route {
        project,
        endpoint: endpoint(spec.endpoint),
        models: spec
            .models
            .iter()
            .map(|model| ModelPattern::new(&model.0))
            .collect(),
        steps: builder.steps(
            spec.strategy,
            spec.targets.as_deref(),
            spec.steps.as_deref(),
        ),
        retry: units::retry(spec.retry.as_ref(), "spec.retry", findings),
        semantic: cache::semantic(
            spec.semantic_cache.as_ref(),
            spec.endpoint,
            catalogue.scope,
            findings,
        ),
    }
}

pub(super) fn claims(route: &Route) -> Vec<Claim> {
    let claim = |(index, model)| Claim {
        id: format!("{:?} {:?} {model}", route.project, route.endpoint),
        field: format!("spec.models[{index}]"),
        what: format!("the model {model}"),
    };
    route.models.iter().enumerate().map(claim).collect()
}

pub(super) fn endpoint(endpoint: Option<crds::Endpoint>) -> Endpoint {
    match endpoint.unwrap_or_default() {
        crds::Endpoint::Chat => Endpoint::Chat,
        crds::Endpoint::Embeddings => Endpoint::Embeddings,
        crds::Endpoint::AudioSpeech => Endpoint::AudioSpeech,
        crds::Endpoint::AudioTranscription => Endpoint::AudioTranscription,
        crds::Endpoint::ImageGeneration => Endpoint::ImageGeneration,
    }
}

/// The Providers that targets can use.
pub(super) struct ProviderIndex<'a> {
    pub scope: &'a Scope<'a>,
    providers: &'a BTreeMap<String, Served<Provider>>,
    providers_by_model: BTreeMap<&'a str, Vec<&'a str>>,
}

impl<'a> ProviderIndex<'a> {
    pub fn new(scope: &'a Scope<'a>, providers: &'a BTreeMap<String, Served<Provider>>) -> Self {
        let mut providers_by_model: BTreeMap<_, Vec<_>> = BTreeMap::new();
        // A Provider that is not served still counts, or the arrival of its Secret would make a
        // model ambiguous.
        for resource in scope.of_kind(Kind::Provider) {
            let models: Vec<&str> = match providers.get(resource.name()) {
                Some(served) => served.compiled.models.iter().map(String::as_str).collect(),
                None => resource.written["models"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .filter_map(|m| m["name"].as_str())
                    .collect(),
            };
            for model in models {
                providers_by_model
                    .entry(model)
                    .or_default()
                    .push(resource.name());
            }
        }
        Self {
            scope,
            providers,
            providers_by_model,
        }
    }

    pub fn project(&self, name: &Option<String>, findings: &mut Findings) -> Option<String> {
        if let Some(name) = name
            .as_ref()
            .filter(|name| self.scope.get(Kind::Project, name).is_none())
        {
            findings.add(self.scope.missing(Kind::Project, name, "spec.project"));
        }
        name.clone()
    }

    fn provider_listing(&self, model: &str, field: &str) -> Result<&'a str, Problem> {
        match self
            .providers_by_model
            .get(model)
            .map(Vec::as_slice)
            .unwrap_or_default()
        {
            [only] => Ok(only),
            [] => {
                let hint = suggest(
                    model,
                    self.providers_by_model.keys().copied(),
                    "add it to a Provider's models, or name the provider",
                );
                Err(Problem::missing(
                    field,
                    format!("no Provider lists the model {model}; {hint}"),
                ))
            }
            several => {
                let message = format!(
                    "the model {model} is ambiguous, as {} list it; name the provider",
                    several.join(" and ")
                );
                Err(Problem::conflict(field, message))
            }
        }
    }
}

/// Builds the steps of one Route or Function.
pub(super) struct StepBuilder<'a> {
    pub catalogue: &'a ProviderIndex<'a>,
    pub findings: &'a mut Findings,
    /// A Function's callers send its name, which is no model.
    pub has_callers_model: bool,
}

impl StepBuilder<'_> {
    pub fn steps(
        &mut self,
        strategy: Option<crds::Strategy>,
        targets: Option<&[crds::Target]>,
        steps: Option<&[crds::Step]>,
    ) -> Vec<Step> {
        let Some(steps) = steps else {
            return vec![self.step(strategy, targets.unwrap_or_default(), "spec.targets")];
        };
        if strategy.is_some_and(|strategy| strategy != crds::Strategy::Fallback) {
            self.findings.invalid(
                "spec.strategy",
                "steps are always tried in order; set the strategy on each step",
            );
        }
        let step = |(index, step): (usize, &crds::Step)| {
            self.step(
                step.strategy,
                &step.targets,
                &format!("spec.steps[{index}].targets"),
            )
        };
        steps.iter().enumerate().map(step).collect()
    }

    pub fn step(
        &mut self,
        strategy: Option<crds::Strategy>,
        targets: &[crds::Target],
        field: &str,
    ) -> Step {
        let strategy = match strategy.unwrap_or_default() {
            crds::Strategy::Single if targets.len() > 1 => {
                self.findings.invalid(
                    field,
                    "the strategy Single takes one target; remove the others, or use Fallback",
                );
                Strategy::Fallback
            }
            crds::Strategy::Single | crds::Strategy::Fallback => Strategy::Fallback,
            crds::Strategy::RoundRobin => Strategy::RoundRobin,
            crds::Strategy::Weighted => Strategy::Weighted,
        };
        match strategy {
            Strategy::Weighted if targets.iter().all(|target| target.weight == Some(0)) => {
                self.findings.invalid(
                    field,
                    "every weight is 0; give at least one a weight above 0",
                );
            }
            Strategy::Weighted => {}
            _ if targets.iter().any(|target| target.weight.is_some()) => {
                self.findings.warn(
                    field,
                    "weights have no effect here; set strategy: Weighted to use them",
                );
            }
            _ => {}
        }
        let built = targets.iter().enumerate().filter_map(|(index, target)| {
            let built = self.target(target, &format!("{field}[{index}]"));
            self.findings.accept(built)
        });
        Step {
            strategy,
            targets: built.collect(),
        }
    }

    fn target(&mut self, spec: &crds::Target, field: &str) -> Result<Target, Problem> {
        let ProviderIndex {
            scope, providers, ..
        } = self.catalogue;
        // An item of a Function's `models` has no fields of its own.
        let field_of = |name| {
            if field.starts_with("spec.models") {
                field.to_owned()
            } else {
                format!("{field}.{name}")
            }
        };
        let model = spec.model.as_ref().map(|model| model.0.clone());
        let name = match &spec.provider {
            Some(name) => name,
            None => self
                .catalogue
                .provider_listing(model.as_deref().unwrap_or_default(), &field_of("model"))?,
        };
        let provider = &providers
            .get(name)
            .ok_or_else(|| scope.missing(Kind::Provider, name, &field_of("provider")))?
            .compiled;
        let upstream = &provider.upstream;
        if upstream.type_ == ProviderType::Http {
            return Err(Problem::invalid(
                field_of("provider"),
                format!("Provider {name} has type HTTP and takes no models; call it at /gw/"),
            ));
        }
        if model.is_none()
            && !self.has_callers_model
            && upstream.default_model.is_none()
            && upstream.type_ != ProviderType::Mock
        {
            return Err(Problem::invalid(
                field_of("model"),
                format!("is required, as Provider {name} has no defaultModel"),
            ));
        }

        let credential = spec
            .credential_ref
            .as_ref()
            .map(|reference| secrets::secret_key(reference, || secrets::api_key_name(name)));
        match (&credential, &provider.credential) {
            _ if provider.suspended => {}
            (Some(own), _) => {
                secrets::credential(scope.secrets, own, &field_of("credentialRef"))?;
            }
            (None, Some(its)) if secrets::credential(scope.secrets, its, "").is_err() => {
                return Err(scope.missing(Kind::Provider, name, &field_of("provider")));
            }
            (None, None) if provider::lacks_credential(provider) => {
                let message = format!(
                    "Provider {name} has no credential for the gateway to use; add credentialRef \
                     to it"
                );
                return Err(Problem::missing(field_of("provider"), message));
            }
            _ => {}
        }
        let timeout = units::timeout(spec.timeout.as_ref(), &field_of("timeout"), self.findings);
        let weight = spec.weight.unwrap_or(1);
        let params = serde_json::Map::new();
        Ok(Target {
            provider: name.to_owned(),
            weight,
            model,
            credential,
            timeout,
            variant: None,
            params,
        })
    }
}
