//! Builds a Provider.

use std::collections::BTreeSet;

use penstock_crds::{self as crds, Mode, ProviderSpec};
use penstock_snapshot::{
    Auth, BaseUrl, Header, HeaderText, ModelTraits, Provider, ProviderType, Upstream, check_path,
};

use super::{Scope, cloud, fallbacks, price, units};
use crate::claims::Claim;
use crate::configuration::Configuration;
use crate::problem::Findings;
use crate::secrets;

/// The first segments of the paths that the gateway serves itself.
const RESERVED: [&str; 3] = ["v1", "gw", "api"];
/// Users copy these from a vendor's examples into `baseUrl`, where they do not belong.
const OPERATION_PATHS: [&str; 5] = [
    "/chat/completions",
    "/v1/messages",
    "/v1/responses",
    "/v1/embeddings",
    "/api/chat",
];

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
        if let Some(key) = &credential {
            findings.accept(secrets::credential(
                scope.secrets,
                key,
                "spec.credentialRef",
            ));
        }
        if let Some(key) = &ca {
            findings.accept(secrets::authority(scope.secrets, key, "spec.caRef"));
        }
    }
    let route_prefix = match &spec.route_prefix {
        Some(prefix) => findings.check("spec.routePrefix", route_prefix(prefix)),
        None => None,
    };
    fallbacks::check(name, spec, scope, served, findings);

    let upstream = upstream(spec, findings)?;
    let model_names = spec.models.iter().map(|model| model.name.0.clone());
    let provider = Provider {
        sign_in: cloud::sign_in(spec, &upstream, scope.secrets, findings),
        upstream,
        credential,
        ca,
        managed: spec.mode == Some(Mode::Managed),
        route_prefix,
        fallback: spec.fallback.clone(),
        suspended: spec.suspended,
        models: model_names.collect(),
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
    if let Some(written) = &spec.auth {
        upstream.auth = auth(written, upstream.auth_header(), findings);
    }

    upstream.responses_api = spec.responses_api;
    upstream.chat_api = spec.chat_api;
    upstream.max_completion_tokens = spec.max_completion_tokens;
    upstream.reasoning_content = spec.reasoning_content;
    if spec.responses_api == Some(false) && spec.chat_api == Some(false) {
        findings.invalid(
            "spec.chatApi",
            "is false, and so is responsesApi; a Provider needs one of the two",
        );
    }

    upstream.query.clone_from(&spec.query_params);
    upstream.anthropic_betas.clone_from(&spec.anthropic_betas);
    upstream.default_model = spec.default_model.as_ref().map(|model| model.0.clone());
    for (from, to) in &spec.model_mapping {
        upstream.model_mapping.insert(from.clone(), to.0.clone());
    }
    upstream.timeout = units::timeout(spec.timeout.as_ref(), "spec.timeout", findings);
    upstream.read_after_cancel = units::timeout(
        spec.read_after_cancel.as_ref(),
        "spec.readAfterCancel",
        findings,
    );
    add_headers(spec, &mut upstream, findings);
    add_models(spec, &mut upstream, findings);
    Some(upstream)
}

/// Checks the headers that the Provider sets or forwards, and gives them to the upstream.
fn add_headers(spec: &ProviderSpec, upstream: &mut Upstream, findings: &mut Findings) {
    for (name, value) in &spec.headers {
        let field = format!("spec.headers.{name:.128}");
        let name = plain_header(name, "keep it in a Secret, with credentialRef and auth");
        let name = findings.check(&field, name);
        let value = findings.check(&field, value.parse());
        if let (Some(name), Some(value)) = (name, value) {
            upstream.headers.push((name, value));
        }
    }
    for (index, name) in spec.forward_headers.iter().enumerate() {
        let field = format!("spec.forwardHeaders[{index}]");
        let name = plain_header(name, "mode Passthrough forwards the caller's");
        if let Some(name) = findings.check(&field, name) {
            upstream.forward_headers.push(name);
        }
    }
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

    if type_ != ProviderType::Http
        && let Some(operation) = OPERATION_PATHS
            .iter()
            .find(|path| url.path().ends_with(*path))
    {
        let operation = operation.trim_start_matches("/v1");
        findings.invalid(
            "spec.baseUrl",
            format!("must stop before {operation}, which the gateway appends; remove that part"),
        );
    }

    let Some(prefix) = &spec.path_prefix else {
        return Some(url);
    };
    if spec.base_url.is_none() {
        findings.invalid("spec.pathPrefix", "goes after baseUrl; set that too");
        return None;
    }
    findings.check("spec.pathPrefix", url.join(prefix))
}

fn auth(auth: &crds::ProviderAuth, default: Header, findings: &mut Findings) -> Option<Auth> {
    if let Some(name) = &auth.query_param {
        return Some(Auth::Query(name.clone()));
    }
    let name = match &auth.header {
        Some(name) => findings.check("spec.auth.header", name.parse())?,
        None => default,
    };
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
    const MALFORMED: &str =
        "must be a path of letters, digits and dashes that starts with a slash, such as /openai";

    let is_plain_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    let is_plain = |segment: &str| !segment.is_empty() && segment.bytes().all(is_plain_byte);

    let prefix = written.trim_end_matches('/');
    let segments = prefix.strip_prefix('/').ok_or(MALFORMED)?;
    if !segments.split('/').all(is_plain) || check_path(prefix).is_err() {
        return Err(MALFORMED);
    }
    let first_segment = segments.split('/').next().unwrap_or_default();
    if RESERVED.contains(&first_segment) {
        return Err("must not start with /v1, /gw or /api, which are the gateway's own");
    }
    Ok(prefix.to_owned())
}
