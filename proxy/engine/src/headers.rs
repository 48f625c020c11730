//! Decides which headers and query parameters pass through the gateway, in both directions.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE, COOKIE, RETRY_AFTER};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{CONTROLS, utf8_percent_encode};
use url::{Url, form_urlencoded};

use crate::{Auth, Error, Header, HttpRequest, Provider, ProviderType, Report, Target};

const ANTHROPIC_BETA: HeaderName = HeaderName::from_static("anthropic-beta");
const REQUEST_ID: HeaderName = HeaderName::from_static("x-penstock-request-id");
const ROUTE: HeaderName = HeaderName::from_static("x-penstock-route");
const SERVED_BY: HeaderName = HeaderName::from_static("x-penstock-served-by");
const MODEL: HeaderName = HeaderName::from_static("x-penstock-model");
const VARIANT: HeaderName = HeaderName::from_static("x-penstock-variant");
const ATTEMPTS: HeaderName = HeaderName::from_static("x-penstock-attempts");

const MAX_RETRY_AFTER: Duration = Duration::from_secs(86_400);
/// How the names of the console's cookies begin. A browser sends them to every port of the
/// console's host.
const CONSOLE_COOKIE_PREFIX: &[u8] = b"penstock_";

/// Copies the caller's headers that a provider may see. Its API key is never among them.
pub(crate) fn copy_allowed(from: &HeaderMap, target: &Target, to: &mut HeaderMap) {
    for (name, value) in from {
        if is_allowed_upstream(name, target) {
            to.append(name, value.clone());
        }
    }
    if let Some(cookies) = forwarded_cookies(target, from) {
        to.insert(COOKIE, cookies);
    }

    let upstream = target.provider.upstream();
    if upstream.type_ == ProviderType::Anthropic {
        to.entry("anthropic-version")
            .or_insert(HeaderValue::from_static("2023-06-01"));
    }
    if let Some(accepted) = &upstream.anthropic_betas {
        retain_anthropic_betas(to, accepted);
    }
}

fn is_allowed_upstream(name: &HeaderName, target: &Target) -> bool {
    let upstream = target.provider.upstream();
    match name.as_str() {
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
    }
}

/// Removes the flags in `anthropic-beta` that the provider does not accept.
fn retain_anthropic_betas(headers: &mut HeaderMap, accepted: &[String]) {
    let kept: Vec<_> = list_items(headers, ANTHROPIC_BETA)
        .filter(|flag| accepted.iter().any(|known| known == flag))
        .collect();
    match HeaderValue::from_str(&kept.join(",")) {
        Ok(value) if !value.is_empty() => headers.insert(ANTHROPIC_BETA, value),
        _ => headers.remove(ANTHROPIC_BETA),
    };
}

/// Returns the items of a header whose values are lists with commas.
pub(crate) fn list_items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let values = headers.get_all(name).into_iter();
    let texts = values.filter_map(|value| value.to_str().ok());
    texts.flat_map(|text| text.split(',')).map(str::trim)
}

/// Returns the content type, which is empty if there is none.
pub(crate) fn content_type(headers: &HeaderMap) -> &[u8] {
    headers.get(CONTENT_TYPE).map_or(b"", HeaderValue::as_bytes)
}

pub(crate) fn is_compressed(headers: &HeaderMap) -> bool {
    headers
        .get(CONTENT_ENCODING)
        .is_some_and(|encoding| encoding != "identity")
}

/// Appends the caller's query parameters that `keep` accepts, as they were written. The provider's
/// own win.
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

/// Adds the provider's own headers, and the target's credential.
pub(crate) fn add_provider_headers(
    request: &mut HttpRequest,
    target: &Target,
    caller_headers: &HeaderMap,
    is_translated: bool,
) -> Result<(), Error> {
    let upstream = target.provider.upstream();
    request.trust.clone_from(&target.provider.trust);
    // Compression would hold events back. A reply that is compressed anyway is decoded.
    request
        .headers
        .insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    for (name, text) in &upstream.headers {
        request.headers.insert(name.name(), text.value().clone());
    }

    if let Some(secret) = target.credential.secret() {
        return add_credential(request, upstream.auth(), secret);
    }
    let Some((name, value)) = callers_credential(target, caller_headers) else {
        return Ok(());
    };

    // A caller who speaks the provider's own format knows best where its credential goes, unless
    // the Provider says where.
    if is_translated || upstream.auth.is_some() {
        let auth = upstream.auth();
        let is_in_place = matches!(&auth, Auth::Header { name: own, .. } if own.name() == name);
        if !is_in_place {
            let text = value.to_str().unwrap_or_default();
            let without_scheme = text.rsplit(' ').next().unwrap_or(text);
            return add_credential(request, auth, without_scheme);
        }
    }
    request.headers.insert(name, value.clone());
    Ok(())
}

/// Returns the header with the caller's own API key or token, if this target forwards it.
pub(crate) fn callers_credential<'a>(
    target: &Target,
    headers: &'a HeaderMap,
) -> Option<(HeaderName, &'a HeaderValue)> {
    if !target.credential.is_callers() {
        return None;
    }
    let providers_own = match target.provider.upstream().auth() {
        Auth::Header { name, .. } => Some(name),
        _ => None,
    };

    for header in providers_own.into_iter().chain(Header::CREDENTIALS) {
        if let Some(value) = headers.get(header.name())
            && !matches!(value.as_bytes().trim_ascii(), b"" | b"Bearer")
        {
            return Some((header.name().clone(), value));
        }
    }
    None
}

/// Returns whether the provider cannot be called without a credential of the caller's.
fn needs_callers_credential(target: &Target) -> bool {
    target.credential.is_callers() && target.provider.upstream().type_.needs_credential()
}

/// Returns the caller's cookies without the console's, if `forwardHeaders` lists them or they stand
/// in for an API key.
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

/// Returns what tells one caller from another at the provider, if this target forwards the caller's
/// credential.
///
/// That is the API key. Without one, any cookie or header of `forwardHeaders` may be the
/// credential.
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

/// Puts a secret where the provider expects it.
fn add_credential(request: &mut HttpRequest, auth: Auth, secret: &str) -> Result<(), Error> {
    match auth {
        Auth::Query(name) => {
            request.url.query_pairs_mut().append_pair(&name, secret);
        }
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

/// Makes a header value that is never logged or indexed by HTTP/2's compression.
pub(crate) fn sensitive(value: impl TryInto<HeaderValue>) -> Result<HeaderValue, Error> {
    let invalid = |_| {
        Error::new(
            502,
            "upstream_auth",
            "the provider's credential cannot be sent in a header",
        )
    };
    let mut value = value.try_into().map_err(invalid)?;
    value.set_sensitive(true);
    Ok(value)
}

/// Returns the provider's headers that a caller may see.
pub(crate) fn for_caller(from: &HeaderMap) -> HeaderMap {
    // The capacity leaves room for the gateway's own headers.
    let mut headers = HeaderMap::with_capacity(12);
    for (name, value) in from {
        if is_allowed_downstream(name.as_str()) {
            headers.append(name, value.clone());
        }
    }
    headers
}

fn is_allowed_downstream(name: &str) -> bool {
    const NAMES: [&str; 7] = [
        "content-type",
        "content-disposition",
        "cache-control",
        "openai-processing-ms",
        "request-id",
        "x-request-id",
        "x-should-retry",
    ];
    const PREFIXES: [&str; 5] = [
        "retry-after",
        "x-ratelimit-",
        "anthropic-ratelimit-",
        "x-penstock-dropped",
        "x-penstock-estimated",
    ];
    NAMES.contains(&name) || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// Returns how long a provider asks to be left alone.
pub(crate) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name: &str| Some(headers.get(name)?.to_str().ok()?.trim());
    let as_number = |name, seconds_per_unit: f64| {
        let number: f64 = text(name)?.parse().ok()?;
        Duration::try_from_secs_f64(number * seconds_per_unit).ok()
    };
    let as_date = |name| {
        let date = httpdate::parse_http_date(text(name)?).ok()?;
        date.duration_since(SystemTime::now()).ok()
    };

    let wait = as_number("retry-after-ms", 0.001)
        .or_else(|| as_number(RETRY_AFTER.as_str(), 1.0))
        .or_else(|| as_date(RETRY_AFTER.as_str()))?;
    (!wait.is_zero()).then_some(wait.min(MAX_RETRY_AFTER))
}

/// Says in `x-penstock-*` headers how a request was served.
pub(crate) fn add_report_headers(report: &Report, headers: &mut HeaderMap) {
    insert_text(headers, REQUEST_ID, &report.request_id.to_string());
    if let Some(pool) = &report.pool {
        insert_text(headers, ROUTE, pool);
    }
    if let Some(last) = report.attempts.last() {
        insert_text(headers, SERVED_BY, &last.provider);
        if let Some(model) = &last.model {
            insert_text(headers, MODEL, model);
        }
        if let Some(variant) = &last.variant {
            insert_text(headers, VARIANT, variant);
        }
    }
    headers.insert(ATTEMPTS, report.attempts.len().into());
}

/// Sets a header to a text, percent-encoding whatever is not printable ASCII.
fn insert_text(headers: &mut HeaderMap, name: HeaderName, text: &str) {
    let ascii = Cow::from(utf8_percent_encode(text, CONTROLS));
    if let Ok(value) = HeaderValue::from_str(&ascii) {
        headers.insert(name, value);
    }
}
