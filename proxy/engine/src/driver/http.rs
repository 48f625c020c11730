use std::sync::atomic::Ordering;

use bytes::Bytes;
use memchr::memmem;
use penstock_translate::{Wire, native_to_vertex};

use super::translating::{destination, estimate, unfit};
use crate::attempt::MAX_ERROR;
use crate::source::Source;
use crate::{Api, Attempt, BoxFuture, Driver, Error, HttpResponse, Provider, Transport};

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
            let outgoing = if attempt.provider().upstream().vertex {
                let to = destination(attempt.target, Wire::Anthropic, request.model.as_deref());
                let moved = native_to_vertex(request.api, &attempt.body(), &to)
                    .map_err(|why| unfit(attempt, &why))?;
                attempt.http_request(&moved.path, moved.body)?
            } else {
                attempt.http_request(request.path(), attempt.body())?
            };
            let reply = transport.send(outgoing).await?;
            if request.api != Api::CountTokens
                || !matches!(reply.status().as_u16(), 404 | 405 | 501)
            {
                return Ok(reply);
            }
            // Many servers that imitate Anthropic cannot count. Anthropic's own 404 is about the model.
            let (reply, is_about_model) = mentions(reply, b"model").await?;
            Ok(if is_about_model {
                reply
            } else {
                estimate(attempt)
            })
        })
    }
}

/// Sends a streamed chat call that asks for its usage, and once more without asking if the provider refuses that.
pub(super) async fn ask_for_usage(
    attempt: &Attempt<'_>,
    path: &str,
    body: impl Fn(bool) -> Bytes,
    transport: &dyn Transport,
) -> Result<HttpResponse, Error> {
    let refuses = &attempt.provider().refuses_stream_options;
    let ask = !refuses.load(Ordering::Relaxed);
    let reply = transport
        .send(attempt.http_request(path, body(ask))?)
        .await?;
    if !ask || !matches!(reply.status().as_u16(), 400 | 422) {
        return Ok(reply);
    }
    if let (reply, false) = mentions(reply, b"stream_options").await? {
        return Ok(reply);
    }
    let reply = transport
        .send(attempt.http_request(path, body(false))?)
        .await?;
    refuses.store(reply.status().is_success(), Ordering::Relaxed);
    Ok(reply)
}

/// Reads an error's body, and says whether it has this word.
async fn mentions(reply: HttpResponse, word: &[u8]) -> Result<(HttpResponse, bool), Error> {
    let (head, body) = reply.into_parts();
    let body = Source::read_all(body, MAX_ERROR).await?;
    let found = memmem::find(&body, word).is_some();
    Ok((HttpResponse::from_parts(head, body.into()), found))
}
