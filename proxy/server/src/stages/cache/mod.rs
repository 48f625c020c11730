//! Answers a call from the cache, or else dispatches it and has its reply kept.

mod control;
mod semantic;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use http::header::AGE;
use http::{HeaderName, HeaderValue, Response};
use penstock_cache::{CacheSlot, CachedReply, FlightRole, Question, fingerprint};
use penstock_engine::{Error, Payload, ReplyBody};
use penstock_snapshot::{Cache as CachePolicy, Endpoint};

use self::control::CacheControl;
pub(crate) use self::semantic::{SemanticCache, SemanticCaches};
pub(crate) use self::writer::CacheWriter;
use super::dispatch;
use crate::calls::{Call, ModelCall};
use crate::context::{Initiator, RequestContext};

const CACHE: HeaderName = HeaderName::from_static("x-penstock-cache");
const SIMILARITY: HeaderName = HeaderName::from_static("x-penstock-cache-similarity");
/// How long a request waits for the reply to an identical one.
const FOLLOWER_TIMEOUT: Duration = Duration::from_secs(120);

enum Lookup {
    /// The cache has nothing to do with this call.
    Bypass,
    Hit {
        reply: Arc<CachedReply>,
        /// This is set if the reply is to a question in other words.
        similarity: Option<f32>,
    },
    Miss(Box<CacheWriter>),
}

pub(crate) async fn or_dispatch(
    cx: &mut RequestContext<'_>,
    call: Call<'_>,
) -> Result<Response<ReplyBody>, Error> {
    let lookup = match &call {
        Call::Model(call) => match (cx.initiator, &cx.config.policy().cache) {
            // Boxed, so that it adds nothing to the size of a request without a cache.
            (Initiator::Caller, Some(policy)) => Box::pin(look_up(cx, call, policy)).await?,
            // The classifier and the semantic cache remember their own results.
            (Initiator::Gateway { .. }, _) | (Initiator::Caller, None) => Lookup::Bypass,
        },
        Call::Forward(_) | Call::ListModels { .. } => Lookup::Bypass,
    };

    match lookup {
        Lookup::Bypass => {}
        Lookup::Hit { reply, similarity } => return Ok(answer_with(cx, &reply, similarity)),
        Lookup::Miss(writer) => {
            cx.recorder().note_cache_miss();
            cx.proxy.metrics.count_cache_miss();
            let miss = HeaderValue::from_static("miss");
            cx.response_headers.insert(CACHE, miss);
            cx.completion.store_reply_with(*writer);
        }
    }
    dispatch::send(cx, call).await
}

/// Tries the same request, then the same request under way, and last a similar question.
async fn look_up(
    cx: &RequestContext<'_>,
    call: &ModelCall<'_>,
    policy: &CachePolicy,
) -> Result<Lookup, Error> {
    let request = &call.request;
    let control = CacheControl::read(&request.headers)?;
    if !is_cacheable(call, &control, policy) {
        return Ok(Lookup::Bypass);
    }

    // Tenants never share a reply, and neither do two calls that could reach different targets.
    let tenant = cx.principal.tenant;
    let scope = fingerprint(&[
        tenant.org.as_bytes(),
        tenant.project.as_bytes(),
        &request.destination(call.pool),
    ]);
    let mut slot = CacheSlot {
        key: fingerprint(&[&scope, request.payload.bytes()]),
        semantic_key: None,
        flight: None,
    };
    let max_ttl = policy.max_ttl.as_secs();
    let max_age = control.max_age.unwrap_or(max_ttl).min(max_ttl);
    if let Some(reply) = look_up_exact(cx, &mut slot, max_age).await {
        let similarity = None;
        return Ok(Lookup::Hit { reply, similarity });
    }

    if let Some(semantic) = call.semantic_cache
        && let Some(question) = Question::of(request.api, &request.payload)
    {
        slot.semantic_key = semantic.embed(cx, &question, &scope).await;
        if let Some(hit) = look_up_similar(cx, &slot, semantic.threshold, max_age).await {
            return Ok(hit);
        }
    }

    let ttl = control.ttl.unwrap_or(policy.ttl.as_secs()).min(max_ttl);
    let cache = cx.proxy.cache.clone();
    let writer = CacheWriter::new(cache, slot, ttl, policy.max_entry_size);
    Ok(Lookup::Miss(Box::new(writer)))
}

/// On a miss, the slot gets the flight if this request is to lead the identical ones.
async fn look_up_exact(
    cx: &RequestContext<'_>,
    slot: &mut CacheSlot,
    max_age: u64,
) -> Option<Arc<CachedReply>> {
    if max_age == 0 {
        return None;
    }
    let cache = &cx.proxy.cache;
    let is_fresh = |reply: &Arc<CachedReply>| reply.age() < max_age;
    if let Some(reply) = cache.get_from_memory(&slot.key).filter(is_fresh) {
        return Some(reply);
    }

    let role = tokio::time::timeout(FOLLOWER_TIMEOUT, cache.join_flight(slot.key));
    match role.await.ok()? {
        FlightRole::Follower(reply) => reply.filter(is_fresh),
        FlightRole::Leader(flight) => {
            let flight = slot.flight.insert(flight);
            let reply = cache.get(&slot.key).await.filter(is_fresh)?;
            flight.share(&reply);
            Some(reply)
        }
    }
}

async fn look_up_similar(
    cx: &RequestContext<'_>,
    slot: &CacheSlot,
    threshold: f32,
    max_age: u64,
) -> Option<Lookup> {
    if max_age == 0 {
        return None;
    }
    let key = slot.semantic_key.clone()?;
    let similar = cx.proxy.cache.get_similar(key, threshold).await?;
    if similar.reply.age() >= max_age {
        return None;
    }
    if let Some(flight) = &slot.flight {
        flight.share(&similar.reply);
    }
    Some(Lookup::Hit {
        reply: similar.reply,
        similarity: Some(similar.similarity),
    })
}

fn is_cacheable(call: &ModelCall<'_>, control: &CacheControl, policy: &CachePolicy) -> bool {
    let api = call.request.api;
    let payload = &call.request.payload;
    let is_declined = control.no_store || control.ttl == Some(0);
    if is_declined || !api.runs_model() || changes_provider_state(payload) {
        return false;
    }
    match api.endpoint() {
        Endpoint::Chat => {
            policy.always
                || call.semantic_cache.is_some()
                || control.ttl.is_some()
                || temperature(payload) == Some(0.0)
        }
        Endpoint::Embeddings => true,
        Endpoint::AudioSpeech | Endpoint::AudioTranscription | Endpoint::ImageGeneration => false,
    }
}

fn changes_provider_state(payload: &Payload) -> bool {
    let conversation = payload.raw("conversation");
    payload.get("background") == Some(true) || conversation.is_some_and(|json| json != b"null")
}

fn temperature(payload: &Payload) -> Option<f64> {
    let in_ollama_options = || payload.get::<serde_json::Value>("options")?["temperature"].as_f64();
    payload.get("temperature").or_else(in_ollama_options)
}

fn answer_with(
    cx: &mut RequestContext<'_>,
    reply: &CachedReply,
    similarity: Option<f32>,
) -> Response<ReplyBody> {
    cx.recorder().note_cache_hit(reply, similarity);
    cx.proxy.metrics.count_cache_hit(reply);

    let mut response = Response::new(reply.body.clone().into());
    let headers = response.headers_mut();
    for (name, value) in &reply.metadata.headers {
        if let (Ok(name), Ok(value)) = (name.parse::<HeaderName>(), value.parse()) {
            headers.insert(name, value);
        }
    }
    headers.insert(AGE, reply.age().into());
    headers.insert(CACHE, HeaderValue::from_static("hit"));
    headers.insert(dispatch::COST, 0.into());
    if let Some(similarity) = similarity
        && let Ok(value) = format!("{similarity:.4}").parse()
    {
        headers.insert(SIMILARITY, value);
    }
    response
}

#[cfg(test)]
mod tests;
