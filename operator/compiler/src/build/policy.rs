//! Builds the Gateway's policy.

use penstock_crds::{self as crds, GatewaySpec, Kind};
use penstock_snapshot::{BaseUrl, Logging, Policy};

use super::{Scope, cache, guards, limits, price, units};
use crate::problem::Findings;

pub(super) fn build(gateway: &GatewaySpec, scope: &Scope<'_>, findings: &mut Findings) -> Policy {
    let defaults = Policy::default();
    let Some(spec) = &gateway.policy else {
        return defaults;
    };

    if let Some(name) = &spec.default_provider
        && scope.get(Kind::Provider, name).is_none()
    {
        findings.add(scope.missing(Kind::Provider, name, "spec.policy.defaultProvider"));
    }
    let auth = spec.auth.clone().unwrap_or_default();
    let key_header = auth
        .header
        .and_then(|name| findings.check("spec.policy.auth.header", name.parse()));
    let retry = units::retry(spec.retry.as_ref(), "spec.policy.retry", findings);
    let idle_timeout = units::timeout(
        spec.stream_idle_timeout.as_ref(),
        "spec.policy.streamIdleTimeout",
        findings,
    );
    Policy {
        key_required: auth.required.unwrap_or(defaults.key_required),
        key_header: key_header.unwrap_or(defaults.key_header),
        default_provider: spec.default_provider.clone(),
        timeout: units::timeout(spec.timeout.as_ref(), "spec.policy.timeout", findings)
            .unwrap_or(defaults.timeout),
        stream_idle_timeout: idle_timeout.unwrap_or(defaults.stream_idle_timeout),
        max_request_size: units::size(
            spec.max_request_size.as_ref(),
            "1Gi",
            "spec.policy.maxRequestSize",
            findings,
        )
        .unwrap_or(defaults.max_request_size),
        max_retries: retry.max_retries.unwrap_or(defaults.max_retries),
        backoff_base: retry.backoff_base.unwrap_or(defaults.backoff_base),
        allowed_hosts: allowed_hosts(spec, findings),
        limits: limits::of_policy(spec.limits.as_ref(), findings),
        default_price: spec
            .default_price
            .as_ref()
            .map(|written| price::build(written, "spec.policy.defaultPrice", findings)),
        logging: logging(&spec.logging.clone().unwrap_or_default(), findings),
        pii: guards::pii(spec.pii.as_ref(), scope, findings),
        firewall: guards::firewall(spec.firewall.as_ref(), scope, findings),
        cache: cache::build(gateway, scope, findings),
        withheld: false,
    }
}

fn logging(spec: &crds::Logging, findings: &mut Findings) -> Logging {
    let size = units::size(
        spec.body_max_size.as_ref(),
        "16Mi",
        "spec.policy.logging.bodyMaxSize",
        findings,
    );
    Logging {
        disabled: spec.enabled == Some(false),
        capture: (spec.capture_bodies == Some(true)).then(|| size.unwrap_or(1 << 20)),
    }
}

fn allowed_hosts(spec: &crds::Policy, findings: &mut Findings) -> Vec<BaseUrl> {
    let mut hosts = Vec::new();
    for (index, host) in spec.allowed_hosts.iter().enumerate() {
        let scheme = if host.contains("://") { "" } else { "https://" };
        match format!("{scheme}{host}").parse() {
            Ok(url) => hosts.push(url),
            Err(_) => findings.invalid(
                format!("spec.policy.allowedHosts[{index}]"),
                "must be one host, as in api.example.com, example.com:8443 or http://example.com",
            ),
        }
    }
    hosts
}
