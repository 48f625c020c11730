//! What crosses the gateway in headers and the query, in both directions.

use std::time::{Duration, SystemTime};

use http::header::{ACCEPT_ENCODING, COOKIE, RETRY_AFTER};
use http::{HeaderMap, HeaderName, HeaderValue};
use url::{Url, form_urlencoded};

use crate::{Auth, Error, Header, HttpRequest, Provider, ProviderType, Report, Target};

const ANTHROPIC_BETA: HeaderName = HeaderName::from_static("anthropic-beta");
/// How the names of the console's cookies begin. A browser sends them to every port of the console's host.
const CONSOLE_COOKIE_PREFIX: &[u8] = b"penstock_";

/// Copies the caller's headers that a provider may see. Its API key is never among them.
pub(crate) fn copy_allowed(from: &HeaderMap, target: &Target, to: &mut HeaderMap) {
    let upstream = target.provider.upstream();
    let allowed = |name: &HeaderName| match name.as_str() {
        "accept" | "content-type" | "user-agent" | "traceparent" | "tracestate"
        | "idempotency-key" => true,
        "anthropic-version" | "anthropic-beta" => upstream.type_ == ProviderType::Anthropic,
        "openai-beta" => upstream.type_ == ProviderType::OpenAI,
        // These choose who pays, which is up to the owner of the credential.
        "openai-organization" | "openai-project" if target.credential.is_callers() => true,
        "cookie" => false,
        _ => upstream
            .forward_headers
            .iter()
            .any(|header| header.name() == name),
    };
    for (name, value) in from.iter().filter(|(name, _)| allowed(name)) {
        to.append(name, value.clone());
    }
    if let Some(cookies) = forwarded_cookies(target, from) {
        to.insert(COOKIE, cookies);
    }
    if upstream.type_ == ProviderType::Anthropic {
        to.entry("anthropic-version")
            .or_insert(HeaderValue::from_static("2023-06-01"));
    }
    if let Some(accepted) = &upstream.anthropic_betas {
        let flags = to
            .get_all(ANTHROPIC_BETA)
            .iter()
            .filter_map(|value| value.to_str().ok())
            .flat_map(|v| v.split(','));
        let kept: Vec<_> = flags
            .map(str::trim)
            .filter(|flag| accepted.iter().any(|known| known == flag))
            .collect();
        match HeaderValue::from_str(&kept.join(",")) {
            Ok(value) if !value.is_empty() => to.insert(ANTHROPIC_BETA, value),
            _ => to.remove(ANTHROPIC_BETA),
        };
    }
}

/// Appends the caller's query parameters that `keep` accepts, as they were written. The provider's own win.
pub(crate) fn copy_query(
    query: Option<&str>,
    provider: &Provider,
    keep: impl Fn(&str) -> bool,
    url: &mut Url,
) {
    let Some(query) = query else { return };
    let upstream = provider.upstream();
    let is_taken = |name: &str| {
        upstream.query.contains_key(name) || upstream.auth == Some(Auth::Query(name.into()))
    };
    let wanted = |pair: &&str| {
        form_urlencoded::parse(pair.as_bytes()).any(|(name, _)| keep(&name) && !is_taken(&name))
    };
    let pairs: Vec<_> = url
        .query()
        .into_iter()
        .chain(query.split('&').filter(wanted))
        .collect();
    let joined = pairs.join("&");
    url.set_query((!joined.is_empty()).then_some(&joined));
}

/// Adds the provider's own headers, and the target's credential. A caller who speaks the provider's own format knows
/// best where its credential goes.
pub(crate) fn complete(
    request: &mut HttpRequest,
    target: &Target,
    callers: &HeaderMap,
    translated: bool,
) -> Result<(), Error> {
    let provider = &target.provider;
    request.trust.clone_from(&provider.trust);
    // Compression would hold events back. A reply that is compressed anyway is decoded.
    request
        .headers
        .insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    for (name, text) in &provider.upstream().headers {
        request.headers.insert(name.name(), text.value().clone());
    }
    if let Some(secret) = target.credential.secret() {
        return present(request, provider.upstream().auth(), secret);
    }
    let auth =
        (translated || provider.upstream().auth.is_some()).then(|| provider.upstream().auth());
    match (callers_credential(target, callers), &auth) {
        (None, _) => {}
        (Some((name, value)), Some(auth)) if !matches!(auth, Auth::Header { name: own, .. } if own.name() == name) =>
        {
            let value = value.to_str().unwrap_or_default();
            present(
                request,
                auth.clone(),
                value.rsplit(' ').next().unwrap_or(value),
            )?;
        }
        (Some((name, value)), _) => drop(request.headers.insert(name, value.clone())),
    }
    Ok(())
}

/// The caller's own API key or token, if this target forwards it.
pub(crate) fn callers_credential<'a>(
    target: &Target,
    headers: &'a HeaderMap,
) -> Option<(HeaderName, &'a HeaderValue)> {
    if !target.credential.is_callers() {
        return None;
    }
    let own = if let Auth::Header { name, .. } = target.provider.upstream().auth() {
        Some(name)
    } else {
        None
    };
    own.into_iter()
        .chain(Header::CREDENTIALS)
        .find_map(|header| {
            let is_blank =
                |value: &HeaderValue| matches!(value.as_bytes().trim_ascii(), b"" | b"Bearer");
            Some((
                header.name().clone(),
                headers
                    .get(header.name())
                    .filter(|value| !is_blank(value))?,
            ))
        })
}

/// Whether the provider cannot be called without a credential of the caller's.
fn needs_callers_credential(target: &Target) -> bool {
    target.credential.is_callers() && target.provider.upstream().type_.needs_credential()
}

/// The caller's cookies without the console's, if `forwardHeaders` lists them or they stand in for an API key.
fn forwarded_cookies(target: &Target, headers: &HeaderMap) -> Option<HeaderValue> {
    if !headers.contains_key(COOKIE) {
        return None;
    }
    let is_listed = target
        .provider
        .upstream()
        .forward_headers
        .iter()
        .any(|header| header.name() == COOKIE);
    let is_credential =
        needs_callers_credential(target) && callers_credential(target, headers).is_none();
    if !is_listed && !is_credential {
        return None;
    }
    let cookies: Vec<_> = headers
        .get_all(COOKIE)
        .iter()
        .flat_map(|value| value.as_bytes().split(|byte| *byte == b';'))
        .map(<[u8]>::trim_ascii)
        .filter(|cookie| !cookie.is_empty() && !cookie.starts_with(CONSOLE_COOKIE_PREFIX))
        .collect();
    if cookies.is_empty() {
        return None;
    }
    sensitive(cookies.join(&b"; "[..])).ok()
}

/// What tells one caller from another at the provider, if this target forwards the caller's credential.
///
/// That is the API key. Without one, any cookie or header of `forwardHeaders` may be the credential.
pub(crate) fn callers_identity(target: &Target, headers: &HeaderMap) -> Vec<HeaderValue> {
    if let Some((_, key)) = callers_credential(target, headers) {
        return vec![key.clone()];
    }
    if !needs_callers_credential(target) {
        return Vec::new();
    }
    let listed = target
        .provider
        .upstream()
        .forward_headers
        .iter()
        .map(Header::name);
    listed
        .filter(|name| **name != COOKIE)
        .flat_map(|name| headers.get_all(name))
        .filter(|value| !value.as_bytes().trim_ascii().is_empty())
        .cloned()
        .chain(forwarded_cookies(target, headers))
        .collect()
}

/// Refuses a call that would forward the caller's credential, and has none.
pub(crate) fn require_credential(target: &Target, headers: &HeaderMap) -> Result<(), Error> {
    if needs_callers_credential(target) && callers_identity(target, headers).is_empty() {
        let name = target.provider.name();
        let message = format!(
            "Provider {name} is in Passthrough mode and needs your own API key for it; \
             send that as the SDK's key, and any gateway key in the gateway's key header"
        );
        return Err(Error::new(401, "provider_credential_required", message));
    }
    Ok(())
}

fn present(request: &mut HttpRequest, auth: Auth, secret: &str) -> Result<(), Error> {
    match auth {
        Auth::Query(name) => drop(request.url.query_pairs_mut().append_pair(&name, secret)),
        Auth::Header { name, scheme } => {
            let value = if scheme.is_empty() {
                secret.to_owned()
            } else {
                [&scheme, " ", secret].concat()
            };
            request.headers.insert(name.name(), sensitive(value)?);
        }
        _ => {}
    }
    Ok(())
}

pub(crate) fn sensitive(value: impl TryInto<HeaderValue>) -> Result<HeaderValue, Error> {
    let unfit = |_| {
        Error::new(
            502,
            "upstream_auth",
            "the provider's credential cannot be sent in a header",
        )
    };
    let mut value = value.try_into().map_err(unfit)?;
    value.set_sensitive(true);
    Ok(value)
}

/// The provider's headers that a caller may see.
pub(crate) fn for_caller(from: &HeaderMap) -> HeaderMap {
    let allowed = |name: &str| {
        matches!(
            name,
            "content-type" | "content-disposition" | "cache-control" | "openai-processing-ms"
        ) || matches!(name, "request-id" | "x-request-id" | "x-should-retry")
            || [
                "retry-after",
                "x-ratelimit-",
                "anthropic-ratelimit-",
                "x-penstock-dropped",
                "x-penstock-estimated",
            ]
            .iter()
            .any(|start| name.starts_with(start))
    };
    // Leaves room for the gateway's own.
    let mut headers = HeaderMap::with_capacity(12);
    headers.extend(
        from.iter()
            .filter(|(name, _)| allowed(name.as_str()))
            .map(|(n, v)| (n.clone(), v.clone())),
    );
    headers
}

/// How long a provider asks to be left alone.
pub(crate) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name: &str| Some(headers.get(name)?.to_str().ok()?.trim());
    let seconds = |name, scale: f64| {
        Duration::try_from_secs_f64(text(name)?.parse::<f64>().ok()? * scale).ok()
    };
    let date = || {
        httpdate::parse_http_date(text(RETRY_AFTER.as_str())?)
            .ok()?
            .duration_since(SystemTime::now())
            .ok()
    };
    let wait = seconds("retry-after-ms", 0.001)
        .or_else(|| seconds(RETRY_AFTER.as_str(), 1.0))
        .or_else(date);
    wait.filter(|wait| !wait.is_zero())
        .map(|wait| wait.min(Duration::from_secs(86_400)))
}

/// Says in `x-penstock-*` headers how a request was served.
pub(crate) fn describe(report: &Report, headers: &mut HeaderMap) {
    let last = report.attempts.last();
    let id = report.request_id.to_string();
    for (name, text) in [
        (
            const { HeaderName::from_static("x-penstock-request-id") },
            Some(id.as_str()),
        ),
        (
            const { HeaderName::from_static("x-penstock-route") },
            report.pool.as_deref(),
        ),
        (
            const { HeaderName::from_static("x-penstock-served-by") },
            last.map(|last| &*last.provider),
        ),
        (
            const { HeaderName::from_static("x-penstock-model") },
            last.and_then(|last| last.model.as_deref()),
        ),
        (
            const { HeaderName::from_static("x-penstock-variant") },
            last.and_then(|last| last.variant.as_deref()),
        ),
    ] {
        let ascii =
            |text| percent_encoding::utf8_percent_encode(text, percent_encoding::CONTROLS).into();
        if let Some(value) = text
            .map(ascii)
            .and_then(|text: std::borrow::Cow<'_, str>| HeaderValue::from_str(&text).ok())
        {
            headers.insert(name, value);
        }
    }
    headers.insert(
        const { HeaderName::from_static("x-penstock-attempts") },
        report.attempts.len().into(),
    );
}
