//! A call that the gateway makes on a request's behalf: to the classifier, or for an embedding.
//!
//! It takes the same stages as any call, for the same principal. It has a record of its own, and
//! its cost counts against the limits of the request that it was made for.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::HeaderMap;
use http_body_util::BodyExt;
use penstock_engine::{Api, Error, Payload, Request};
use serde_json::Value;

use super::{ModelRequest, ParsedRequest};
use crate::context::{Initiator, RequestContext};
use crate::pipeline;

pub(crate) struct Subrequest<'a> {
    pub api: Api,
    pub body: Value,
    /// The Route that takes the call, whatever its model.
    pub route: Option<&'a str>,
    pub timeout: Duration,
}

impl<'a> Subrequest<'a> {
    /// Makes the call, and returns the JSON of its reply.
    ///
    /// The future is boxed, since the pipeline's own future contains it.
    pub fn send(self, parent: &'a RequestContext<'_>) -> BoxFuture<'a, Result<Value, Error>> {
        Box::pin(async move {
            serde_json::from_slice(&self.run(parent).await?)
                .map_err(|_| Error::new(502, "upstream_bad_reply", "the answer is not JSON"))
        })
    }

    pub fn initiator(&self) -> Initiator<'a> {
        Initiator::Gateway { route: self.route }
    }

    pub fn to_request(&self) -> Result<ModelRequest<'static>, Error> {
        let payload = Payload::json(self.body.to_string().into())?;
        Ok(ModelRequest {
            request: Request::new(self.api, payload),
            provider_in_path: None,
            provider_in_header: None,
        })
    }

    async fn run(&self, parent: &RequestContext<'_>) -> Result<Bytes, Error> {
        let model_request = self.to_request()?;
        let completion = parent.completion.start_subrequest(model_request.request.id);
        completion.recorder.note_request(&model_request.request);
        let mut cx = RequestContext {
            proxy: parent.proxy,
            config: parent.config,
            principal: parent.principal,
            initiator: self.initiator(),
            path: parent.path,
            api_path: parent.api_path,
            completion: &completion,
            response_headers: &mut HeaderMap::new(),
        };

        let stages = pipeline::run_stages(&mut cx, ParsedRequest::Model(model_request));
        let error = match tokio::time::timeout(self.timeout, stages).await {
            Ok(Ok(response)) => {
                completion.start_reply(response.status(), response.headers());
                return Ok(response.into_body().collect().await?.to_bytes());
            }
            Ok(Err(error)) => {
                completion.fail(&parent.proxy.metrics, &error);
                error
            }
            // The engine has counted the call as cancelled, so only the record needs the cause.
            Err(_) => {
                let message = format!("there was no answer within {:?}", self.timeout);
                let error = Error::new(504, "upstream_timeout", message);
                completion.recorder.note_error(&error);
                error
            }
        };
        completion.start_reply(error.status(), &HeaderMap::new());
        Err(error)
    }
}
