//! Builds the prices that a Provider sets for its models, and the policy's default.

use std::collections::BTreeMap;

use penstock_crds::{self as crds, Model, Money};
use penstock_snapshot::{Price, Rate, Rates};

use crate::problem::Findings;

pub(super) fn of_models(models: &[Model], findings: &mut Findings) -> BTreeMap<String, Price> {
    let mut prices = BTreeMap::new();
    for (index, model) in models.iter().enumerate() {
        if let Some(spec) = &model.price {
            let field = format!("spec.models[{index}].price");
            prices.insert(model.name.0.clone(), build(spec, &field, findings));
        }
    }
    prices
}

pub(super) fn build(spec: &crds::Price, field: &str, findings: &mut Findings) -> Price {
    if spec.per_request.is_none() && (spec.rates.input.is_none() || spec.rates.output.is_none()) {
        findings.invalid(
            field,
            r#"needs input and output, or perRequest; write "0" for what is free"#,
        );
    }
    let mut fee = |name: &str, amount: &Option<Money>| match amount {
        Some(amount) => findings.check(&format!("{field}.{name}"), amount.0.parse()),
        None => None,
    };
    let mut price = Price {
        per_request: fee("perRequest", &spec.per_request).unwrap_or_default(),
        per_web_search: fee("perWebSearch", &spec.per_web_search).unwrap_or_default(),
        per_file_search: fee("perFileSearch", &spec.per_file_search).unwrap_or_default(),
        ..Price::default()
    };

    let mut written = WrittenRates::default();
    written.overlay(&spec.rates, field, findings);
    price.rates = written.with_defaults();
    for (index, tier) in spec.tiers.iter().enumerate() {
        let field = format!("{field}.tiers[{index}]");
        if index > 0 && tier.above <= spec.tiers[index - 1].above {
            findings.invalid(
                format!("{field}.above"),
                "must be more than that of the tier before it",
            );
        }
        written.overlay(&tier.rates, &field, findings);
        price
            .tiers
            .push((tier.above.into(), written.with_defaults()));
    }
    price
}

/// The rates that have been set so far. A tier inherits what it does not set from those before it.
#[derive(Default)]
struct WrittenRates {
    input: Option<Rate>,
    output: Option<Rate>,
    cache_read: Option<Rate>,
    cache_write: Option<Rate>,
    cache_write_1h: Option<Rate>,
    reasoning: Option<Rate>,
    audio_input: Option<Rate>,
    image_input: Option<Rate>,
    audio_output: Option<Rate>,
    image_output: Option<Rate>,
}

impl WrittenRates {
    fn overlay(&mut self, spec: &crds::Rates, field: &str, findings: &mut Findings) {
        let mut set = |rate: &mut Option<Rate>, name: &str, money: &Option<Money>| {
            if let Some(money) = money
                && let Some(parsed) = findings.check(&format!("{field}.{name}"), money.0.parse())
            {
                *rate = Some(parsed);
            }
        };
        set(&mut self.input, "input", &spec.input);
        set(&mut self.output, "output", &spec.output);
        set(&mut self.cache_read, "cacheRead", &spec.cache_read);
        set(&mut self.cache_write, "cacheWrite", &spec.cache_write);
        set(
            &mut self.cache_write_1h,
            "cacheWrite1h",
            &spec.cache_write_1h,
        );
        set(&mut self.reasoning, "reasoning", &spec.reasoning);
        set(&mut self.audio_input, "audioInput", &spec.audio_input);
        set(&mut self.image_input, "imageInput", &spec.image_input);
        set(&mut self.audio_output, "audioOutput", &spec.audio_output);
        set(&mut self.image_output, "imageOutput", &spec.image_output);
    }

    fn with_defaults(&self) -> Rates {
        let input = self.input.unwrap_or_default();
        let output = self.output.unwrap_or_default();
        let cache_write = self.cache_write.unwrap_or(input);
        Rates {
            input,
            output,
            cache_read: self.cache_read.unwrap_or(input),
            cache_write,
            cache_write_1h: self.cache_write_1h.unwrap_or(cache_write),
            reasoning: self.reasoning.unwrap_or(output),
            audio_input: self.audio_input,
            image_input: self.image_input,
            audio_output: self.audio_output,
            image_output: self.image_output,
        }
    }
}
