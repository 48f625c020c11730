//! How the deployments of one name share its requests.

use serde_json::{Value, json};

use super::variables::Variables;
use crate::Result;
use crate::source::Field;

const MAX_TARGETS: usize = 64;
const MAX_WEIGHT: f64 = 1_000_000.0;

/// A deployment as a Route's target.
pub struct Member<'a> {
    pub entry: Field<'a>,
    pub target: Value,
    pub endpoints: &'static [&'static str],
    pub order: Option<f64>,
}

/// A step for each `order`, the lowest first and those without one last.
pub fn steps<'a>(mut members: Vec<&Member<'a>>, variables: &Variables<'a>) -> Result<Vec<Value>> {
    members.sort_by(|a, b| {
        a.order
            .unwrap_or(f64::MAX)
            .total_cmp(&b.order.unwrap_or(f64::MAX))
    });
    let mut steps = Vec::new();
    for tier in members.chunk_by(|a, b| a.order == b.order) {
        let (mut drawn, mut spare) = (Vec::new(), Vec::new());
        let weights = weights(tier, variables)?;
        for (index, member) in tier.iter().enumerate() {
            let mut target = member.target.clone();
            match weights.as_ref().map(|weights| weights[index]) {
                // LiteLLM turns to these once the others are cooling down, where a weight of 0 would get nothing.
                Some(0) => spare.push(target),
                weight => {
                    target["weight"] = weight.into();
                    drawn.push(target);
                }
            }
        }
        if drawn.len().max(spare.len()) > MAX_TARGETS {
            tier[0].entry.remark(
                "more than 64 deployments share its name, and the later ones are only fallbacks",
            );
        }
        steps.extend(
            drawn
                .chunks(MAX_TARGETS)
                .chain(spare.chunks(MAX_TARGETS))
                .map(step),
        );
    }
    Ok(steps)
}

fn step(targets: &[Value]) -> Value {
    let mut step = json!({"strategy": "Weighted", "targets": targets});
    if targets.len() == 1 {
        (step["strategy"], step["targets"][0]["weight"]) = (Value::Null, Value::Null);
    }
    step
}

/// From the first of `weight`, `rpm` and `tpm` that any of them has. One without it weighs nothing.
fn weights<'a>(tier: &[&Member<'a>], variables: &Variables<'a>) -> Result<Option<Vec<u32>>> {
    if tier.len() < 2 {
        return Ok(None);
    }
    for name in ["weight", "rpm", "tpm"] {
        let mut weights = Vec::new();
        for Member { entry, .. } in tier {
            let own = entry.get("litellm_params").get(name);
            let field = if name == "weight" {
                own
            } else {
                own.or(entry.get(name))
            };
            let weight = variables.number(&field)?;
            if weight.is_some_and(|weight| weight < 0.0) {
                return Err(field.error("must be 0 or more"));
            }
            if weight.is_some() && name != "weight" {
                field.remark(
                    "sets the deployment's share of requests, and is not enforced as a limit",
                );
            }
            weights.push(weight.unwrap_or(0.0));
        }
        let most = weights.iter().copied().fold(0.0, f64::max);
        if most > 0.0 {
            let fit = most <= MAX_WEIGHT && weights.iter().all(|weight| weight.fract() == 0.0);
            let scaled = |weight: f64| {
                if fit || weight == 0.0 {
                    weight
                } else {
                    (weight / most * MAX_WEIGHT).max(1.0)
                }
            };
            return Ok(Some(
                weights
                    .into_iter()
                    .map(|weight| scaled(weight).round() as u32)
                    .collect(),
            ));
        }
    }
    Ok(None)
}
