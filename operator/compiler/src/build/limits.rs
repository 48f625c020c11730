//! Builds rate limits and budgets.

use penstock_crds::{self as crds, NAME_PATTERN};
use penstock_snapshot::{Limit, Limits, PolicyLimits, Usd};

use crate::problem::Findings;
use crate::schema;

pub(crate) fn build(spec: Option<&crds::Limits>, field: &str, findings: &mut Findings) -> Limits {
    let mut limits = Limits::default();
    let Some(spec) = spec else {
        return limits;
    };
    limits.alert_at = spec.alert_at.iter().copied().collect();

    let counts = [
        (Limit::RequestsPerSecond, spec.requests_per_second),
        (Limit::RequestsPerMinute, spec.requests_per_minute),
        (Limit::Concurrency, spec.concurrency),
        (Limit::TokensPerMinute, spec.tokens_per_minute),
        (Limit::TotalRequests, spec.total_requests),
        (Limit::TokensPerDay, spec.tokens_per_day),
    ];
    for (limit, count) in counts {
        if let Some(count) = count {
            limits.amounts.insert(limit, count.unsigned_abs());
        }
    }

    let costs = [
        (Limit::CostPerDay, &spec.cost_per_day),
        (Limit::CostPerMonth, &spec.cost_per_month),
    ];
    for (limit, money) in costs {
        let field = format!("{field}.{}", limit.name());
        if let Some(money) = money
            && let Some(Usd(amount)) = findings.check(&field, money.0.parse())
        {
            limits.amounts.insert(limit, amount);
        }
    }
    limits
}

pub(super) fn of_policy(
    spec: Option<&crds::PolicyLimits>,
    findings: &mut Findings,
) -> PolicyLimits {
    let Some(spec) = spec else {
        return PolicyLimits::default();
    };
    let environments = spec.environments.iter().map(|(name, limits)| {
        let field = format!("spec.policy.limits.environments.{name:.128}");
        findings.check(&field, schema::check_pattern(NAME_PATTERN, name));
        (name.clone(), build(Some(limits), &field, findings))
    });
    PolicyLimits {
        environments: environments.collect(),
        per_key: build(spec.per_key.as_ref(), "spec.policy.limits.perKey", findings),
        per_project: build(
            spec.per_project.as_ref(),
            "spec.policy.limits.perProject",
            findings,
        ),
        hold_output_tokens: spec.hold_output_tokens,
    }
}
