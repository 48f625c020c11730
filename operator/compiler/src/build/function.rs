//! Builds a Function.

use std::collections::BTreeSet;

use penstock_crds::{self as crds, Endpoint, FunctionSpec, FunctionStrategy, ModelName, Variant};
use penstock_snapshot::{Function, Step, Strategy};

use super::route::{ProviderIndex, StepBuilder, endpoint};
use super::{cache, units};
use crate::problem::{Findings, suggest};

/// The parameters that a variant cannot set. They say what the caller asks, and how it reads the
/// answer.
const PROTECTED: [&str; 7] = [
    "model",
    "messages",
    "input",
    "file",
    "prompt",
    "stream",
    "stream_options",
];

pub(super) fn build(
    spec: &FunctionSpec,
    providers: &ProviderIndex<'_>,
    findings: &mut Findings,
) -> Function {
    let strategy = spec.strategy.map(|strategy| match strategy {
        FunctionStrategy::Single => crds::Strategy::Single,
        FunctionStrategy::Weighted | FunctionStrategy::Experiment => crds::Strategy::Weighted,
        FunctionStrategy::RoundRobin => crds::Strategy::RoundRobin,
        FunctionStrategy::Fallback => crds::Strategy::Fallback,
    });
    let mut builder = StepBuilder {
        providers,
        findings,
        has_callers_model: false,
    };
    let steps = match (&spec.variants, &spec.models) {
        (Some(variants), _) => vec![experiment(
            variants,
            spec.endpoint.unwrap_or_default(),
            &mut builder,
        )],
        (_, Some(models)) => {
            vec![builder.step(
                strategy,
                &models.iter().map(shorthand).collect::<Vec<_>>(),
                "spec.models",
            )]
        }
        _ => builder.steps(strategy, spec.targets.as_deref(), spec.steps.as_deref()),
    };
    Function {
        project: providers.project(&spec.project, findings),
        endpoint: endpoint(spec.endpoint),
        steps,
        retry: units::retry(spec.retry.as_ref(), "spec.retry", findings),
        semantic: cache::semantic(
            spec.semantic_cache.as_ref(),
            spec.endpoint,
            providers.scope,
            findings,
        ),
    }
}

/// Reads an item of `models`, which is `MODEL` or `PROVIDER::MODEL`.
fn shorthand(written: &ModelName) -> crds::Target {
    let mut target = crds::Target {
        model: Some(written.clone()),
        ..crds::Target::default()
    };
    // The name of a fine-tuned model, such as `ft:gpt-4o:org::id`, has no provider.
    if let Some((provider, model)) = written.0.split_once("::")
        && !provider.contains(':')
        && !model.is_empty()
    {
        target.provider = Some(provider.to_owned());
        target.model = Some(ModelName(model.to_owned()));
    }
    target
}

fn experiment(variants: &[Variant], endpoint: Endpoint, builder: &mut StepBuilder<'_>) -> Step {
    let mut names = BTreeSet::new();
    for (index, variant) in variants.iter().enumerate() {
        let field = format!("spec.variants[{index}]");
        if !names.insert(&variant.name) {
            builder.findings.invalid(
                format!("{field}.name"),
                "another variant has this name; choose another",
            );
        }
        for name in variant.params.keys() {
            let field = format!("{field}.params.{name:.128}");
            check_param(name, endpoint, field, builder.findings);
        }
    }

    let targets: Vec<_> = variants.iter().map(target_of_variant).collect();
    let mut step = builder.step(Some(crds::Strategy::Weighted), &targets, "spec.variants");
    step.strategy = Strategy::Experiment;
    for (target, variant) in step.targets.iter_mut().zip(variants) {
        target.variant = Some(variant.name.clone());
        target.params = variant.params.clone();
    }
    step
}

fn target_of_variant(variant: &Variant) -> crds::Target {
    crds::Target {
        provider: variant.provider.clone(),
        model: variant.model.clone(),
        weight: variant.weight,
        credential_ref: variant.credential_ref.clone(),
        timeout: variant.timeout.clone(),
    }
}

fn check_param(name: &str, endpoint: Endpoint, field: String, findings: &mut Findings) {
    let is_protected = PROTECTED
        .iter()
        .any(|protected| protected.eq_ignore_ascii_case(name));
    if is_protected {
        findings.invalid(field, "is protected and cannot be overridden; remove it");
    } else if !known_params(endpoint).any(|known| known == name) {
        let hint = suggest(
            name,
            known_params(endpoint),
            "check that the provider has it",
        );
        let message = format!("is not a known parameter, and is sent as it is; {hint}");
        findings.warn(field, message);
    }
}

fn known_params(endpoint: Endpoint) -> impl Iterator<Item = &'static str> {
    let names = match endpoint {
        Endpoint::Chat => {
            "temperature top_p top_k max_tokens max_completion_tokens max_output_tokens stop \
             stop_sequences seed n frequency_penalty presence_penalty logit_bias logprobs \
             top_logprobs response_format text verbosity reasoning reasoning_effort thinking \
             think output_config tools tool_choice parallel_tool_calls system instructions \
             service_tier store metadata user truncation include prompt_cache_key options format \
             keep_alive"
        }
        Endpoint::Embeddings => "dimensions encoding_format user truncate options",
        Endpoint::AudioSpeech => "voice speed response_format instructions",
        Endpoint::AudioTranscription => "language temperature response_format chunking_strategy",
        Endpoint::ImageGeneration => {
            "n size quality style background moderation output_format output_compression \
             response_format user"
        }
    };
    names.split_whitespace()
}
