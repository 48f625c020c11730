//! `[functions.*]` and `[routes.*]`.

use std::collections::HashSet;

use penstock_crds::Kind;
use serde_json::{Value, json};

use super::retry;
use super::targets::Targets;
use crate::Result;
use crate::names::Names;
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
    let (functions, routes) = (
        root.get("functions").entries()?,
        root.get("routes").entries()?,
    );
    output
        .names(Kind::Function)
        .reserve(functions.iter().map(|(name, _)| *name));
    output
        .names(Kind::Route)
        .reserve(routes.iter().map(|(name, _)| *name));
    let mut claimed = HashSet::new();

    for (written, entry) in functions {
        let endpoint = entry.get("endpoint").choice(&ENDPOINTS)?.unwrap_or("Chat");
        let mut spec = match entry.get("strategy").peek() {
            Some("experiment") => experiment(&entry, targets, output)?,
            _ => chain(&entry, true, targets, output)?,
        };
        (spec["endpoint"], spec["retry"]) = (endpoint.into(), retry(&entry)?);
        let name = output.names(Kind::Function).give(written);
        output.add(Kind::Function, &name, spec.clone(), &entry);
        if name != written {
            claimed.insert((endpoint, written.to_owned()));
            let name = output.names(Kind::Route).give(written);
            output.add(Kind::Route, &name, stand_in(written, spec, &entry), &entry);
        }
    }

    for (written, entry) in routes {
        let endpoint = entry.get("endpoint").choice(&ENDPOINTS)?.unwrap_or("Chat");
        let mut models = Vec::new();
        for item in entry.get("models").items()? {
            let model = item.required()?;
            match claimed.insert((endpoint, model.clone())) {
                true => models.push(model),
                false => item.leave_out("a function or an earlier route takes this model"),
            }
        }
        if models.is_empty() {
            entry.leave_out("has no model that a function or an earlier route does not take");
            continue;
        }
        let mut spec = chain(&entry, false, targets, output)?;
        (spec["endpoint"], spec["models"], spec["retry"]) =
            (endpoint.into(), models.into(), retry(&entry)?);
        let name = output.names(Kind::Route).give(written);
        output.add(Kind::Route, &name, spec, &entry);
    }
    targets.leave_out_the_unused();
    Ok(())
}

/// A Route that answers to the name of a function that had to be renamed.
fn stand_in(written: &str, mut spec: Value, entry: &Field<'_>) -> Value {
    entry.remark("its Function has a new name, which function:: needs; a Route takes the old name on its own");
    if let Value::Array(mut variants) = spec["variants"].take() {
        entry.remark(
            "under the old name, variants are drawn anew for each request and set no parameters",
        );
        variants
            .iter_mut()
            .for_each(|variant| (variant["name"], variant["params"]) = (Value::Null, Value::Null));
        (spec["strategy"], spec["targets"]) = ("Weighted".into(), variants.into());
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
    let by_model = takes_models && !entry.get("targets").is_set();
    let mut items = entry
        .get(if by_model { "models" } else { "targets" })
        .items()?;
    if items.is_empty() {
        return Err(entry
            .get("targets")
            .error("is required; name at least one target"));
    }
    if strategy == "Single" {
        items
            .drain(1..)
            .for_each(|item| item.leave_out("the strategy single uses only the first"));
    }
    let target = |item| match by_model {
        true => targets.of_model(item, output),
        false => targets.named(item, strategy == "Weighted", output),
    };
    Ok(
        json!({"strategy": strategy, "targets": items.iter().map(target).collect::<Result<Vec<_>>>()?}),
    )
}

fn experiment<'a>(entry: &Field<'a>, targets: &Targets<'a>, output: &mut Output) -> Result<Value> {
    let strategy = entry
        .get("strategy")
        .choice(&[("experiment", "Experiment")])?;
    let (mut variants, mut names) = (Vec::new(), Names::default());
    for (written, arm) in entry.get("variants").entries()? {
        let mut variant = match arm.get("target").is_set() {
            true => targets.named(&arm.get("target"), false, output)?,
            false => targets.of_model(&arm.get("model"), output)?,
        };
        variant["name"] = names.give(written).into();
        variant["weight"] = arm.get("weight").count()?.into();
        let params = arm
            .entries()?
            .into_iter()
            .filter(|(name, _)| !["model", "target", "weight"].contains(name));
        variant["params"] = params.map(|(name, field)| (name, field.whole())).collect();
        variants.push(variant);
    }
    Ok(json!({"strategy": strategy, "variants": variants}))
}
