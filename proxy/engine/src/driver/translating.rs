//! The built-in driver for a provider whose format is not the caller's.

use std::iter;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};
use penstock_protocol::{BillingDetails, Usage, error_body};
use penstock_translate::embeddings::Embeddings;
use penstock_translate::{
    Destination, ReplyError, Translation, Untranslatable, UpstreamRequest, Wire, count, fault,
};
use serde_json::json;

use super::http::ask_for_usage;
use crate::attempt::{MAX_ERROR_BYTES, MAX_REPLY_BYTES, error_from_fault};
use crate::body_reader::BodyReader;
use crate::credential::stable_hash;
use crate::{
    Api, Attempt, Body, BoxFuture, Driver, Error, HttpResponse, Provider, Target, Transport,
    headers,
};

const EMBEDDINGS_AT_ONCE: usize = 8;
const JSON: &str = "application/json";
const ESTIMATED: &str = "x-penstock-estimated";

pub(crate) struct TranslatingDriver;

/// A request in its target's format. It is made before the attempt, since a target that cannot take
/// it is not tried at all.
pub(crate) enum Translated {
    Chat(Translation),
    Embeddings(Embeddings),
    /// The provider's own way to count, if it has one.
    Count(Option<UpstreamRequest>),
}

/// Carries what a provider reports about its bill past the translation, which may lose it. It is
/// among the extensions of a translated reply, and is filled as the body is read.
#[derive(Clone, Default)]
pub(crate) struct UpstreamBilling(Arc<Mutex<BillingDetails>>);

impl UpstreamBilling {
    fn set(&self, details: BillingDetails) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = details;
    }

    /// Puts the details into the usage that was read from the translated reply.
    pub fn restore(&self, usage: &mut Option<Usage>) {
        if let Some(usage) = usage {
            usage.details = *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        }
    }
}

impl Translated {
    pub fn new(attempt: &Attempt<'_>) -> Result<Self, Error> {
        let request = attempt.request();
        let body = attempt.body();
        let wire = attempt
            .provider()
            .translates(request.api)
            .unwrap_or_default();
        let to = destination(attempt.target, wire, request.model.as_deref());
        let translated = match request.api {
            Api::CountTokens => Ok(Self::Count(count::request(&body, &to))),
            Api::Embeddings => Embeddings::new(&body, &to).map(Self::Embeddings),
            api => Translation::new(api, &body, &to).map(Self::Chat),
        };
        translated.map_err(|why| untranslatable(attempt, &why))
    }

    /// Returns the names of the fields that the translation left out.
    fn dropped_fields(&self) -> &str {
        match self {
            Self::Chat(translation) => &translation.dropped,
            Self::Embeddings(embeddings) => &embeddings.dropped,
            Self::Count(_) => "",
        }
    }
}

/// Describes a target to the translator.
pub(crate) fn destination<'a>(
    target: &'a Target,
    wire: Wire,
    requested: Option<&'a str>,
) -> Destination<'a> {
    let upstream = target.provider.upstream();
    let names = target.model_names(requested);
    let traits = names
        .look_up(|name| upstream.model_traits.get(name).copied())
        .unwrap_or_default();
    Destination {
        wire,
        host: upstream.base_url.url().host_str().unwrap_or_default(),
        model: names.mapped.unwrap_or_default(),
        vertex: upstream.vertex,
        issuer: issuer_tag(target),
        max_output_tokens: traits.max_output_tokens.map(u64::from),
        reasoning: traits.reasoning,
        max_completion_tokens: upstream.max_completion_tokens,
        reasoning_content: upstream.reasoning_content,
    }
}

/// Returns eight hexadecimal digits that name the target's account in the state that callers keep.
/// They must be the same in every version.
fn issuer_tag(target: &Target) -> String {
    let base_url = &target.provider.upstream().base_url;
    let account = target.credential.fingerprints().account;
    let hash = stable_hash(&format!("{base_url} {account}"));
    format!("{:08x}", hash >> 32)
}

pub(super) fn untranslatable(attempt: &Attempt<'_>, why: &Untranslatable) -> Error {
    Error::new(
        400,
        "untranslatable",
        format!(
            "Provider {} cannot take this request: {why}",
            attempt.provider().name()
        ),
    )
}

impl Driver for TranslatingDriver {
    fn supports(&self, provider: &Provider, api: Api) -> bool {
        provider.translates(api).is_some()
    }

    fn send<'a>(
        &'a self,
        attempt: &'a Attempt<'a>,
        transport: &'a dyn Transport,
    ) -> BoxFuture<'a, Result<HttpResponse, Error>> {
        Box::pin(async move {
            let translated = attempt.translated.as_deref();
            let mut reply = match translated {
                Some(Translated::Chat(translation)) => {
                    chat(attempt, translation, transport).await?
                }
                Some(Translated::Embeddings(embeddings)) => {
                    embed(attempt, embeddings, transport).await?
                }
                Some(Translated::Count(Some(request))) => {
                    count_tokens(attempt, request, transport).await?
                }
                Some(Translated::Count(None)) | None => estimate_tokens(attempt),
            };
            if !reply.status().is_success() {
                reply = translate_error(attempt, reply).await;
            }

            let dropped = translated.map_or("", Translated::dropped_fields);
            if !dropped.is_empty()
                && let Ok(names) = HeaderValue::from_str(dropped)
            {
                reply.headers_mut().insert("x-penstock-dropped", names);
            }
            Ok(reply)
        })
    }
}

async fn post(
    attempt: &Attempt<'_>,
    request: &UpstreamRequest,
    transport: &dyn Transport,
) -> Result<HttpResponse, Error> {
    let mut outgoing = attempt.http_request(&request.path, request.body.clone())?;
    if let Some((name, value)) = request.query.and_then(|query| query.split_once('=')) {
        outgoing.url.query_pairs_mut().append_pair(name, value);
    }
    transport.send(outgoing).await
}

async fn chat(
    attempt: &Attempt<'_>,
    translation: &Translation,
    transport: &dyn Transport,
) -> Result<HttpResponse, Error> {
    let request = &translation.request;
    let reply = if matches!(translation.wire, Wire::Chat) && translation.streams {
        let body = |ask| {
            if ask {
                with_usage_option(&request.body)
            } else {
                request.body.clone()
            }
        };
        ask_for_usage(attempt, &request.path, body, transport).await?
    } else {
        post(attempt, request, transport).await?
    };

    if !reply.status().is_success() {
        return Ok(reply);
    }
    Ok(translate_reply(attempt, translation, reply))
}

/// Adds `stream_options` as the last field of a translated body.
fn with_usage_option(body: &[u8]) -> Bytes {
    let unclosed = &body[..body.len() - 1];
    [unclosed, br#","stream_options":{"include_usage":true}}"#]
        .concat()
        .into()
}

/// Translates a successful reply as its chunks arrive.
fn translate_reply(
    attempt: &Attempt<'_>,
    translation: &Translation,
    reply: HttpResponse,
) -> HttpResponse {
    let (mut head, body) = reply.into_parts();
    let id = format!("{:020x}", fastrand::u128(..1 << 80));
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let mut translator = translation.reply(headers::content_type(&head.headers), id, now.as_secs());
    let content_type = HeaderValue::from_static(translator.content_type());
    head.headers.insert(CONTENT_TYPE, content_type);

    let billing = UpstreamBilling::default();
    head.extensions.insert(billing.clone());

    let credential = attempt.target.credential.clone();
    let chunks_then_end = body.into_stream().map(Some).chain(stream::iter([None]));
    let translated = chunks_then_end.flat_map(move |chunk| {
        let to_error = |why| reply_error(why, credential.secret());
        let mut out = Vec::new();
        let result = match chunk {
            Some(Ok(bytes)) => translator.push(&bytes, &mut out).map_err(to_error),
            Some(Err(error)) => Err(error),
            None => translator.finish(&mut out).map_err(to_error),
        };
        let usage = translator.usage();
        if usage.details != BillingDetails::default() {
            billing.set(usage.details);
        }
        let reported = (usage.total() > 0).then_some(usage);
        let result = result.map_err(|error| error.with_usage(reported));
        // Even empty output is passed on, since it shows that the provider is not silent.
        let output = iter::once(Ok(Bytes::from(out)));
        stream::iter(output.chain(result.err().map(Err)))
    });
    HttpResponse::from_parts(head, Body::Stream(translated.boxed()))
}

async fn embed(
    attempt: &Attempt<'_>,
    embeddings: &Embeddings,
    transport: &dyn Transport,
) -> Result<HttpResponse, Error> {
    let calls: Vec<_> = embeddings
        .requests
        .iter()
        .map(|request| post(attempt, request, transport))
        .collect();
    let mut calls = stream::iter(calls).buffered(EMBEDDINGS_AT_ONCE);

    let mut replies = Vec::new();
    let mut bytes_left = MAX_REPLY_BYTES;
    while let Some(reply) = calls.try_next().await? {
        if !reply.status().is_success() {
            return Ok(reply);
        }
        let body = BodyReader::read_all(reply.into_body(), bytes_left).await?;
        bytes_left = bytes_left.saturating_sub(body.len());
        replies.push(body);
    }
    let (body, estimated) = embeddings
        .reply(&replies)
        .map_err(|why| reply_error(why, None))?;
    Ok(json_reply(body, estimated))
}

async fn count_tokens(
    attempt: &Attempt<'_>,
    request: &UpstreamRequest,
    transport: &dyn Transport,
) -> Result<HttpResponse, Error> {
    let reply = post(attempt, request, transport).await?;
    let counted = match reply.status().as_u16() {
        200 => count::read(&BodyReader::read_all(reply.into_body(), MAX_ERROR_BYTES).await?),
        // Not every model or role may count.
        400 | 403..=405 | 501 => None,
        _ => return Ok(reply),
    };
    Ok(counted.map_or_else(
        || estimate_tokens(attempt),
        |tokens| json_reply(json!({"input_tokens": tokens}).to_string().into(), false),
    ))
}

/// Answers a call to count tokens without asking the provider.
pub(super) fn estimate_tokens(attempt: &Attempt<'_>) -> HttpResponse {
    let tokens = count::estimate(attempt.request().payload.bytes());
    json_reply(json!({"input_tokens": tokens}).to_string().into(), true)
}

fn json_reply(body: Bytes, estimated: bool) -> HttpResponse {
    let mut reply = HttpResponse::new(body.into());
    reply
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static(JSON));
    if estimated {
        reply
            .headers_mut()
            .insert(ESTIMATED, HeaderValue::from_static("true"));
    }
    reply
}

/// Rewrites the provider's error in the caller's format.
async fn translate_error(attempt: &Attempt<'_>, reply: HttpResponse) -> HttpResponse {
    let (mut head, body) = reply.into_parts();
    let body = BodyReader::read_all(body, MAX_ERROR_BYTES)
        .await
        .unwrap_or_default();
    let format = attempt.request().api.format();

    let body = if let Some(fault) = fault(head.status.as_u16(), &body) {
        head.status = StatusCode::from_u16(fault.status).unwrap_or(head.status);
        let code = fault.code.as_deref().unwrap_or("upstream_error");
        error_body(format, head.status.as_u16(), code, &fault.message)
    } else {
        let name = attempt.provider().name();
        let message = format!("Provider {name} answered {}", head.status);
        error_body(format, head.status.as_u16(), "upstream_error", &message)
    };
    head.headers
        .insert(CONTENT_TYPE, HeaderValue::from_static(JSON));
    HttpResponse::from_parts(head, body.into())
}

fn reply_error(why: ReplyError, secret: Option<&str>) -> Error {
    match why {
        ReplyError::Reported(fault) => error_from_fault(secret, &fault),
        ReplyError::Unreadable(why) => Error::bad_reply(why),
        ReplyError::Cut => Error::new(502, "upstream_cut", why.to_string()),
    }
}
