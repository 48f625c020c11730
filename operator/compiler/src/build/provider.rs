//! Builds a Provider.

use std::collections::BTreeSet;

use penstock_crds::{self as crds, Kind, Mode, ProviderSpec};
use penstock_snapshot::{
    Auth, BaseUrl, Header, HeaderText, ModelTraits, Provider, ProviderType, Upstream, check_path,
};

use super::{Scope, cloud, price, units};
use crate::claims::Claim;
use crate::configuration::Configuration;
use crate::problem::Findings;
use crate::{Problem, Spec, secrets};

/// Paths that the gateway serves itself.
const RESERVED: [&str; 3] = ["v1", "gw", "api"];

pub(super) fn build(
    name: &str,
    spec: &ProviderSpec,
    scope: &Scope<'_>,
    served: &Configuration,
    findings: &mut Findings,
) -> Option<Provider> {
    if name == "function" {
        findings.invalid(
            "metadata.name",
            "function:: is how callers name a Function; choose another name",
        );
    }
    let credential = spec
        .credential_ref
        .as_ref()
        .map(|reference| secrets::secret_key(reference, || secrets::api_key_name(name)));
    let ca = spec
        .ca_ref
        .as_ref()
        .map(|reference| secrets::secret_key(reference, || "ca.crt".to_owned()));
    // Suspending must work even after the Secret has been revoked.
    if !spec.suspended {
        let credential = credential
            .iter()
            .map(|key| secrets::credential(scope.secrets, key, "spec.credentialRef"));
        let ca = ca
            .iter()
            .map(|key| secrets::authority(scope.secrets, key, "spec.caRef"));
        findings
            .problems
            .extend(credential.chain(ca).filter_map(Result::err));
    }
    let route_prefix = spec
        .route_prefix
        .as_ref()
        .and_then(|prefix| findings.check("spec.routePrefix", route_prefix(prefix)));
    check_fallbacks(name, spec, scope, served, findings);

    let upstream = upstream(spec, findings)?;
    let provider = Provider {
        sign_in: cloud::sign_in(spec, &upstream, scope.secrets, findings),
        upstream,
        credential,
        ca,
        managed: spec.mode == Some(Mode::Managed),
        route_prefix,
        fallback: spec.fallback.clone(),
        suspended: spec.suspended,
        models: spec
            .models
            .iter()
            .map(|model| model.name.0.clone())
            .collect(),
        prices: price::of_models(&spec.models, findings),
    };
    if provider.managed && lacks_credential(&provider) {
        findings.invalid(
            "spec.credentialRef",
            "mode Managed needs the gateway's credential for this vendor; add it",
        );
    }
    Some(provider)
}

pub(super) fn claims(provider: &Provider) -> Vec<Claim> {
    let claim = |prefix: &String| Claim {
        id: prefix.clone(),
        field: "spec.routePrefix".into(),
        what: format!("the prefix {prefix}"),
    };
    provider.route_prefix.iter().map(claim).collect()
}

/// Returns whether this is a vendor's public API, which refuses a call without a credential, and
/// the Provider has none.
pub(super) fn lacks_credential(provider: &Provider) -> bool {
    let host = provider.upstream.base_url.authority();
    let is_public = ["api.openai.com", "api.anthropic.com", ".googleapis.com"]
        .iter()
        .any(|end| host.ends_with(end));
    let needed = provider.upstream.type_.needs_credential()
        && (is_public || host.starts_with("bedrock-runtime."));
    needed && provider.credential.is_none() && provider.sign_in.is_none()
}

fn upstream(spec: &ProviderSpec, findings: &mut Findings) -> Option<Upstream> {
    let type_ = match spec.type_ {
        crds::ProviderType::OpenAI => ProviderType::OpenAI,
        crds::ProviderType::Anthropic => ProviderType::Anthropic,
        crds::ProviderType::Ollama => ProviderType::Ollama,
        crds::ProviderType::Gemini => ProviderType::Gemini,
        crds::ProviderType::Bedrock => ProviderType::Bedrock,
        crds::ProviderType::Http => ProviderType::Http,
        crds::ProviderType::Mock => ProviderType::Mock,
    };
    let mut upstream = Upstream::new(type_, base_url(spec, type_, findings)?);
    upstream.vertex = spec.gcp_project.is_some();
    upstream.auth = spec
        .auth
        .as_ref()
        .and_then(|auth| self::auth(auth, upstream.auth_header(), findings));
    upstream.responses_api = spec.responses_api;
    upstream.chat_api = spec.chat_api;
    upstream.max_completion_tokens = spec.max_completion_tokens;
    upstream.reasoning_content = spec.reasoning_content;
    if (spec.responses_api, spec.chat_api) == (Some(false), Some(false)) {
        findings.invalid(
            "spec.chatApi",
            "is false, and so is responsesApi; a Provider needs one of the two",
        );
    }
    upstream.query.clone_from(&spec.query_params);
    upstream.anthropic_betas.clone_from(&spec.anthropic_betas);
    upstream.default_model = spec.default_model.as_ref().map(|model| model.0.clone());
    upstream.model_mapping = spec
        .model_mapping
        .iter()
        .map(|(from, to)| (from.clone(), to.0.clone()))
        .collect();
    upstream.timeout = units::timeout(spec.timeout.as_ref(), "spec.timeout", findings);
    upstream.read_after_cancel = units::timeout(
        spec.read_after_cancel.as_ref(),
        "spec.readAfterCancel",
        findings,
    );

    for (name, text) in &spec.headers {
        let field = format!("spec.headers.{name:.128}");
        let name = findings.check(
            &field,
            plain_header(name, "keep it in a Secret, with credentialRef and auth"),
        );
        upstream
            .headers
            .extend(name.zip(findings.check(&field, text.parse())));
    }
    for (index, name) in spec.forward_headers.iter().enumerate() {
        let name = plain_header(name, "mode Passthrough forwards the caller's");
        upstream
            .forward_headers
            .extend(findings.check(&format!("spec.forwardHeaders[{index}]"), name));
    }
    add_models(spec, &mut upstream, findings);
    Some(upstream)
}

/// Checks the listed models, and gives the upstream their own settings.
fn add_models(spec: &ProviderSpec, upstream: &mut Upstream, findings: &mut Findings) {
    let mut seen = BTreeSet::new();
    for (index, model) in spec.models.iter().enumerate() {
        let name = &model.name.0;
        let field = format!("spec.models[{index}]");
        if !seen.insert(name) {
            findings.invalid(format!("{field}.name"), "is listed twice; remove one");
        } else if name.contains('*') {
            findings.invalid(
                format!("{field}.name"),
                "cannot have a wildcard; use a Route, or omit models to take any",
            );
        }
        let timeout = units::timeout(
            model.timeout.as_ref(),
            &format!("{field}.timeout"),
            findings,
        );
        if let Some(timeout) = timeout {
            upstream.model_timeouts.insert(name.clone(), timeout);
        }
        let mut traits = ModelTraits::default();
        traits.max_output_tokens = model.max_output_tokens;
        traits.reasoning = model.reasoning;
        if traits != ModelTraits::default() {
            upstream.model_traits.insert(name.clone(), traits);
        }
    }
}

fn base_url(spec: &ProviderSpec, type_: ProviderType, findings: &mut Findings) -> Option<BaseUrl> {
    let address = spec
        .base_url
        .clone()
        .or_else(|| cloud::address(spec))
        .or(type_.default_url().map(str::to_owned));
    let url: BaseUrl = findings.check("spec.baseUrl", address.unwrap_or_default().parse())?;
    let url = findings.check("spec.gcpProject", cloud::in_project(url, spec))?;
    let operation = [
        "/chat/completions",
        "/v1/messages",
        "/v1/responses",
        "/v1/embeddings",
        "/api/chat",
    ]
    .into_iter()
    .find(|end| url.path().ends_with(end));
    if let Some(operation) = operation.filter(|_| type_ != ProviderType::Http) {
        let operation = operation.trim_start_matches("/v1");
        findings.invalid(
            "spec.baseUrl",
            format!("must stop before {operation}, which the gateway appends; remove that part"),
        );
    }
    match (&spec.path_prefix, &spec.base_url) {
        (None, _) => Some(url),
        (Some(prefix), Some(_)) => findings.check("spec.pathPrefix", url.join(prefix)),
        (Some(_), None) => {
            findings.check("spec.pathPrefix", Err("goes after baseUrl; set that too"))
        }
    }
}

fn auth(auth: &crds::ProviderAuth, default: Header, findings: &mut Findings) -> Option<Auth> {
    if let Some(name) = &auth.query_param {
        return Some(Auth::Query(name.clone()));
    }
    let name = auth.header.as_ref().map_or(Some(default), |name| {
        findings.check("spec.auth.header", name.parse())
    })?;
    let Some(scheme) = &auth.scheme else {
        return Some(Auth::header(name));
    };
    findings.check("spec.auth.scheme", scheme.parse::<HeaderText>())?;
    Some(Auth::Header {
        name,
        scheme: scheme.trim().to_owned(),
    })
}

fn plain_header(name: &str, instead: &str) -> Result<Header, String> {
    let header = name.parse::<Header>().map_err(|why| why.to_string())?;
    if Header::CREDENTIALS.contains(&header) {
        return Err(format!("carries a credential; {instead}"));
    }
    if header.name().as_str().starts_with("x-penstock-") {
        return Err("is the gateway's own and never goes upstream; remove it".to_owned());
    }
    Ok(header)
}

fn route_prefix(written: &str) -> Result<String, &'static str> {
    let prefix = written.trim_end_matches('/');
    let plain = |segment: &str| {
        !segment.is_empty()
            && segment
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"-._~".contains(&b))
    };
    let segments = prefix
        .strip_prefix('/')
        .filter(|rest| rest.split('/').all(plain) && check_path(prefix).is_ok());
    match segments.and_then(|segments| segments.split('/').next()) {
        None => Err(
            "must be a path of letters, digits and dashes that starts with a slash, such as \
             /openai",
        ),
        Some(first) if RESERVED.contains(&first) => {
            Err("must not start with /v1, /gw or /api, which are the gateway's own")
        }
        Some(_) => Ok(prefix.to_owned()),
    }
}

fn check_fallbacks(
    name: &str,
    spec: &ProviderSpec,
    scope: &Scope<'_>,
    served: &Configuration,
    findings: &mut Findings,
) {
    let spec_of = |name: &str| match &scope.get(Kind::Provider, name)?.spec {
        Ok(Spec::Provider(spec)) => Some(spec),
        _ => None,
    };
    let serving = served
        .providers
        .get(name)
        .map(|served| &served.compiled.fallback);
    for (index, fallback) in spec.fallback.iter().enumerate() {
        let field = format!("spec.fallback[{index}]");
        if scope.get(Kind::Provider, fallback).is_none() {
            findings.add(scope.missing(Kind::Provider, fallback, &field));
        }
        let takes_callers_key = |other: &ProviderSpec| {
            other.mode != Some(Mode::Managed)
                && !matches!(
                    other.type_,
                    crds::ProviderType::Ollama
                        | crds::ProviderType::Mock
                        | crds::ProviderType::Http
                )
        };
        if spec_of(fallback).is_some_and(|other| takes_callers_key(other)) {
            findings.warn(
                &field,
                format!(
                    "Provider {fallback} is skipped, as a caller's \
                                           credential never goes to a fallback; give it mode \
                                           Managed"
                ),
            );
        }
        // The edit that closes a cycle is at fault, not the Providers that were already serving.
        if serving.is_some_and(|serving| serving.contains(fallback)) {
            continue;
        }
        let next = |name: &str| {
            spec_of(name)
                .map(|spec| &spec.fallback[..])
                .unwrap_or_default()
        };
        if let Some(path) = path_between(fallback, name, &next) {
            let cycle = format!(
                "the fallbacks form a cycle, {name} -> {path}; remove one, or use a Route with \
                 both as targets"
            );
            findings.add(Problem::conflict(field, cycle));
        }
    }
}

fn path_between<'a>(
    from: &'a str,
    to: &str,
    next: &impl Fn(&str) -> &'a [String],
) -> Option<String> {
    let mut open = vec![(from, from.to_owned())];
    let mut seen = BTreeSet::from([from]);
    while let Some((name, path)) = open.pop() {
        if name == to {
            return Some(path);
        }
        open.extend(
            next(name)
                .iter()
                .filter(|name| seen.insert(name))
                .map(|name| (name.as_str(), format!("{path:.512} -> {name}"))),
        );
    }
    None
}
