//! `penstock explain`: shows where a request for a model would go, and why.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use k8s_openapi::jiff::Timestamp;
use penstock_compiler::{Compiled, Placeholders, Spec, State, Verdict, compile};
use penstock_crds::ReleasePolicy;
use penstock_engine::router::{ExplainedTarget, Query, Resolution, Router, Rule, Tenant};
use penstock_engine::{Api, Strategy};
use penstock_snapshot::{Key, Snapshot};

use crate::files::Paths;
use crate::manifests::{Group, Manifests};
use crate::process::say;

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
    let compiled = released(arguments)?;
    let mut snapshot = compiled.state.snapshot();
    // The placeholder is no certificate that a connection could trust.
    for provider in snapshot.routing.providers.values_mut() {
        provider.ca = None;
    }
    let router = Router::new(&snapshot.routing, &compiled.credentials);
    let key = find_key(arguments, &snapshot)?;
    let tenant = find_tenant(arguments, key, &snapshot)?;

    let mut path = arguments.path.as_deref();
    let mut prefixed_provider = None;
    if let Some((provider, rest)) = path.and_then(|path| router.prefixed(path)) {
        prefixed_provider = Some(provider);
        path = Some(rest);
    }
    let resolve = |api| {
        let mut query = Query::new(api, Some(&arguments.model));
        query.prefixed = prefixed_provider;
        query.header = arguments.provider.as_deref();
        query.key = key;
        query.tenant = tenant;
        router.resolve(&query)
    };

    let api = match path {
        Some(path) => Api::at(path.strip_prefix("/v1").unwrap_or(path))
            .context("--path must be an operation, such as /v1/messages")?,
        None => usual_apis()
            .into_iter()
            .min_by_key(|api| Mismatch::of(resolve(*api).ok(), *api))
            .unwrap_or(Api::ChatCompletions),
    };
    let resolution = resolve(api).map_err(|error| anyhow!("the request would get {error}"))?;
    print(&arguments.model, api, &resolution);
    Ok(())
}

/// Returns the first API of each format and endpoint, with those for chat before the others.
fn usual_apis() -> Vec<Api> {
    let mut apis: Vec<Api> = Vec::new();
    for api in Api::ALL {
        let is_alike =
            |other: &Api| other.format() == api.format() && other.endpoint() == api.endpoint();
        if !apis.iter().any(is_alike) {
            apis.push(*api);
        }
    }
    apis.sort_by_key(|api| !api.generates_text());
    apis
}

fn find_key<'a>(arguments: &Arguments, snapshot: &'a Snapshot) -> Result<Option<&'a Key>> {
    let Some(name) = &arguments.key else {
        return Ok(None);
    };
    match snapshot.keys.iter().find(|key| key.name == *name) {
        Some(key) => Ok(Some(key)),
        None => bail!("there is no valid GatewayKey {name}"),
    }
}

/// Returns the Project that `--project` names, or else the key's.
fn find_tenant<'a>(
    arguments: &'a Arguments,
    key: Option<&'a Key>,
    snapshot: &'a Snapshot,
) -> Result<Tenant<'a>> {
    let mut tenant = Tenant::default();
    let project_of_key = key.and_then(|key| key.project.as_ref());
    let Some(name) = arguments.project.as_ref().or(project_of_key) else {
        return Ok(tenant);
    };
    let Some(project) = snapshot.routing.projects.get(name) else {
        bail!("there is no valid Project {name}");
    };
    tenant.project = Some(name.as_str());
    tenant.scopes = project.scopes.as_ref();
    tenant.own_credentials_only = project.is_confined();
    Ok(tenant)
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
    say(format_args!("Request  {model} at {}", api.full_path()));
    say(format_args!("Rule     {}", resolution.rule));

    let explained = resolution.explain(api);
    for ((strategy, targets), number) in explained.steps.iter().zip(1..) {
        print_step(number, strategy, targets);
    }

    let retries = explained.max_retries;
    let base = format_duration(explained.backoff_base);
    let idle = format_duration(explained.idle_timeout);
    say(format_args!(
        "Retries  {retries}, backing off from {base}; a reply may be silent for {idle}"
    ));
}

fn print_step(number: u32, strategy: &Strategy, targets: &[ExplainedTarget]) {
    let order = match strategy {
        _ if targets.is_empty() => "every target is suspended",
        Strategy::Weighted => "by weight",
        Strategy::Experiment => "by weight, the same for each user",
        Strategy::RoundRobin => "in turn",
        _ => "in order",
    };
    say(format_args!("Step {number}   {order}"));

    let total_weight = match strategy {
        Strategy::Weighted | Strategy::Experiment => {
            targets.iter().map(|target| target.weight).sum()
        }
        _ => 0,
    };
    for (target, number) in targets.iter().zip(1..) {
        print_target(number, target, total_weight);
    }
}

/// Prints a target. `total_weight` is 0 if the step does not choose by weight.
fn print_target(number: u32, target: &ExplainedTarget, total_weight: u32) {
    let model = target.model.as_deref().unwrap_or("unset");
    let mut heading = format!("  {number}. Provider {}, model {model}", target.provider);
    if let Some(variant) = &target.variant {
        heading += &format!(", variant {variant}");
    }
    if total_weight > 0 {
        let percent = f64::from(target.weight) * 100.0 / f64::from(total_weight);
        heading += &format!(", {percent:.1}%");
    }
    say(heading);

    if let Some(reason) = target.skipped {
        say(format_args!("     skipped: {reason}"));
        return;
    }
    let url = target.url.as_deref().unwrap_or("answers by itself");
    say(format_args!("     {url}"));
    let timeout = format_duration(target.timeout);
    let mut details = format!("     timeout {timeout}, {} credential", target.credential);
    if target.translated {
        details += ", translated";
    }
    say(details);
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
