//! The built-in driver for a provider whose format is not the caller's.

use std::time::SystemTime;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};
use penstock_protocol::error_body;
use penstock_translate::embeddings::Embeddings;
use penstock_translate::{
    Destination, ReplyError, Translation, Untranslatable, UpstreamRequest, Wire, count, fault,
};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::http::ask_for_usage;
use crate::attempt::{MAX_ERROR, MAX_REPLY, in_band};
use crate::source::Source;
use crate::{
    Api, Attempt, Body, BoxFuture, Driver, Error, HttpResponse, Provider, Target, Transport,
};

const EMBEDDINGS_AT_ONCE: usize = 8;
const JSON: &str = "application/json";
const ESTIMATED: &str = "x-penstock-estimated";

pub(crate) struct TranslatingDriver;

/// A request in its target's format. It is made before the attempt, since an unfit target is not tried at all.
pub(crate) enum Translated {
    Chat(Translation),
    Embeddings(Embeddings),
    /// The provider's own way to count, if it has one.
    Count(Option<UpstreamRequest>),
}

impl Translated {
    pub fn new(attempt: &Attempt<'_>) -> Result<Self, Error> {
        let (request, body) = (attempt.request(), attempt.body());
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
        translated.map_err(|why| unfit(attempt, &why))
    }
}

pub(crate) fn destination<'a>(
    target: &'a Target,
    wire: Wire,
    requested: Option<&'a str>,
) -> Destination<'a> {
    let upstream = target.provider.upstream();
    let (named, sent) = target.model_names(requested);
    let traits = [named, sent]
        .into_iter()
        .find_map(|name| upstream.model_traits.get(name?))
        .copied()
        .unwrap_or_default();
    let issuer = Sha256::digest(format!(
        "{} {}",
        upstream.base_url,
        target.credential.fingerprints().0
    ));
    Destination {
        wire,
        host: upstream.base_url.url().host_str().unwrap_or_default(),
        model: sent.unwrap_or_default(),
        vertex: upstream.vertex,
        issuer: issuer[..4]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect(),
        max_output_tokens: traits.max_output_tokens.map(u64::from),
        reasoning: traits.reasoning,
        max_completion_tokens: upstream.max_completion_tokens,
        reasoning_content: upstream.reasoning_content,
    }
}

pub(super) fn unfit(attempt: &Attempt<'_>, why: &Untranslatable) -> Error {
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
            let (reply, dropped) = match attempt.translated.as_deref() {
                Some(Translated::Chat(translation)) => (
                    chat(attempt, translation, transport).await?,
                    &*translation.dropped,
                ),
                Some(Translated::Embeddings(embeddings)) => (
                    embed(attempt, embeddings, transport).await?,
                    &*embeddings.dropped,
                ),
                Some(Translated::Count(Some(request))) => {
                    (count_tokens(attempt, request, transport).await?, "")
                }
                Some(Translated::Count(None)) | None => (estimate(attempt), ""),
            };
            let mut reply = if reply.status().is_success() {
                reply
            } else {
                refusal(attempt, reply).await
            };
            if let Some(names) = HeaderValue::from_str(dropped)
                .ok()
                .filter(|names| !names.is_empty())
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
    let UpstreamRequest { path, body, .. } = &translation.request;
    let asking = || {
        [
            &body[..body.len() - 1],
            br#","stream_options":{"include_usage":true}}"#,
        ]
        .concat()
        .into()
    };
    let reply = match translation.wire {
        Wire::Chat if translation.streams => {
            ask_for_usage(
                attempt,
                path,
                |ask| if ask { asking() } else { body.clone() },
                transport,
            )
            .await?
        }
        _ => post(attempt, &translation.request, transport).await?,
    };
    if !reply.status().is_success() {
        return Ok(reply);
    }
    let (mut head, body) = reply.into_parts();
    let now = SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs();
    let content_type = head
        .headers
        .get(CONTENT_TYPE)
        .map(HeaderValue::as_bytes)
        .unwrap_or_default();
    let mut translator = translation.reply(
        content_type,
        format!("{:020x}", fastrand::u128(..1 << 80)),
        now,
    );
    head.headers.insert(
        CONTENT_TYPE,
        HeaderValue::from_static(translator.content_type()),
    );

    let credential = attempt.target.credential.clone();
    let pieces = body
        .into_stream()
        .map(Some)
        .chain(stream::iter([None]))
        .flat_map(move |piece| {
            let mut out = Vec::new();
            let result = match piece {
                Some(Ok(bytes)) => translator
                    .push(&bytes, &mut out)
                    .map_err(|why| broken(why, credential.secret())),
                None => translator
                    .finish(&mut out)
                    .map_err(|why| broken(why, credential.secret())),
                Some(Err(error)) => Err(error),
            };
            // Also when it is empty, since it shows that the provider is not silent.
            stream::iter(
                [Ok(Bytes::from(out))]
                    .into_iter()
                    .chain(result.err().map(Err)),
            )
        });
    Ok(HttpResponse::from_parts(head, Body::Stream(pieces.boxed())))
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
    let (mut calls, mut replies, mut room) = (
        stream::iter(calls).buffered(EMBEDDINGS_AT_ONCE),
        Vec::new(),
        MAX_REPLY,
    );
    while let Some(reply) = calls.try_next().await? {
        if !reply.status().is_success() {
            return Ok(reply);
        }
        let body = Source::read_all(reply.into_body(), room).await?;
        room = room.saturating_sub(body.len());
        replies.push(body);
    }
    let (body, estimated) = embeddings
        .reply(&replies)
        .map_err(|why| broken(why, None))?;
    Ok(json_reply(body, estimated))
}

async fn count_tokens(
    attempt: &Attempt<'_>,
    request: &UpstreamRequest,
    transport: &dyn Transport,
) -> Result<HttpResponse, Error> {
    let reply = post(attempt, request, transport).await?;
    let counted = match reply.status().as_u16() {
        200 => count::read(&Source::read_all(reply.into_body(), MAX_ERROR).await?),
        // Not every model or role may count.
        400 | 403..=405 | 501 => None,
        _ => return Ok(reply),
    };
    Ok(counted.map_or_else(
        || estimate(attempt),
        |tokens| json_reply(json!({"input_tokens": tokens}).to_string().into(), false),
    ))
}

pub(super) fn estimate(attempt: &Attempt<'_>) -> HttpResponse {
    json_reply(
        json!({"input_tokens": count::estimate(attempt.request().payload.bytes())})
            .to_string()
            .into(),
        true,
    )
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

/// The provider's error in the caller's format.
async fn refusal(attempt: &Attempt<'_>, reply: HttpResponse) -> HttpResponse {
    let (mut head, body) = reply.into_parts();
    let fault = fault(
        head.status.as_u16(),
        &Source::read_all(body, MAX_ERROR).await.unwrap_or_default(),
    );
    head.status = fault
        .as_ref()
        .and_then(|fault| StatusCode::from_u16(fault.status).ok())
        .unwrap_or(head.status);
    head.headers
        .insert(CONTENT_TYPE, HeaderValue::from_static(JSON));
    let unexplained = || {
        (
            None,
            format!(
                "Provider {} answered {}",
                attempt.provider().name(),
                head.status
            ),
        )
    };
    let (code, message) = fault.map_or_else(unexplained, |fault| (fault.code, fault.message));
    let body = error_body(
        attempt.request().api.format(),
        head.status.as_u16(),
        code.as_deref().unwrap_or("upstream_error"),
        &message,
    );
    HttpResponse::from_parts(head, body.into())
}

fn broken(why: ReplyError, secret: Option<&str>) -> Error {
    match why {
        ReplyError::Reported(fault) => in_band(secret, &fault),
        ReplyError::Unreadable(why) => Error::bad_reply(why),
        ReplyError::Cut => Error::new(502, "upstream_cut", why.to_string()),
    }
}
