use futures_util::{StreamExt, stream};
use http::HeaderValue;
use http::header::CONTENT_TYPE;
use penstock_protocol::mock;

use crate::{
    Api, Attempt, Body, BoxFuture, Driver, Error, HttpResponse, Payload, Provider, Transport,
};

/// The built-in driver for [`ProviderType::Mock`](crate::ProviderType::Mock). It answers by itself.
#[derive(Debug)]
pub struct MockDriver;

impl Driver for MockDriver {
    fn supports(&self, _: &Provider, api: Api) -> bool {
        mock::answers(api)
    }

    fn send<'a>(
        &'a self,
        attempt: &'a Attempt<'a>,
        _: &'a dyn Transport,
    ) -> BoxFuture<'a, Result<HttpResponse, Error>> {
        Box::pin(async move {
            let request = attempt.request();
            let payload =
                Payload::json(attempt.body_with(request.payload.usage_options(request.api)))?;
            let answer = mock::answer(request.api, &payload, attempt.model().unwrap_or("mock"))
                .ok_or_else(|| {
                    Error::new(
                        400,
                        "unsupported_operation",
                        "the mock has no answer to this operation",
                    )
                })?;
            let mut response =
                HttpResponse::new(Body::Stream(stream::iter(answer.parts).map(Ok).boxed()));
            response
                .headers_mut()
                .insert(CONTENT_TYPE, HeaderValue::from_static(answer.content_type));
            Ok(response)
        })
    }
}
