//! Builds a Function.

use std::collections::BTreeSet;

use penstock_crds::{self as crds, Endpoint, FunctionSpec, FunctionStrategy, ModelName, Variant};
use penstock_snapshot::{Function, Step, Strategy};

use super::route::{ProviderIndex, StepBuilder, endpoint};
use super::{cache, units};
use crate::problem::{Findings, suggest};

/// What the caller asks, and how it reads the answer.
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
    catalogue: &ProviderIndex<'_>,
    findings: &mut Findings,
) -> Function {
    let strategy = spec.strategy.map(|strategy| match strategy {
        FunctionStrategy::Single => crds::Strategy::Single,
        FunctionStrategy::Weighted | FunctionStrategy::Experiment => crds::Strategy::Weighted,
        FunctionStrategy::RoundRobin => crds::Strategy::RoundRobin,
        FunctionStrategy::Fallback => crds::Strategy::Fallback,
    });
    let mut builder = StepBuilder {
        catalogue,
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
        project: catalogue.project(&spec.project, findings),
        endpoint: endpoint(spec.endpoint),
        steps,
        retry: units::retry(spec.retry.as_ref(), "spec.retry", findings),
        semantic: cache::semantic(
            spec.semantic_cache.as_ref(),
            spec.endpoint,
            catalogue.scope,
            findings,
        ),
    }
}

fn shorthand(written: &ModelName) -> crds::Target {
    let qualified = written
        .0
        .split_once("::")
        .filter(|(provider, model)| !provider.contains(':') && !model.is_empty());
    let (provider, model) = qualified.map_or((None, written.0.as_str()), |(provider, model)| {
        (Some(provider.to_owned()), model)
    });
    crds::Target {
        provider,
        model: Some(ModelName(model.to_owned())),
        ..crds::Target::default()
    }
}

fn experiment(variants: &[Variant], endpoint: Endpoint, builder: &mut StepBuilder<'_>) -> Step {
    let mut names = BTreeSet::new();
    for (index, variant) in variants.iter().enumerate() {
        if !names.insert(&variant.name) {
            builder.findings.invalid(
                format!("spec.variants[{index}].name"),
                "another variant has this name; choose another",
            );
        }
        for name in variant.params.keys() {
            let field = format!("spec.variants[{index}].params.{name:.128}");
            let known = known_params(endpoint);
            if PROTECTED
                .iter()
                .any(|protected| protected.eq_ignore_ascii_case(name))
            {
                builder
                    .findings
                    .invalid(field, "is protected and cannot be overridden; remove it");
            } else if !known.clone().any(|known| known == name) {
                let hint = suggest(name, known, "check that the provider has it");
                builder.findings.warn(
                    field,
                    format!("is not a known parameter, and is sent as it is; {hint}"),
                );
            }
        }
    }
    let target = |variant: &Variant| {
        let Variant {
            provider,
            model,
            weight,
            credential_ref,
            timeout,
            name: _,
            params: _,
        } = variant.clone();
        crds::Target {
            provider,
            model,
            weight,
            credential_ref,
            timeout,
        }
    };
    let mut step = builder.step(
        Some(crds::Strategy::Weighted),
        &variants.iter().map(target).collect::<Vec<_>>(),
        "spec.variants",
    );
    for (target, variant) in step.targets.iter_mut().zip(variants) {
        target.variant = Some(variant.name.clone());
        target.params = variant.params.clone();
    }
    Step {
        strategy: Strategy::Experiment,
        ..step
    }
}

fn known_params(endpoint: Endpoint) -> impl Iterator<Item = &'static str> + Clone {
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
