//! `[functions.*]` and `[routes.*]`.

use std::collections::HashSet;

use penstock_crds::Kind;
use serde_json::{Value, json};

use super::retry;
use super::targets::Targets;
use crate::Result;
use crate::names::NameAllocator;
use crate::output::Output;
use crate::source::Field;

const ENDPOINTS: [(&str, &str); 5] = [
    ("chat", "Chat"),
    ("embeddings", "Embeddings"),
    ("audio_speech", "AudioSpeech"),
    ("audio_transcription", "AudioTranscription"),
    ("image_generation", "ImageGeneration"),
];
const STRATEGIES: [(&str, &str); 3] = [
    ("single", "Single"),
    ("weighted", "Weighted"),
    ("fallback", "Fallback"),
];

pub fn import<'a>(root: &Field<'a>, targets: &Targets<'a>, output: &mut Output) -> Result<()> {
    let functions = root.get("functions").entries()?;
    let routes = root.get("routes").entries()?;
    output
        .names(Kind::Function)
        .reserve(functions.iter().map(|(name, _)| *name));
    output
        .names(Kind::Route)
        .reserve(routes.iter().map(|(name, _)| *name));

    let mut claimed = ClaimedModels::new();
    for (written, entry) in functions {
        function(written, &entry, targets, &mut claimed, output)?;
    }
    for (written, entry) in routes {
        route(written, &entry, targets, &mut claimed, output)?;
    }
    targets.leave_out_the_unused();
    Ok(())
}

/// The models that a Route already takes, each with its endpoint.
type ClaimedModels = HashSet<(&'static str, String)>;

fn function<'a>(
    written: &str,
    entry: &Field<'a>,
    targets: &Targets<'a>,
    claimed: &mut ClaimedModels,
    output: &mut Output,
) -> Result<()> {
    let endpoint = entry.get("endpoint").choice(&ENDPOINTS)?.unwrap_or("Chat");
    let mut spec = match entry.get("strategy").peek() {
        Some("experiment") => experiment(entry, targets, output)?,
        _ => chain(entry, true, targets, output)?,
    };
    spec["endpoint"] = endpoint.into();
    spec["retry"] = retry(entry)?;
    let name = output.names(Kind::Function).allocate(written);
    output.add(Kind::Function, &name, spec.clone(), entry);

    if name != written {
        claimed.insert((endpoint, written.to_owned()));
        let name = output.names(Kind::Route).allocate(written);
        output.add(
            Kind::Route,
            &name,
            route_for_old_name(written, spec, entry),
            entry,
        );
    }
    Ok(())
}

fn route<'a>(
    written: &str,
    entry: &Field<'a>,
    targets: &Targets<'a>,
    claimed: &mut ClaimedModels,
    output: &mut Output,
) -> Result<()> {
    let endpoint = entry.get("endpoint").choice(&ENDPOINTS)?.unwrap_or("Chat");
    let mut models = Vec::new();
    for item in entry.get("models").items()? {
        let model = item.required()?;
        if claimed.insert((endpoint, model.clone())) {
            models.push(model);
        } else {
            item.leave_out("a function or an earlier route takes this model");
        }
    }
    if models.is_empty() {
        entry.leave_out("has no model that a function or an earlier route does not take");
        return Ok(());
    }

    let mut spec = chain(entry, false, targets, output)?;
    spec["endpoint"] = endpoint.into();
    spec["models"] = models.into();
    spec["retry"] = retry(entry)?;
    let name = output.names(Kind::Route).allocate(written);
    output.add(Kind::Route, &name, spec, entry);
    Ok(())
}

/// Makes a Route that answers to the name of a function that had to be renamed.
fn route_for_old_name(written: &str, mut spec: Value, entry: &Field<'_>) -> Value {
    entry.note_difference(
        "its Function has a new name, which function:: needs; a Route takes the old name on its \
         own",
    );
    if let Value::Array(mut variants) = spec["variants"].take() {
        entry.note_difference(
            "under the old name, variants are drawn anew for each request and set no parameters",
        );
        for variant in &mut variants {
            variant["name"] = Value::Null;
            variant["params"] = Value::Null;
        }
        spec["strategy"] = "Weighted".into();
        spec["targets"] = variants.into();
    }
    spec["models"] = json!([written]);
    spec
}

fn chain<'a>(
    entry: &Field<'a>,
    is_function: bool,
    targets: &Targets<'a>,
    output: &mut Output,
) -> Result<Value> {
    let steps = entry.get("steps").items()?;
    if steps.is_empty() {
        return step(entry, is_function, targets, output);
    }
    for name in ["strategy", "targets"] {
        entry
            .get(name)
            .if_unread("has no effect beside steps, which are tried in order");
    }
    let steps = steps
        .iter()
        .map(|entry| step(entry, false, targets, output))
        .collect::<Result<Vec<_>>>()?;
    Ok(json!({"steps": steps}))
}

fn step<'a>(
    entry: &Field<'a>,
    takes_models: bool,
    targets: &Targets<'a>,
    output: &mut Output,
) -> Result<Value> {
    let strategy = entry
        .get("strategy")
        .choice(&STRATEGIES)?
        .unwrap_or("Fallback");
    let names_models = takes_models && !entry.get("targets").is_set();
    let items = entry
        .get(if names_models { "models" } else { "targets" })
        .items()?;
    if items.is_empty() {
        return Err(entry
            .get("targets")
            .error("is required; name at least one target"));
    }

    let mut step_targets = Vec::new();
    for item in &items {
        if strategy == "Single" && !step_targets.is_empty() {
            item.leave_out("the strategy single uses only the first");
        } else if names_models {
            step_targets.push(targets.of_model(item, output)?);
        } else {
            step_targets.push(targets.named(item, strategy == "Weighted", output)?);
        }
    }
    Ok(json!({"strategy": strategy, "targets": step_targets}))
}

fn experiment<'a>(entry: &Field<'a>, targets: &Targets<'a>, output: &mut Output) -> Result<Value> {
    let strategy = entry
        .get("strategy")
        .choice(&[("experiment", "Experiment")])?;
    let mut names = NameAllocator::default();
    let mut variants = Vec::new();
    for (written, arm) in entry.get("variants").entries()? {
        let mut variant = if arm.get("target").is_set() {
            targets.named(&arm.get("target"), false, output)?
        } else {
            targets.of_model(&arm.get("model"), output)?
        };
        variant["name"] = names.allocate(written).into();
        variant["weight"] = arm.get("weight").count()?.into();
        // Every other field is a parameter of the call.
        variant["params"] = arm
            .entries()?
            .into_iter()
            .filter(|(name, _)| !["model", "target", "weight"].contains(name))
            .map(|(name, field)| (name, field.whole()))
            .collect();
        variants.push(variant);
    }
    Ok(json!({"strategy": strategy, "variants": variants}))
}
