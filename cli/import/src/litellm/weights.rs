//! How the deployments of one name share its requests.

use serde_json::{Value, json};

use super::variables::Variables;
use crate::Result;
use crate::source::Field;

const MAX_TARGETS: usize = 64;
const MAX_WEIGHT: f64 = 1_000_000.0;

/// A deployment as a Route's target.
pub struct RouteTarget<'a> {
    pub entry: Field<'a>,
    pub target: Value,
    pub endpoints: &'static [&'static str],
    pub order: Option<f64>,
}

/// Makes a step for each `order`, the lowest first and those without one last.
pub fn steps<'a>(
    mut members: Vec<&RouteTarget<'a>>,
    variables: &Variables<'a>,
) -> Result<Vec<Value>> {
    let order = |member: &RouteTarget<'_>| member.order.unwrap_or(f64::MAX);
    members.sort_by(|first, second| order(first).total_cmp(&order(second)));

    let mut steps = Vec::new();
    for tier in members.chunk_by(|first, second| first.order == second.order) {
        let weights = weights(tier, variables)?;
        let mut weighted = Vec::new();
        let mut spare = Vec::new();
        for (index, member) in tier.iter().enumerate() {
            let mut target = member.target.clone();
            let weight = weights.as_ref().map(|weights| weights[index]);
            // LiteLLM turns to these once the others are cooling down, where a weight of 0 would
            // get nothing.
            if weight == Some(0) {
                spare.push(target);
            } else {
                target["weight"] = weight.into();
                weighted.push(target);
            }
        }
        if weighted.len().max(spare.len()) > MAX_TARGETS {
            tier[0].entry.note_difference(
                "more than 64 deployments share its name, and the later ones are only fallbacks",
            );
        }
        steps.extend(weighted.chunks(MAX_TARGETS).map(step));
        steps.extend(spare.chunks(MAX_TARGETS).map(step));
    }
    Ok(steps)
}

fn step(targets: &[Value]) -> Value {
    let mut step = json!({"strategy": "Weighted", "targets": targets});
    if targets.len() == 1 {
        step["strategy"] = Value::Null;
        step["targets"][0]["weight"] = Value::Null;
    }
    step
}

/// Makes whole numbers within a Route's bounds, and keeps the proportions.
fn as_whole_weights(weights: Vec<f64>, highest: f64) -> Vec<u32> {
    let fit_as_they_are =
        highest <= MAX_WEIGHT && weights.iter().all(|weight| weight.fract() == 0.0);
    let scaled = |weight: f64| {
        if fit_as_they_are || weight == 0.0 {
            weight
        } else {
            (weight / highest * MAX_WEIGHT).max(1.0)
        }
    };
    weights
        .into_iter()
        .map(|weight| scaled(weight).round() as u32)
        .collect()
}

/// Goes by the first of `weight`, `rpm` and `tpm` that any of them has. One without it weighs
/// nothing.
fn weights<'a>(tier: &[&RouteTarget<'a>], variables: &Variables<'a>) -> Result<Option<Vec<u32>>> {
    if tier.len() < 2 {
        return Ok(None);
    }
    for name in ["weight", "rpm", "tpm"] {
        let is_limit = name != "weight";
        let mut weights = Vec::new();
        for RouteTarget { entry, .. } in tier {
            let mut field = entry.get("litellm_params").get(name);
            if is_limit {
                field = field.or(entry.get(name));
            }
            let weight = variables.number(&field)?;
            if weight.is_some_and(|weight| weight < 0.0) {
                return Err(field.error("must be 0 or more"));
            }
            if weight.is_some() && is_limit {
                field.note_difference(
                    "sets the deployment's share of requests, and is not enforced as a limit",
                );
            }
            weights.push(weight.unwrap_or(0.0));
        }
        let highest = weights.iter().copied().fold(0.0, f64::max);
        if highest > 0.0 {
            return Ok(Some(as_whole_weights(weights, highest)));
        }
    }
    Ok(None)
}
