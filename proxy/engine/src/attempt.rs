//! One try at one target, up to the moment that its reply can be passed on.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use penstock_protocol::{Fault, Framing, Watcher};
use penstock_snapshot::check_path;
use serde_json::Value;

use crate::body_reader::{BodyReader, Deadline};
use crate::dispatch::no_target;
use crate::driver::{Translated, UpstreamBilling};
use crate::event_forwarder::EventForwarder;
use crate::redact::SecretRedactor;
use crate::reply::{AcceptedReply, ReplyContent};
use crate::transport::CONNECT_TIMEOUT;
use crate::{Api, Engine, Error, HttpRequest, Pool, Provider, Request, Target, Usage, headers};

pub(crate) const MAX_REPLY_BYTES: usize = 256 << 20;
pub(crate) const MAX_ERROR_BYTES: usize = 1 << 20;

/// A request as one target should get it. This is what a [`Driver`](crate::Driver) is given.
pub struct Attempt<'a> {
    request: &'a Request,
    pub(crate) target: &'a Target,
    /// The name and the new JSON of the conversation's field, if the original holds state that this
    /// target would refuse.
    pub(crate) history: Option<(&'static str, String)>,
    /// The translated request, when the target has another format.
    pub(crate) translated: Option<Box<Translated>>,
    /// This is set only if the timeout is so short that it may pass before connecting does.
    is_connecting: OnceLock<Arc<AtomicBool>>,
}

impl<'a> Attempt<'a> {
    pub(crate) fn new(request: &'a Request, target: &'a Target) -> Self {
        Self {
            request,
            target,
            history: None,
            translated: None,
            is_connecting: OnceLock::new(),
        }
    }

    /// Returns the request as the caller made it.
    pub fn request(&self) -> &'a Request {
        self.request
    }

    /// Returns the provider that the attempt goes to.
    pub fn provider(&self) -> &'a Provider {
        &self.target.provider
    }

    /// Returns the provider's name for the model.
    pub fn model(&self) -> Option<&'a str> {
        if self.request.api == Api::StoredResponse {
            return None;
        }
        self.target
            .model_names(self.request.model.as_deref())
            .mapped
    }

    /// Returns the target's stored credential.
    pub fn secret(&self) -> Option<&'a str> {
        self.target.credential.secret()
    }

    /// Returns the caller's body, with the target's model and params spliced in.
    pub fn body(&self) -> Bytes {
        self.body_with(None)
    }

    /// Returns [`Self::body`], with these `stream_options` set as well.
    pub(crate) fn body_with(&self, stream_options: Option<Value>) -> Bytes {
        let payload = &self.request.payload;
        let mut changes = Vec::new();
        if let Some(model) = self.model()
            && payload.model() != Some(model)
        {
            changes.push(("model", Value::from(model).to_string()));
        }
        if let Some(options) = stream_options {
            changes.push(("stream_options", options.to_string()));
        }
        if let Some(history) = &self.history {
            changes.push(history.clone());
        }
        if self.request.api.runs_model() {
            for (name, json) in &self.target.params {
                changes.push((name.as_str(), json.clone()));
            }
        }
        payload.with(&changes)
    }

    /// Builds a request for this path of the provider, with the allowed headers, the provider's
    /// own, and the credential. The path has no version segment, like [`Api::path`].
    pub fn http_request(&self, path: &str, body: Bytes) -> Result<HttpRequest, Error> {
        let Self {
            request, target, ..
        } = *self;
        if check_path(path).is_err() {
            let message = "the model's name cannot be part of a URL";
            return Err(Error::new(400, "invalid_request", message));
        }
        let method = match &request.stored {
            Some(stored) => stored.method.clone(),
            None => Method::POST,
        };
        let mut outgoing = HttpRequest::new(method, target.provider.url(path), body);
        outgoing.is_connecting = self.is_connecting.get().cloned();

        headers::copy_query(
            request.query.as_deref(),
            &target.provider,
            |name| self.forwards_parameter(name, path),
            &mut outgoing.url,
        );

        let is_translated = self.translated.is_some();
        headers::copy_allowed(&request.headers, target, &mut outgoing.headers);
        if !request.payload.is_form() {
            let json = HeaderValue::from_static("application/json");
            outgoing.headers.insert(CONTENT_TYPE, json);
        }
        if is_translated {
            outgoing.headers.remove(ACCEPT);
        }
        headers::add_provider_headers(&mut outgoing, target, &request.headers, is_translated)?;
        Ok(outgoing)
    }

    /// Returns whether one of the caller's query parameters goes on to this path of the provider.
    fn forwards_parameter(&self, name: &str, path: &str) -> bool {
        if self.translated.is_some() {
            return false;
        }
        if self.target.credential.is_callers() || self.request.api == Api::StoredResponse {
            return true;
        }
        // Any other parameter could be the caller's credential for another provider.
        matches!(name, "beta" | "api-version") && path == self.request.path()
    }

    /// Sends the request, and reads as much of the reply as it takes to know that no other attempt
    /// is needed.
    pub(crate) async fn run(
        &self,
        engine: &Engine,
        pool: &Pool,
        has_successor: bool,
    ) -> Result<AcceptedReply, Error> {
        let Self {
            request, target, ..
        } = *self;
        let timeout = target.own_timeout(request.model.as_deref());
        let timeout = timeout.unwrap_or(pool.timeout);
        if timeout <= CONNECT_TIMEOUT {
            self.is_connecting.get_or_init(Arc::default);
        }
        let deadline = Deadline::after(timeout);
        let driver = engine
            .driver_for(target, request.api)
            .ok_or_else(no_target)?;
        let transport = engine.transport_for(target);

        let (head, body) = deadline
            .enforce(driver.send(self, &transport))
            .await
            .map_err(|error| self.note_if_unsent(error))?
            .into_parts();
        if headers::is_compressed(&head.headers) {
            return Err(Error::bad_reply(
                "it is compressed in a way that was not asked for",
            ));
        }
        let status = head.status;
        let mut headers = headers::for_caller(&head.headers);
        let mut reader = BodyReader::new(body, pool.idle_timeout);

        if !status.is_success() {
            let body = deadline.enforce(reader.collect(MAX_ERROR_BYTES)).await;
            let body = body.unwrap_or_default();
            let error = error_from_status(target, status, headers, &body);
            return Err(error.with_usage(self.usage_in(&body)));
        }

        let upstream_billing = head.extensions.get::<UpstreamBilling>().cloned();
        let content = if let Some(framing) = self.framing(&headers) {
            add_stream_headers(&mut headers, framing);
            let mut events = Box::new(EventForwarder::new(engine, self, reader, framing));
            events.upstream_billing = upstream_billing;
            deadline.enforce(events.wait_for_first_event()).await?;
            events.wait_for_first_output(has_successor).await?;
            ReplyContent::Events(events)
        } else if request.api == Api::Speech {
            deadline.enforce(reader.wait_for_first_chunk()).await?;
            ReplyContent::Raw(reader, None)
        } else {
            deadline.enforce(reader.wait_for_first_chunk()).await?;
            let body = reader.collect(MAX_REPLY_BYTES).await?;
            self.accept_whole_body(engine, body, upstream_billing)?
        };
        Ok(AcceptedReply {
            status,
            headers,
            content,
        })
    }

    /// Reads the usage of a reply that is not a stream. Fails if the body is really an error that
    /// another attempt may not meet.
    fn accept_whole_body(
        &self,
        engine: &Engine,
        body: Bytes,
        upstream_billing: Option<UpstreamBilling>,
    ) -> Result<ReplyContent, Error> {
        let mut watcher = Watcher::new(self.request.api);
        if let Some(fault) = watcher.whole(&body).map_err(Error::bad_reply)? {
            let error = error_from_fault(self.secret(), &fault);
            if error.is_retryable() {
                return Err(error.with_usage(watcher.usage()));
            }
        }

        engine
            .issuers()
            .remember(watcher.take_issued(), self.target.account());
        let mut usage = watcher.usage();
        if let Some(billing) = upstream_billing {
            billing.restore(&mut usage);
        }
        Ok(ReplyContent::Whole(body, usage))
    }

    /// Says in an error that no tokens were used, if there was no connection yet.
    fn note_if_unsent(&self, error: Error) -> Error {
        let flag = self.is_connecting.get();
        let is_unsent = flag.is_some_and(|is_connecting| is_connecting.load(Ordering::Relaxed));
        error.with_usage(is_unsent.then(Usage::default))
    }

    /// Returns the usage that an error's body reports, if it reports any.
    fn usage_in(&self, body: &[u8]) -> Option<Usage> {
        let mut watcher = Watcher::new(self.request.api);
        watcher.whole(body).ok()?;
        watcher.usage()
    }

    /// Returns how a reply with these headers separates its events, if it is a stream.
    fn framing(&self, reply_headers: &HeaderMap) -> Option<Framing> {
        let content_type = headers::content_type(reply_headers);
        if let Some(framing) = Framing::of(content_type) {
            return Some(framing);
        }

        // Some servers label a stream as plain text, or not at all.
        let api = self.request.api;
        let is_unlabelled_stream = !content_type.starts_with(b"application/json")
            && api.answers_in_json()
            && self.request.payload.streams(api);
        is_unlabelled_stream.then(|| Framing::of_format(api.format()))
    }
}

fn add_stream_headers(headers: &mut HeaderMap, framing: Framing) {
    let content_type = HeaderValue::from_static(framing.content_type());
    headers.entry(CONTENT_TYPE).or_insert(content_type);
    // This tells an nginx in front of the gateway not to hold events back.
    headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
}

/// Returns the error for a reply whose status is not a success.
fn error_from_status(
    target: &Target,
    status: StatusCode,
    headers: HeaderMap,
    body: &[u8],
) -> Error {
    let name = target.provider.name();
    if status.is_redirection() {
        return Error::bad_reply(format_args!(
            "Provider {name} redirects, and redirects are not followed; check its baseUrl"
        ));
    }
    // The caller did nothing wrong, and such a reply tends to quote part of the key.
    if status == 401 && !target.credential.is_callers() {
        let message = format!("Provider {name} refused the gateway's credential");
        return Error::new(502, "upstream_auth", message);
    }

    let body = SecretRedactor::hide(target.credential.secret(), body);
    let fault = Fault::read(&body);
    let message = match &fault {
        Some(fault) => fault.message.clone(),
        None => format!("Provider {name} answered {status}"),
    };
    let error = Error::new(status.as_u16(), "upstream_error", message)
        .with_retry_after(headers::retry_after(&headers));

    // A load balancer's page means nothing to an SDK.
    if fault.is_none() && error.is_retryable() {
        return error;
    }
    error.with_reply(headers, body)
}

/// Converts an error that the provider reported inside a reply with status 200.
pub(crate) fn error_from_fault(secret: Option<&str>, fault: &Fault) -> Error {
    let message = SecretRedactor::hide(secret, fault.message.as_bytes());
    let status = match fault.status {
        ..=500 | 503 | 504 | 529 => fault.status,
        _ => 502,
    };
    Error::new(status, "upstream_error", String::from_utf8_lossy(&message))
}
