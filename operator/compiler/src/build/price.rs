//! Builds the prices that a Provider sets for its models.

use std::collections::BTreeMap;

use penstock_crds::{self as crds, Model, Money};
use penstock_snapshot::{Price, Rate, Rates};

use crate::problem::Findings;

pub(super) fn of_models(models: &[Model], findings: &mut Findings) -> BTreeMap<String, Price> {
    let priced = models.iter().enumerate().filter_map(|(index, model)| {
        Some((
            model.name.0.clone(),
            build(
                model.price.as_ref()?,
                &format!("spec.models[{index}].price"),
                findings,
            ),
        ))
    });
    priced.collect()
}

fn build(spec: &crds::Price, field: &str, findings: &mut Findings) -> Price {
    if spec.per_request.is_none() && (spec.rates.input.is_none() || spec.rates.output.is_none()) {
        findings.invalid(
            field,
            r#"needs input and output, or perRequest; write "0" for what is free"#,
        );
    }
    let per_request = spec
        .per_request
        .as_ref()
        .and_then(|amount| findings.check(&format!("{field}.perRequest"), amount.0.parse()));
    let mut written = [None; 6];
    let mut price = Price {
        rates: rates(&spec.rates, &mut written, field, findings),
        ..Price::default()
    };
    for (index, tier) in spec.tiers.iter().enumerate() {
        let field = format!("{field}.tiers[{index}]");
        if price
            .tiers
            .last()
            .is_some_and(|(above, _)| *above >= tier.above.into())
        {
            findings.invalid(
                format!("{field}.above"),
                "must be more than that of the tier before it",
            );
        }
        price.tiers.push((
            tier.above.into(),
            rates(&tier.rates, &mut written, &field, findings),
        ));
    }
    Price {
        per_request: per_request.unwrap_or_default(),
        ..price
    }
}

/// Builds one tier's rates. `written` is what the tiers so far have set.
fn rates(
    spec: &crds::Rates,
    written: &mut [Option<Rate>; 6],
    field: &str,
    findings: &mut Findings,
) -> Rates {
    let fields: [(&str, &Option<Money>); 6] = [
        ("input", &spec.input),
        ("output", &spec.output),
        ("cacheRead", &spec.cache_read),
        ("cacheWrite", &spec.cache_write),
        ("cacheWrite1h", &spec.cache_write_1h),
        ("reasoning", &spec.reasoning),
    ];
    for (rate, (name, money)) in written.iter_mut().zip(fields) {
        *rate = money
            .as_ref()
            .and_then(|amount| findings.check(&format!("{field}.{name}"), amount.0.parse()))
            .or(*rate);
    }
    let [
        input,
        output,
        cache_read,
        cache_write,
        cache_write_1h,
        reasoning,
    ] = *written;
    let input = input.unwrap_or_default();
    let output = output.unwrap_or_default();
    Rates {
        input,
        output,
        cache_read: cache_read.unwrap_or(input),
        cache_write: cache_write.unwrap_or(input),
        cache_write_1h: cache_write_1h.or(cache_write).unwrap_or(input),
        reasoning: reasoning.unwrap_or(output),
    }
}
