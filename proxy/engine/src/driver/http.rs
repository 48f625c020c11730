//! The built-in driver for a provider that has the request's own format.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use memchr::memmem;
use penstock_translate::{Wire, native_to_vertex};

use super::translating::{destination, estimate_tokens, untranslatable};
use crate::attempt::MAX_ERROR_BYTES;
use crate::body_reader::BodyReader;
use crate::{
    Api, Attempt, BoxFuture, Driver, Error, HttpRequest, HttpResponse, Provider, Transport,
};

/// The built-in driver for providers that are reached over HTTP in the request's own format.
#[derive(Debug)]
pub struct HttpDriver;

impl Driver for HttpDriver {
    fn supports(&self, provider: &Provider, api: Api) -> bool {
        provider.speaks(api)
    }

    fn send<'a>(
        &'a self,
        attempt: &'a Attempt<'a>,
        transport: &'a dyn Transport,
    ) -> BoxFuture<'a, Result<HttpResponse, Error>> {
        Box::pin(async move {
            let request = attempt.request();
            if let Some(options) = request.payload.usage_options(request.api) {
                let body = |ask: bool| attempt.body_with(ask.then(|| options.clone()));
                return ask_for_usage(attempt, request.path(), body, transport).await;
            }

            let mut reply = transport.send(outgoing_request(attempt)?).await?;
            if request.api == Api::CountTokens && matches!(reply.status().as_u16(), 404 | 405 | 501)
            {
                // Many servers that imitate Anthropic cannot count. Anthropic's own 404 is about
                // the model.
                if !body_mentions(&mut reply, b"model").await? {
                    return Ok(estimate_tokens(attempt));
                }
            }
            Ok(reply)
        })
    }
}

/// Sends a streamed chat call that asks for its usage, and once more without asking if the provider
/// refuses that.
pub(super) async fn ask_for_usage(
    attempt: &Attempt<'_>,
    path: &str,
    body: impl Fn(bool) -> Bytes,
    transport: &dyn Transport,
) -> Result<HttpResponse, Error> {
    let refuses = &attempt.provider().refuses_stream_options;
    let ask = !refuses.load(Ordering::Relaxed);
    let mut reply = transport
        .send(attempt.http_request(path, body(ask))?)
        .await?;
    if !ask || !matches!(reply.status().as_u16(), 400 | 422) {
        return Ok(reply);
    }
    if !body_mentions(&mut reply, b"stream_options").await? {
        return Ok(reply);
    }
    let reply = transport
        .send(attempt.http_request(path, body(false))?)
        .await?;
    refuses.store(reply.status().is_success(), Ordering::Relaxed);
    Ok(reply)
}

/// Returns whether an error's body has this word. The body is read, and put back into the reply.
async fn body_mentions(reply: &mut HttpResponse, word: &[u8]) -> Result<bool, Error> {
    let body = std::mem::replace(reply.body_mut(), Bytes::new().into());
    let body = BodyReader::read_all(body, MAX_ERROR_BYTES).await?;
    let found = memmem::find(&body, word).is_some();
    *reply.body_mut() = body.into();
    Ok(found)
}

/// Builds the request. Vertex takes Anthropic's format with the model moved into the path.
fn outgoing_request(attempt: &Attempt<'_>) -> Result<HttpRequest, Error> {
    let request = attempt.request();
    if !attempt.provider().upstream().vertex {
        return attempt.http_request(request.path(), attempt.body());
    }
    let destination = destination(attempt.target, Wire::Anthropic, request.model.as_deref());
    let for_vertex = native_to_vertex(request.api, &attempt.body(), &destination)
        .map_err(|why| untranslatable(attempt, &why))?;
    attempt.http_request(&for_vertex.path, for_vertex.body)
}
