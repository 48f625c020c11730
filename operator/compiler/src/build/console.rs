//! The Gateway's `console`.

use std::net::IpAddr;

use ipnet::IpNet;
use penstock_crds as crds;
use penstock_snapshot::{BaseUrl, Console, Oidc, Role};

use crate::problem::Findings;
use crate::{Secrets, keys, secrets};

pub(super) fn build(
    spec: Option<&crds::Console>,
    values: &dyn Secrets,
    findings: &mut Findings,
) -> Console {
    let Some(spec) = spec.cloned() else {
        return Console::default();
    };
    let url = spec
        .url
        .and_then(|url| findings.check("spec.console.url", url.parse::<BaseUrl>()));
    if url.as_ref().is_some_and(|url| !url.path().is_empty()) {
        findings.invalid(
            "spec.console.url",
            "must have no path, as the pages are at /ui of their host",
        );
    }

    let mut trusted_proxies = Vec::new();
    for (index, text) in spec.trusted_proxies.iter().enumerate() {
        let field = format!("spec.console.trustedProxies[{index}]");
        if let Some(range) = findings.check(&field, address_range(text)) {
            trusted_proxies.push(range.to_string());
        }
    }
    Console {
        trusted_proxies,
        open_signup: spec.signup == Some(crds::Signup::Open),
        name: spec.name,
        color: spec.color,
        accent_color: spec.accent_color,
        logo: spec.logo,
        url,
        max_projects: spec.max_projects,
        oidc: spec.oidc.map(|spec| oidc(spec, values, findings)),
        database: None,
    }
}

fn address_range(text: &str) -> Result<IpNet, &'static str> {
    if let Ok(address) = text.parse::<IpAddr>() {
        return Ok(address.into());
    }
    text.parse()
        .map_err(|_| "must be an address or a range, such as 10.0.0.0/8")
}

fn oidc(spec: crds::Oidc, values: &dyn Secrets, findings: &mut Findings) -> Oidc {
    findings.check("spec.console.oidc.issuer", protected(&spec.issuer));
    let client_secret = secrets::secret_key(&spec.client_secret_ref, || "CLIENT_SECRET".into());
    findings.accept(secrets::credential(
        values,
        &client_secret,
        "spec.console.oidc.clientSecretRef",
    ));
    let ca = secrets::checked_authority(
        spec.ca_ref.as_ref(),
        "spec.console.oidc.caRef",
        values,
        findings,
    );
    Oidc {
        token_url: spec
            .token_url
            .and_then(|url| findings.check("spec.console.oidc.tokenUrl", protected(&url))),
        issuer: spec.issuer,
        client_id: spec.client_id,
        client_secret,
        ca,
        domains: spec
            .domains
            .iter()
            .map(|domain| domain.trim_start_matches('@').to_lowercase())
            .collect(),
        role: spec.role.map_or(Role::Viewer, keys::role),
        trust_email: spec.trust_email,
    }
}

/// Reads a URL that is HTTPS or on this host. An ID token is believed because of the connection
/// that it comes through.
fn protected(text: &str) -> Result<BaseUrl, String> {
    let url = text.parse::<BaseUrl>().map_err(|why| why.to_string())?;
    let host = url.url().host_str().unwrap_or_default();
    let host = host.trim_matches(['[', ']']);
    let is_local = host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback());
    if url.url().scheme() != "https" && !is_local {
        return Err("must start with https://".into());
    }
    Ok(url)
}
