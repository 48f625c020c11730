//! Routes, and the targets and steps that Functions share with them.

use std::collections::{BTreeMap, BTreeSet};

use penstock_crds::{self as crds, Kind, RouteSpec};
use penstock_snapshot::{
    Endpoint, ModelPattern, Provider, ProviderType, Route, SecretKey, Step, Strategy, Target,
};

use super::{Scope, cache, provider, units};
use crate::claims::Claim;
use crate::configuration::Served;
use crate::problem::{Findings, suggest};
use crate::{Problem, secrets};

pub(super) fn build(
    spec: &RouteSpec,
    providers: &ProviderIndex<'_>,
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
    let project = providers.project(&spec.project, findings);
    let mut builder = StepBuilder {
        providers,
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
            providers.scope,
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
        for resource in scope.of_kind(Kind::Provider) {
            let models: Vec<&str> = match providers.get(resource.name()) {
                Some(served) => served.compiled.models.iter().map(String::as_str).collect(),
                // A Provider that is not served still counts, or the arrival of its Secret would
                // make a model ambiguous.
                None => {
                    let written = resource.written["models"].as_array().into_iter().flatten();
                    written.filter_map(|model| model["name"].as_str()).collect()
                }
            };
            for model in models {
                let providers = providers_by_model.entry(model).or_default();
                providers.push(resource.name());
            }
        }
        Self {
            scope,
            providers,
            providers_by_model,
        }
    }

    /// Checks that the Project in `spec.project` exists, and returns its name.
    pub fn project(&self, name: &Option<String>, findings: &mut Findings) -> Option<String> {
        if let Some(name) = name
            && self.scope.get(Kind::Project, name).is_none()
        {
            findings.add(self.scope.missing(Kind::Project, name, "spec.project"));
        }
        name.clone()
    }

    /// Returns the one Provider that lists a model.
    fn provider_listing(&self, model: &str, field: &str) -> Result<&'a str, Problem> {
        let Some(providers) = self.providers_by_model.get(model) else {
            let listed = self.providers_by_model.keys().copied();
            let advice = "add it to a Provider's models, or name the provider";
            let hint = suggest(model, listed, advice);
            let message = format!("no Provider lists the model {model}; {hint}");
            return Err(Problem::missing(field, message));
        };
        if let [only] = providers[..] {
            return Ok(only);
        }
        let names = providers.join(" and ");
        let message =
            format!("the model {model} is ambiguous, as {names} list it; name the provider");
        Err(Problem::conflict(field, message))
    }
}

/// Builds the steps of one Route or Function.
pub(super) struct StepBuilder<'a> {
    pub providers: &'a ProviderIndex<'a>,
    pub findings: &'a mut Findings,
    /// Whether a target without a model can use the caller's. A Function's callers send its
    /// name, which is no model.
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
        let index = self.providers;
        let model = spec.model.as_ref().map(|model| model.0.clone());
        let model_field = subfield(field, "model");
        let provider_field = subfield(field, "provider");

        let name = match &spec.provider {
            Some(name) => name,
            None => index.provider_listing(model.as_deref().unwrap_or_default(), &model_field)?,
        };
        let Some(served) = index.providers.get(name) else {
            return Err(index.scope.missing(Kind::Provider, name, &provider_field));
        };
        let provider = &served.compiled;

        let upstream = &provider.upstream;
        if upstream.type_ == ProviderType::Http {
            let message =
                format!("Provider {name} has type HTTP and takes no models; call it at /gw/");
            return Err(Problem::invalid(provider_field, message));
        }
        let has_a_model = model.is_some()
            || self.has_callers_model
            || upstream.default_model.is_some()
            || upstream.type_ == ProviderType::Mock;
        if !has_a_model {
            let message = format!("is required, as Provider {name} has no defaultModel");
            return Err(Problem::invalid(model_field, message));
        }

        let credential = spec
            .credential_ref
            .as_ref()
            .map(|reference| secrets::secret_key(reference, || secrets::api_key_name(name)));
        if !provider.suspended {
            self.check_credential(credential.as_ref(), name, provider, field)?;
        }

        let timeout_field = subfield(field, "timeout");
        Ok(Target {
            provider: name.to_owned(),
            weight: spec.weight.unwrap_or(1),
            model,
            credential,
            timeout: units::timeout(spec.timeout.as_ref(), &timeout_field, self.findings),
            variant: None,
            params: serde_json::Map::new(),
        })
    }

    /// Checks that a target has a usable credential: its own, or else its Provider's.
    fn check_credential(
        &self,
        own: Option<&SecretKey>,
        provider_name: &str,
        provider: &Provider,
        field: &str,
    ) -> Result<(), Problem> {
        let scope = self.providers.scope;
        if let Some(key) = own {
            secrets::credential(scope.secrets, key, &subfield(field, "credentialRef"))?;
            return Ok(());
        }

        let field = subfield(field, "provider");
        if let Some(key) = &provider.credential
            && secrets::credential(scope.secrets, key, "").is_err()
        {
            return Err(scope.missing(Kind::Provider, provider_name, &field));
        }
        if provider::lacks_credential(provider) {
            let message = format!(
                "Provider {provider_name} has no credential for the gateway to use; add \
                 credentialRef to it"
            );
            return Err(Problem::missing(field, message));
        }
        Ok(())
    }
}

/// Returns the path of a target's field. An item of a Function's `models` has no fields of its own.
fn subfield(target: &str, name: &str) -> String {
    if target.starts_with("spec.models") {
        target.to_owned()
    } else {
        format!("{target}.{name}")
    }
}
