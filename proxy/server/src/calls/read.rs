//! Tells from a request's path what it asks for, and reads the body of a call to a model.

use http::request::Parts;
use http::{HeaderName, Method};
use penstock_engine::router::Router;
use penstock_engine::{Api, Error, Format, Request};

use super::{ForwardDestination, ForwardRequest, ModelRequest, ParsedRequest};
use crate::context::RequestContext;
use crate::listener::{BodyShare, RequestBody};

/// A caller names a Provider in this header.
pub(crate) const PROVIDER_HEADER: HeaderName = HeaderName::from_static("x-penstock-provider");

/// What is at a path.
enum PathKind<'a> {
    Api {
        /// The path without a Provider's prefix or a version.
        api_path: &'a str,
        provider_in_path: Option<&'a str>,
    },
    Forward(ForwardDestination<'a>),
    Models {
        only: Option<&'a str>,
    },
}

/// The second stage.
pub(crate) async fn read<'a>(
    cx: &mut RequestContext<'a>,
    mut head: Parts,
    body: RequestBody,
) -> Result<ParsedRequest<'a>, Error> {
    let provider_in_header = head
        .headers
        .remove(PROVIDER_HEADER)
        .filter(|name| !name.is_empty())
        .map(|name| name.to_str().unwrap_or("?").to_owned());
    let max_size = cx.config.policy().max_request_size;

    match classify(
        &cx.config.router,
        &head.method,
        cx.path,
        provider_in_header.as_deref(),
    ) {
        PathKind::Api {
            api_path,
            provider_in_path,
        } => {
            let is_shared = cx.config.directory.has_several_tenants();
            let share = BodyShare {
                room: &cx.proxy.capacity.bodies,
                tenant: is_shared.then_some(cx.principal.tenant.id),
            };
            let bytes = body.read(&head.headers, max_size, share).await?;
            let mut request = Request::at(head.method, api_path, head.headers, bytes)?;
            request.id = cx.completion.id;
            request.query = head.uri.query().map(str::to_owned);
            cx.api_path = Some(api_path);
            cx.recorder().note_request(&request);
            Ok(ParsedRequest::Model(ModelRequest {
                request,
                provider_in_path,
                provider_in_header,
            }))
        }
        PathKind::Forward(destination) => Ok(ParsedRequest::Forward(Box::new(ForwardRequest {
            destination,
            head,
            body,
        }))),
        PathKind::Models { only } => Ok(ParsedRequest::ListModels { only }),
    }
}

fn classify<'a>(
    router: &'a Router,
    method: &Method,
    path: &'a str,
    provider_in_header: Option<&str>,
) -> PathKind<'a> {
    if let Some(rest) = path.strip_prefix("/gw/") {
        let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        return PathKind::Forward(ForwardDestination::Host { host, path });
    }

    let (provider_in_path, path) = match router.prefixed(path) {
        Some((provider, rest)) => (Some(provider), rest),
        None => (None, path),
    };
    let provider = provider_in_path.or(provider_in_header);
    let api_path = path.strip_prefix("/v1").unwrap_or(path);
    let is_api = match (Api::at(api_path), provider) {
        (None, _) => false,
        (Some(_), None) => true,
        (Some(_), Some(name)) if router.is_plain_http(name) => false,
        // A provider may have other methods at an API's path, such as a list of stored completions.
        (Some(api), Some(_)) => method == Method::POST || api == Api::StoredResponse,
    };
    if is_api {
        return PathKind::Api {
            api_path,
            provider_in_path,
        };
    }

    if provider.is_none() && method == Method::GET {
        if matches!(api_path, "/models" | "/models/") {
            return PathKind::Models { only: None };
        }
        if let Some(model) = api_path.strip_prefix("/models/") {
            return PathKind::Models { only: Some(model) };
        }
    }
    PathKind::Forward(ForwardDestination::Provider {
        name: provider.map(str::to_owned),
        path,
    })
}

/// Returns the format in which a caller expects errors.
///
/// It goes by the end of the path, so that it also holds under a Provider's prefix, and for a
/// request that is refused unread.
pub(crate) fn callers_format(head: &Parts) -> Format {
    let path = head.uri.path();
    // An API's path has one or two segments, and the longer match wins.
    let endings = path.rmatch_indices('/').take(2).map(|(at, _)| &path[at..]);
    match endings.filter_map(Api::at).last() {
        Some(api) => api.format(),
        None if head.headers.contains_key("anthropic-version") => Format::Anthropic,
        None if path.starts_with("/api/") => Format::Ollama,
        None => Format::OpenAI,
    }
}
