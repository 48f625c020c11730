//! One try at one target, up to the moment that its reply can be passed on.

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use penstock_protocol::{Fault, Framing, Watcher};
use penstock_snapshot::check_path;
use serde_json::Value;

use crate::dispatch::no_target;
use crate::driver::Translated;
use crate::redact::Redactor;
use crate::relay::Relay;
use crate::reply::{Answer, Content};
use crate::source::{Deadline, Source};
use crate::{Api, Engine, Error, Format, HttpRequest, Pool, Provider, Request, Target, headers};

pub(crate) const MAX_REPLY: usize = 256 << 20;
pub(crate) const MAX_ERROR: usize = 1 << 20;

/// A request as one target should get it. This is what a [`Driver`](crate::Driver) is given.
pub struct Attempt<'a> {
    request: &'a Request,
    pub(crate) target: &'a Target,
    /// The field with the conversation and its new JSON, if it holds state that this target would refuse.
    pub(crate) history: Option<(&'static str, String)>,
    /// Set when the target has another format.
    pub(crate) translated: Option<Box<Translated>>,
}

impl<'a> Attempt<'a> {
    pub(crate) fn new(request: &'a Request, target: &'a Target) -> Self {
        Self {
            request,
            target,
            history: None,
            translated: None,
        }
    }

    /// The request as the caller made it.
    pub fn request(&self) -> &'a Request {
        self.request
    }

    /// Where it goes.
    pub fn provider(&self) -> &'a Provider {
        &self.target.provider
    }

    /// The provider's name for the model.
    pub fn model(&self) -> Option<&'a str> {
        let sent = self.target.model_names(self.request.model.as_deref()).1;
        sent.filter(|_| self.request.api != Api::StoredResponse)
    }

    /// The target's stored credential.
    pub fn secret(&self) -> Option<&'a str> {
        self.target.credential.secret()
    }

    /// The caller's body, with the target's model and params spliced in.
    pub fn body(&self) -> Bytes {
        self.body_with(None)
    }

    pub(crate) fn body_with(&self, stream_options: Option<Value>) -> Bytes {
        let payload = &self.request.payload;
        let model = self.model().filter(|model| payload.model() != Some(model));
        let mut changes = Vec::new();
        changes.extend(model.map(|model| ("model", Value::from(model).to_string())));
        changes.extend(stream_options.map(|options| ("stream_options", options.to_string())));
        changes.extend(self.history.clone());
        if self.request.api.runs_model() {
            changes.extend(
                self.target
                    .params
                    .iter()
                    .map(|(name, json)| (name.as_str(), json.clone())),
            );
        }
        payload.with(&changes)
    }

    /// A request for this path of the provider, with the allowed headers, the provider's own, and the credential.
    /// The path has no version segment, like [`Api::path`].
    pub fn http_request(&self, path: &str, body: Bytes) -> Result<HttpRequest, Error> {
        let Self {
            request, target, ..
        } = *self;
        check_path(path).map_err(|_| {
            Error::new(
                400,
                "invalid_request",
                "the model's name cannot be part of a URL",
            )
        })?;
        let method = request
            .stored
            .as_ref()
            .map_or(Method::POST, |(method, _)| method.clone());
        let mut outgoing = HttpRequest::new(method, target.provider.url(path), body);
        // Any other parameter could be the caller's credential for another provider.
        let addressed = target.credential.is_callers() || request.api == Api::StoredResponse;
        let native = self.translated.is_none();
        let keep = |name: &str| {
            native
                && (addressed || (matches!(name, "beta" | "api-version") && path == request.path()))
        };
        headers::copy_query(
            request.query.as_deref(),
            &target.provider,
            keep,
            &mut outgoing.url,
        );
        headers::copy_allowed(&request.headers, target, &mut outgoing.headers);
        if !request.payload.is_form() {
            outgoing
                .headers
                .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        }
        if !native {
            outgoing.headers.remove(ACCEPT);
        }
        headers::complete(&mut outgoing, target, &request.headers, !native)?;
        Ok(outgoing)
    }

    /// Sends it, and reads as much of the reply as it takes to know that no other attempt is needed.
    pub(crate) async fn run(
        &self,
        engine: &Engine,
        pool: &Pool,
        has_successor: bool,
    ) -> Result<Answer, Error> {
        let Self {
            request, target, ..
        } = *self;
        let deadline = Deadline::after(
            target
                .own_timeout(request.model.as_deref())
                .unwrap_or(pool.timeout),
        );
        let driver = engine
            .driver_for(target, request.api)
            .ok_or_else(no_target)?;
        let (head, body) = deadline
            .bound(driver.send(self, &engine.transport_for(target)))
            .await?
            .into_parts();
        if head
            .headers
            .get(CONTENT_ENCODING)
            .is_some_and(|encoding| encoding != "identity")
        {
            return Err(Error::bad_reply(
                "it is compressed in a way that was not asked for",
            ));
        }
        let (status, mut headers) = (head.status, headers::for_caller(&head.headers));
        let mut source = Source::new(body, pool.idle_timeout);
        if !status.is_success() {
            let body = deadline
                .bound(source.collect(MAX_ERROR))
                .await
                .unwrap_or_default();
            return Err(refusal(target, status, headers, &body));
        }

        let content = if let Some(framing) = self.framing(&headers) {
            headers
                .entry(CONTENT_TYPE)
                .or_insert(HeaderValue::from_static(framing.content_type()));
            // Tells an nginx in front of the gateway not to hold events back.
            headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
            let mut relay = Box::new(Relay::new(engine, self, source, framing));
            deadline.bound(relay.first_event()).await?;
            relay.first_output(has_successor).await?;
            Content::Events(relay)
        } else if request.api == Api::Speech {
            deadline.bound(source.started()).await?;
            Content::Raw(source, None)
        } else {
            deadline.bound(source.started()).await?;
            let body = source.collect(MAX_REPLY).await?;
            let mut watcher = Watcher::new(request.api);
            let fault = watcher.whole(&body).map_err(Error::bad_reply)?;
            if let Some(error) = fault
                .map(|fault| in_band(self.secret(), &fault))
                .filter(Error::is_retryable)
            {
                return Err(error);
            }
            engine
                .pins()
                .remember(watcher.take_issued(), target.account());
            Content::Whole(body, watcher.usage())
        };
        Ok(Answer {
            status,
            headers,
            content,
        })
    }

    fn framing(&self, headers: &HeaderMap) -> Option<Framing> {
        let Request { api, payload, .. } = self.request;
        let content_type = headers
            .get(CONTENT_TYPE)
            .map(HeaderValue::as_bytes)
            .unwrap_or_default();
        // Some servers label a stream as plain text, or not at all.
        let unlabelled = || {
            !content_type.starts_with(b"application/json")
                && api.answers_in_json()
                && payload.streams(*api)
        };
        let native = if api.format() == Format::Ollama {
            Framing::Lines
        } else {
            Framing::Sse
        };
        Framing::of(content_type).or_else(|| unlabelled().then_some(native))
    }
}

/// The error for a reply whose status is not a success.
fn refusal(target: &Target, status: StatusCode, headers: HeaderMap, body: &[u8]) -> Error {
    let name = target.provider.name();
    if status.is_redirection() {
        return Error::bad_reply(format_args!(
            "Provider {name} redirects, and redirects are not followed; check its baseUrl"
        ));
    }
    // The caller did nothing wrong, and such a reply tends to quote part of the key.
    if status == 401 && !target.credential.is_callers() {
        return Error::new(
            502,
            "upstream_auth",
            format!("Provider {name} refused the gateway's credential"),
        );
    }
    let body = Redactor::hide(target.credential.secret(), body);
    let (fault, wait) = (Fault::read(&body), headers::retry_after(&headers));
    let message = fault.as_ref().map_or_else(
        || format!("Provider {name} answered {status}"),
        |f| f.message.clone(),
    );
    let error = Error::new(status.as_u16(), "upstream_error", message).with_retry_after(wait);
    // A load balancer's page means nothing to an SDK.
    if fault.is_none() && error.is_retryable() {
        error
    } else {
        error.with_reply(headers, body)
    }
}

/// The error for one that came under status 200.
pub(crate) fn in_band(secret: Option<&str>, fault: &Fault) -> Error {
    let message = Redactor::hide(secret, fault.message.as_bytes());
    let status = if (501..).contains(&fault.status) && !matches!(fault.status, 503 | 504 | 529) {
        502
    } else {
        fault.status
    };
    Error::new(status, "upstream_error", String::from_utf8_lossy(&message))
}
