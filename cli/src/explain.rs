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
    /// The path that it is sent to, such as /v1/messages [default: the first that the model has a
    /// use for]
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
    for provider in snapshot.routing.providers.values_mut() {
        provider.ca = None;
    }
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
        tenant.project = Some(name.as_str());
        tenant.scopes = project.scopes.as_ref();
        tenant.own_credentials_only = project.is_confined();
    }
    let path = arguments.path.as_deref().map(|path| {
        router
            .prefixed(path)
            .map_or((None, path), |(name, rest)| (Some(name), rest))
    });
    let resolve = |api| {
        let mut query = Query::new(api, Some(&arguments.model));
        query.prefixed = path.and_then(|(prefixed, _)| prefixed);
        query.header = arguments.provider.as_deref();
        query.key = key;
        query.tenant = tenant;
        router.resolve(&query)
    };
    let api = match path {
        Some((_, path)) => Api::at(path.strip_prefix("/v1").unwrap_or(path))
            .context("--path must be an operation, such as /v1/messages")?,
        None => OPERATIONS
            .into_iter()
            .min_by_key(|api| Mismatch::of(resolve(*api).ok(), *api))
            .unwrap_or(Api::ChatCompletions),
    };
    print(
        &arguments.model,
        api,
        &resolve(api).map_err(|error| anyhow!("the request would get {error}"))?,
    );
    Ok(())
}

/// Returns the manifests as they would be served once released, without their Secrets.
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
    for error in manifests.errors.iter().chain(&orphans) {
        say(format_args!("left out: {error}"));
    }
    for (id, verdict) in &compiled.verdicts {
        if let Verdict::Stalled { problems, .. } = verdict {
            for problem in problems {
                say(format_args!(
                    "left out: {}: {problem}",
                    manifests.locate(&group.namespace, id)
                ));
            }
        }
    }
    Ok(compiled)
}

/// How badly an operation fits a model. The fields are compared in order, and the least is best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Mismatch {
    is_unresolved: bool,
    /// Whether nothing names the model, so that a catch-all takes it.
    is_unnamed: bool,
    has_no_usable_target: bool,
}

impl Mismatch {
    fn of(resolution: Option<Resolution<'_>>, api: Api) -> Self {
        let Some(resolution) = resolution else {
            return Self {
                is_unresolved: true,
                is_unnamed: true,
                has_no_usable_target: true,
            };
        };
        let steps = resolution.explain(api).steps;
        let mut targets = steps.iter().flat_map(|(_, targets)| targets);
        Self {
            is_unresolved: false,
            is_unnamed: matches!(resolution.rule, Rule::OwnsPath(_) | Rule::Default(_)),
            has_no_usable_target: targets.all(|target| target.skipped.is_some()),
        }
    }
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
        for (target, number) in targets.iter().zip(1..) {
            print_target(number, target, total);
        }
    }
    let base = format_duration(explained.backoff_base);
    let idle = format_duration(explained.idle_timeout);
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
                format_duration(target.timeout),
                target.credential
            ));
        }
    }
}

/// Writes a duration as a manifest would.
fn format_duration(duration: Duration) -> String {
    let milliseconds = duration.as_millis();
    let units = [(3_600_000, "h"), (60_000, "m"), (1000, "s")];
    let (size, unit) = units
        .into_iter()
        .find(|(size, _)| milliseconds > 0 && milliseconds.is_multiple_of(*size))
        .unwrap_or((1, "ms"));
    format!("{}{unit}", milliseconds / size)
}
