//! `penstock explain`: shows where a request for a model would go, and why.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use k8s_openapi::jiff::Timestamp;
use penstock_compiler::{Compiled, Placeholders, Spec, State, Verdict, compile};
use penstock_crds::ReleasePolicy;
use penstock_engine::router::{ExplainedTarget, Query, Resolution, Router, Rule, Tenant};
use penstock_engine::{Api, Strategy};

use crate::files::Paths;
use crate::manifests::{Group, Manifests};
use crate::process::say;

/// One operation of each format and endpoint, the most usual first.
const OPERATIONS: [Api; 7] = [
    Api::ChatCompletions,
    Api::Messages,
    Api::OllamaChat,
    Api::Embeddings,
    Api::Speech,
    Api::Transcriptions,
    Api::ImageGenerations,
];

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    paths: Paths,
    /// The model that the request names
    model: String,
    /// The path that it is sent to, such as /v1/messages [default: the first that the model has a use for]
    #[arg(long)]
    path: Option<String>,
    /// The value of its x-penstock-provider header
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
    /// The GatewayKey that it is made with
    #[arg(long, value_name = "NAME")]
    key: Option<String>,
    /// The Project that it is made for [default: the key's]
    #[arg(long, value_name = "NAME")]
    project: Option<String>,
    /// The Gateway, if the manifests have several
    #[arg(long, value_name = "NAME")]
    gateway: Option<String>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let Compiled {
        state, credentials, ..
    } = released(arguments)?;
    let mut snapshot = state.snapshot();
    // The placeholder is no certificate that a connection could trust.
    snapshot
        .routing
        .providers
        .values_mut()
        .for_each(|provider| provider.ca = None);
    let router = Router::new(&snapshot.routing, &credentials);

    let find_key = |name: &String| {
        snapshot
            .keys
            .iter()
            .find(|key| key.name == *name)
            .with_context(|| format!("there is no valid GatewayKey {name}"))
    };
    let key = arguments.key.as_ref().map(find_key).transpose()?;
    let project = arguments
        .project
        .as_ref()
        .or(key.and_then(|key| key.project.as_ref()));
    let mut tenant = Tenant::default();
    if let Some(name) = project {
        let project = snapshot
            .routing
            .projects
            .get(name)
            .with_context(|| format!("there is no valid Project {name}"))?;
        (tenant.project, tenant.scopes, tenant.own_credentials_only) = (
            Some(name.as_str()),
            project.scopes.as_ref(),
            project.is_confined(),
        );
    }
    let path = arguments.path.as_deref().map(|path| {
        router
            .prefixed(path)
            .map_or((None, path), |(name, rest)| (Some(name), rest))
    });
    let resolve = |api| {
        let mut query = Query::new(api, Some(&arguments.model));
        (query.prefixed, query.header, query.key) = (
            path.and_then(|(prefixed, _)| prefixed),
            arguments.provider.as_deref(),
            key,
        );
        query.tenant = tenant;
        router.resolve(&query)
    };
    let api = match path {
        Some((_, path)) => Api::at(path.strip_prefix("/v1").unwrap_or(path))
            .context("--path must be an operation, such as /v1/messages")?,
        None => OPERATIONS
            .into_iter()
            .min_by_key(|api| resolve(*api).map_or((true, true, true), |it| remoteness(&it, *api)))
            .unwrap_or(Api::ChatCompletions),
    };
    print(
        &arguments.model,
        api,
        &resolve(api).map_err(|error| anyhow!("the request would get {error}"))?,
    );
    Ok(())
}

/// The manifests as they would be served once released, without their Secrets.
fn released(arguments: &Arguments) -> Result<Compiled> {
    let manifests = Manifests::load(&arguments.paths)?;
    let (groups, orphans) = manifests.groups();
    let mut group = Group::choose(groups, arguments.gateway.as_deref())?;
    if let Ok(Spec::Gateway(spec)) = &mut Arc::make_mut(&mut group.gateway).spec {
        spec.release_policy = Some(ReleasePolicy::Immediate);
    }
    let compiled = compile(
        &group.gateway,
        &group.members,
        &Placeholders,
        &State::default(),
        Timestamp::now(),
    );
    manifests
        .errors
        .iter()
        .chain(&orphans)
        .for_each(|error| say(format_args!("left out: {error}")));
    for (id, verdict) in &compiled.verdicts {
        if let Verdict::Stalled { problems, .. } = verdict {
            problems.iter().for_each(|problem| {
                say(format_args!(
                    "left out: {}: {problem}",
                    manifests.locate(&group.namespace, id)
                ))
            });
        }
    }
    Ok(compiled)
}

/// Least for an operation at which something names the model and can take the call.
fn remoteness(resolution: &Resolution<'_>, api: Api) -> (bool, bool, bool) {
    let unusable = resolution
        .explain(api)
        .steps
        .iter()
        .flat_map(|(_, targets)| targets)
        .all(|target| target.skipped.is_some());
    (
        false,
        matches!(resolution.rule, Rule::OwnsPath(_) | Rule::Default(_)),
        unusable,
    )
}

fn print(model: &str, api: Api, resolution: &Resolution<'_>) {
    let explained = resolution.explain(api);
    let version = if api.path().starts_with("/api/") {
        ""
    } else {
        "/v1"
    };
    say(format_args!("Request  {model} at {version}{}", api.path()));
    say(format_args!("Rule     {}", resolution.rule));
    for ((strategy, targets), number) in explained.steps.iter().zip(1..) {
        let (order, total) = match strategy {
            Strategy::Weighted => (
                "by weight",
                targets.iter().map(|target| target.weight).sum(),
            ),
            Strategy::Experiment => (
                "by weight, the same for each user",
                targets.iter().map(|target| target.weight).sum(),
            ),
            Strategy::RoundRobin => ("in turn", 0),
            _ => ("in order", 0),
        };
        say(format_args!(
            "Step {number}   {}",
            if targets.is_empty() {
                "every target is suspended"
            } else {
                order
            }
        ));
        targets
            .iter()
            .zip(1..)
            .for_each(|(target, number)| print_target(number, target, total));
    }
    let (base, idle) = (spell(explained.backoff_base), spell(explained.idle_timeout));
    say(format_args!(
        "Retries  {}, backing off from {base}; a reply may be silent for {idle}",
        explained.max_retries
    ));
}

fn print_target(number: u32, target: &ExplainedTarget, total_weight: u32) {
    let variant = target
        .variant
        .as_ref()
        .map(|name| format!(", variant {name}"))
        .unwrap_or_default();
    let share = if total_weight > 0 {
        format!(
            ", {:.1}%",
            f64::from(target.weight) * 100.0 / f64::from(total_weight)
        )
    } else {
        String::new()
    };
    say(format_args!(
        "  {number}. Provider {}, model {}{variant}{share}",
        target.provider,
        target.model.as_deref().unwrap_or("unset")
    ));
    match target.skipped {
        Some(why) => say(format_args!("     skipped: {why}")),
        None => {
            say(format_args!(
                "     {}",
                target.url.as_deref().unwrap_or("answers by itself")
            ));
            let translated = if target.translated {
                ", translated"
            } else {
                ""
            };
            say(format_args!(
                "     timeout {}, {} credential{translated}",
                spell(target.timeout),
                target.credential
            ));
        }
    }
}

/// As a manifest would write it.
fn spell(duration: Duration) -> String {
    let milliseconds = duration.as_millis();
    let units = [(3_600_000, "h"), (60_000, "m"), (1000, "s")];
    let (size, unit) = units
        .into_iter()
        .find(|(size, _)| milliseconds > 0 && milliseconds.is_multiple_of(*size))
        .unwrap_or((1, "ms"));
    format!("{}{unit}", milliseconds / size)
}
