//! A deployment's own price, which LiteLLM takes for one token.

use serde_json::{Value, json};

use super::params::Params;
use crate::source::Field;
use crate::{Result, limits};

const RATES: [(&str, &str); 6] = [
    ("input", "input_cost_per_token"),
    ("output", "output_cost_per_token"),
    ("cacheRead", "cache_read_input_token_cost"),
    ("cacheWrite", "cache_creation_input_token_cost"),
    ("cacheWrite1h", "cache_creation_input_token_cost_above_1hr"),
    ("reasoning", "output_cost_per_reasoning_token"),
];
const TIERS: [u32; 3] = [128, 200, 272];

/// Returns the price, with the field that stands for it. `None` leaves the model to the built-in
/// table.
pub fn read<'a>(
    params: &Params<'a>,
    info: &Field<'a>,
    has_output: bool,
) -> Result<Option<(Value, Field<'a>)>> {
    let field = |name: &str| params.get(name).or(info.get(name));
    let input = field("input_cost_per_token");
    if !input.is_set() || (has_output && !field("output_cost_per_token").is_set()) {
        return Ok(None);
    }
    let rates = |suffix: &str| {
        let mut rates = json!({});
        for (rate, name) in RATES {
            let field = field(&format!("{name}{suffix}"));
            match params.variables.number(&field)? {
                Some(per_token) if per_token < 0.0 => return Err(field.error("must be 0 or more")),
                Some(per_token) => rates[rate] = limits::dollars(per_token * 1e6).into(),
                None => {}
            }
        }
        Ok(rates)
    };

    let mut price = rates("")?;
    if !has_output && price["output"].is_null() {
        price["output"] = "0".into();
    }
    let mut tiers = Vec::new();
    for thousands in TIERS {
        let mut tier = rates(&format!("_above_{thousands}k_tokens"))?;
        if tier != json!({}) {
            tier["above"] = (thousands * 1000).into();
            tiers.push(tier);
        }
    }
    price["tiers"] = tiers.into();
    // One of the two may name a variable that is not set.
    let is_complete = price["input"].is_string() && price["output"].is_string();
    Ok(is_complete.then_some((price, input)))
}
