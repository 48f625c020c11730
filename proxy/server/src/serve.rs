//! The life of a request.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::State;
use http::header::CONNECTION;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response};
use penstock_engine::router::Router;
use penstock_engine::{Api, Error, Format, Passage, Reply, ReplyBody, Request, RequestId};
use penstock_meter::Spend;
use penstock_snapshot::Permission;

use crate::bill::Bill;
use crate::body::Incoming;
use crate::canary::{SIDE, Side};
use crate::capacity::overloaded;
use crate::guards::Origin;
use crate::journal::Journal;
use crate::operation::Operation;
use crate::proxy::{Gateway, Proxy, not_ready};
use crate::tenancy::{Caller, Holder};
use crate::{caller, health, limits, models};

pub(crate) const PROVIDER: HeaderName = HeaderName::from_static("x-penstock-provider");
const REQUEST_ID: HeaderName = HeaderName::from_static("x-penstock-request-id");
const RELEASE: HeaderName = HeaderName::from_static("x-penstock-release");

/// `told` gathers headers for the reply, whether that is an answer or an error.
async fn serve(
    proxy: &Proxy,
    gateway: &Gateway,
    (id, side, journal): (RequestId, Option<&Side>, &Journal),
    mut head: Parts,
    body: Incoming,
    told: &mut HeaderMap,
) -> Result<Response<ReplyBody>, Error> {
    let signed_in = head.extensions.remove::<Arc<Holder>>();
    let holder = match &signed_in {
        Some(holder) => caller::check(&holder.key, Permission::Proxy).map(|()| Some(&**holder))?,
        None => {
            caller::authenticate(gateway, &mut head, Permission::Proxy)?.map(|holder| &**holder)
        }
    };
    let caller = gateway
        .directory
        .caller(holder, &head.headers)
        .inspect_err(|_| {
            // The refusal is recorded for the key's own tenant.
            let _refused = gateway
                .directory
                .caller(holder, &HeaderMap::new())
                .map(|it| journal.identify(it, &head.headers));
        })?;
    if gateway.policy.withheld {
        return Err(Error::new(
            503,
            "not_ready",
            "the Gateway's policy has never been valid, so its guards and limits are not in force; see its status",
        ));
    }
    journal.protect(
        &gateway.guards,
        gateway
            .guards
            .mode(Origin::of(caller, head.uri.path()), None),
    );
    journal.identify(caller, &head.headers)?;
    journal.propagate(&gateway.telemetry, &mut head.headers);
    let provider = head.headers.remove(PROVIDER);
    let provider = provider
        .as_ref()
        .filter(|name| !name.is_empty())
        .map(|name| name.to_str().unwrap_or("?"));
    let (uri, limit) = (head.uri.clone(), gateway.policy.max_request_size);
    let origin = Origin::of(caller, uri.path());

    match Address::of(&gateway.router, &head.method, uri.path(), provider, caller)? {
        Address::Operation { path, prefixed } => {
            let body = body
                .read(&head.headers, limit, &proxy.capacity.bodies)
                .await?;
            let mut request = Request::at(head.method, path, head.headers, body)?;
            (request.id, request.query) = (id, uri.query().map(str::to_owned));
            journal.read(&request);
            request
                .metadata
                .extend(side.map(|side| (SIDE.to_owned(), side.tag())));

            let origin = Origin {
                operation: Some(path),
                ..origin
            };
            Operation::run(
                (proxy, gateway, journal),
                (caller, origin),
                request,
                [prefixed, provider],
                told,
            )
            .await
        }
        Address::Elsewhere(passage) => {
            let mode = gateway.guards.mode(origin, Some(passage.name()));
            journal.protect(&gateway.guards, mode);
            if !body.is_empty() {
                gateway
                    .guards
                    .check_unread(mode, passage.reaches_models())?;
            }
            let allowances = caller.allowances();
            if limits::any(&allowances, |limit| {
                limit.counts_usd() || limit.counts_tokens()
            }) && passage.reaches_models()
                && !head.method.is_safe()
            {
                let message = "a limit in tokens or dollars applies, and nothing is counted at this path; call an operation under /v1";
                return Err(Error::new(403, "unmetered_path", message));
            }
            let (request, bill) = (
                http::Request::from_parts(head, body.stream(limit)?),
                Arc::new(Bill::default()),
            );
            if !allowances.is_empty() {
                Box::pin(limits::admit(
                    &proxy.meter,
                    allowances,
                    Spend::default(),
                    &bill,
                    told,
                ))
                .await?;
            }
            // Boxed, so that this path adds nothing to the size of every request's future.
            Box::pin(
                proxy
                    .engine
                    .with_hooks(journal.hooks(bill))
                    .forward(&passage, id, request),
            )
            .await
            .map(Reply::into_response)
        }
        Address::Models(model) => models::list(&gateway.router, caller, model),
    }
}

/// What a path asks for.
enum Address<'a> {
    /// An operation that takes a model. Its path has no version segment.
    Operation {
        path: &'a str,
        prefixed: Option<&'a str>,
    },
    /// Something that is forwarded unread.
    Elsewhere(Box<Passage>),
    Models(Option<&'a str>),
}

impl<'a> Address<'a> {
    fn of(
        router: &'a Router,
        method: &Method,
        path: &'a str,
        header: Option<&str>,
        caller: Caller<'_>,
    ) -> Result<Self, Error> {
        if let Some(rest) = path.strip_prefix("/gw/") {
            let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            return Ok(Self::Elsewhere(
                router
                    .to_host(host, path, caller.key(), caller.tenant())?
                    .into(),
            ));
        }
        let (prefixed, path) = router
            .prefixed(path)
            .map_or((None, path), |(provider, rest)| (Some(provider), rest));
        let provider = prefixed.or(header);
        let unversioned = path.strip_prefix("/v1").unwrap_or(path);
        // A provider may have other methods at an operation's path, such as a list of stored completions.
        let is_operation =
            |api| provider.is_none() || method == Method::POST || api == Api::StoredResponse;
        if Api::at(unversioned).is_some_and(is_operation)
            && !provider.is_some_and(|name| router.is_plain_http(name))
        {
            return Ok(Self::Operation {
                path: unversioned,
                prefixed,
            });
        }
        match unversioned
            .strip_prefix("/models")
            .filter(|_| provider.is_none() && method == Method::GET)
        {
            Some("" | "/") => Ok(Self::Models(None)),
            Some(model) if model.starts_with('/') => Ok(Self::Models(Some(&model[1..]))),
            _ => Ok(Self::Elsewhere(
                router
                    .to_provider(provider, path, caller.key(), caller.tenant())?
                    .into(),
            )),
        }
    }
}

/// Answers every request on the traffic port.
pub(crate) async fn handle(
    State(proxy): State<Arc<Proxy>>,
    request: axum::extract::Request,
) -> Response<ReplyBody> {
    let (head, body) = request.into_parts();
    let current = proxy.gateway();
    if health::is_check(&head, current.as_deref()) {
        return health::answer(&proxy);
    }
    let (id, format) = (RequestId::random(), callers_format(&head));
    let trial = current.as_ref().and_then(|gateway| gateway.trial.as_ref());
    let side = trial.map(|trial| {
        (
            Side::choose(&trial.scores, trial.percent, &head.headers),
            Instant::now(),
        )
    });
    let on_trial = trial.filter(|_| side.as_ref().is_some_and(|(side, _)| side.is_canary));
    let gateway = on_trial.map(|trial| &trial.gateway).or(current.as_deref());
    let (journal, mut told) = (Journal::open(&proxy, gateway, id, &head), HeaderMap::new());
    let served = match gateway {
        Some(gateway) => {
            serve(
                &proxy,
                gateway,
                (id, side.as_ref().map(|(side, _)| side), &journal),
                head,
                Incoming::new(body),
                &mut told,
            )
            .await
        }
        None => Err(not_ready()),
    };
    let mut response = served.unwrap_or_else(|error| {
        // The engine has counted whatever got as far as a pool.
        if error.report().is_none() {
            proxy.metrics.refused(id, &error);
        }
        journal.refuse(&error);
        error.into_response(format)
    });

    side.inspect(|(side, started)| {
        side.count(response.status().as_u16() >= 400, started.elapsed())
    });
    let headers = response.headers_mut();
    headers.extend(told);
    if !headers.contains_key(REQUEST_ID) {
        headers.extend(
            HeaderValue::try_from(id.to_string())
                .ok()
                .map(|id| (REQUEST_ID, id)),
        );
    }
    headers.extend(
        gateway
            .and_then(|gateway| gateway.release.clone())
            .map(|release| (RELEASE, release)),
    );
    if proxy.is_stopping() {
        headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    journal.answer(response.status(), response.headers());
    response
}

/// Answers on a connection that there is no room for. That is counted and not recorded, as a record would take memory.
pub(crate) async fn shed(
    State(proxy): State<Arc<Proxy>>,
    request: axum::extract::Request,
) -> Response<ReplyBody> {
    let ((head, body), error) = (request.into_parts(), overloaded());
    drop(Incoming::new(body));
    proxy.metrics.refused(RequestId::random(), &error);
    error.into_response(callers_format(&head))
}

/// Goes by the end of the path, so that it also holds under a prefix and for a request that is refused unread.
fn callers_format(head: &Parts) -> Format {
    let path = head.uri.path();
    match path
        .rmatch_indices('/')
        .take(2)
        .filter_map(|(at, _)| Api::at(&path[at..]))
        .last()
    {
        Some(api) => api.format(),
        None if head.headers.contains_key("anthropic-version") => Format::Anthropic,
        None if path.starts_with("/api/") => Format::Ollama,
        None => Format::OpenAI,
    }
}
